"""All that the pages show of what was found in a volume."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from distct.diagnostics import Diagnostic
from distct.inspection.checks import Check
from distct.inspection.flaws import FlawSearch
from distct.inspection.record import InspectionRecord
from distct.inspection.verdict import Verdict, diagnostics_of, smallest_flaw_of, verdict_on
from distct.io.store.flaws import kept_flaws
from distct.runtime.choosing import runner_for
from distct.view.flaw_wording import limits_in_words

_HEADLINES = {
    "pass": "The part passes.",
    "fail": "The part fails.",
    "unsure": "The part can't be passed or failed from this volume.",
    "": "The part was not judged.",
}


def searched(volume: xr.Dataset) -> xr.Dataset:
    """The list of a search with the defaults."""
    with runner_for(None).holding() as runner:
        return FlawSearch(volume).run(runner)


@dataclass(frozen=True)
class PartVerdict:
    """A decision, with what it rests on in sentences. Without rules it is empty."""

    decision: str
    headline: str
    reasons: Sequence[str] = ()
    omissions: Sequence[str] = ()


@dataclass(frozen=True)
class Findings:
    """A volume's attributes, its latest list of flaws and its latest inspection, if any."""

    attrs: Mapping[str, Any]
    latest: xr.Dataset | None = None
    record: InspectionRecord | None = None

    @classmethod
    def kept_in(cls, store: str | None, attrs: Mapping[str, Any]) -> Self:
        if store is None:
            return cls(attrs)
        return cls(attrs, kept_flaws(store), InspectionRecord.kept_in(store))

    @property
    def checks(self) -> Sequence[Check]:
        return self.record.checks if self.record else ()

    @property
    def flaws(self) -> xr.Dataset | None:
        """The list that the verdict rests on, or with no verdict the latest."""
        if self.record and (self.checks or self.latest is None):
            return self.record.flaws
        return self.latest

    @property
    def has_other_list(self) -> bool:
        """Whether the latest list was made with other limits than the verdict's."""
        judged, latest = self.flaws, self.latest
        return judged is not None and latest is not None and judged.attrs != latest.attrs

    @property
    def voxel(self) -> float:
        return float(max(self.attrs["voxel_size"]))

    def limits_of(self, flaws: xr.Dataset) -> str:
        return limits_in_words(flaws.attrs, smallest_flaw_of(self.attrs, flaws.attrs, self.voxel))

    def verdicts(self, more: Iterable[Diagnostic] = ()) -> tuple[Verdict, PartVerdict]:
        """That on the scan, and that on the part. `more` is what has come to light since."""
        if self.record is None or not self.checks:
            said = diagnostics_of(self.attrs, None if self.flaws is None else self.flaws.attrs)
            return verdict_on([*more, *said]), PartVerdict("", _HEADLINES[""])
        ruling = self.record.ruling
        verdict = verdict_on([*more, *self.record.diagnostics], ruling)
        reasons = [*ruling.breaches, *ruling.doubts]
        if verdict.decision == "unsure" and verdict.soundness in ("untrusted", "incomplete"):
            reasons.insert(0, verdict.sentence)
        headline = _HEADLINES[verdict.decision]
        return verdict, PartVerdict(verdict.decision, headline, reasons, ruling.omissions)
