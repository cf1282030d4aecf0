"""What a batch knows of each scan, and the verdict that follows."""

from dataclasses import dataclass
from typing import Literal

from distct.batch.finding import Location
from distct.checks import counted
from distct.diagnostics import Diagnostic
from distct.inspection.verdict import FlawLimit, Verdict, verdict_on

PartState = Literal["waiting", "running", "done", "broken"]


@dataclass(frozen=True)
class LargestFlaw:
    """The fields are those of `find_flaws`."""

    diameter: float
    kind: str
    x: float
    y: float
    z: float


@dataclass(frozen=True)
class Signatures:
    """What a result came from. While they all stay the same, it stands.

    Attributes:
        request: A digest of the settings.
        scan: The signature of the scan's own files.
        files: The other files that it was read from.
        of_files: Their signature.
        volume: The signature of the store.
    """

    request: str
    scan: str
    files: list[str]
    of_files: str
    volume: str


@dataclass(frozen=True)
class PartResult:
    """What came of a scan. No limit enters into it, so a new limit needs no new work.

    Attributes:
        diagnostics: All that bears on the verdict, from the volume and its list of flaws.
        voxel: A voxel's longest side.
        smallest_flaw: As the volume states it. Those of earlier releases don't.
    """

    signatures: Signatures
    diagnostics: list[Diagnostic]
    length_unit: str
    voxel: float
    porosity: float
    flaws: int
    largest: LargestFlaw | None
    smallest_flaw: float | None = None

    @property
    def warnings(self) -> list[str]:
        return [str(one) for one in self.diagnostics if one.is_warning]

    def verdict(self, max_flaw: float | None) -> Verdict:
        if max_flaw is None:
            return verdict_on(self.diagnostics)
        largest = self.largest.diameter if self.largest else 0.0
        limit = FlawLimit(max_flaw, largest, self.voxel, self.length_unit, self.smallest_flaw)
        return verdict_on(self.diagnostics, limit)


@dataclass
class Part:
    """One scan of a batch.

    Attributes:
        name: That of its volume, without the suffix.
        result: The latest. It counts only while the state is "done".
        cause: Why it is broken. It is recorded, and is empty only while the result stands.
        doing: What is being done with it, or waited for.
        seen: The scan's signature when it was last taken.
    """

    name: str
    location: Location
    result: PartResult | None = None
    state: PartState = "waiting"
    cause: str = ""
    doing: str = ""
    seen: str | None = None

    @property
    def valid_result(self) -> PartResult | None:
        return self.result if self.state == "done" else None

    def in_words(self, max_flaw: float | None) -> str:
        """How it ended, for a log."""
        if (result := self.valid_result) is None:
            return f"{self.state}. {self.cause}"
        verdict, reason = self.verdict(max_flaw)
        found, unit = "No flaw was found.", "mm" if result.length_unit == "mm" else "pixels"
        if result.largest:
            found = (
                f"{counted(result.flaws, 'flaw')}, of up to {result.largest.diameter:.3g} {unit}."
            )
        warnings = "".join(f"\nWarning: {self.name}: {warning}" for warning in result.warnings)
        return f"{verdict or self.state}. {found} {reason}".strip() + warnings

    def verdict(self, max_flaw: float | None) -> tuple[str, str]:
        """One of "pass", "fail" and "unsure", with the reason. Both are empty without a limit."""
        if max_flaw is None or self.state in ("waiting", "running"):
            return "", ""
        if (result := self.valid_result) is None:
            return "unsure", "There is no result to judge."
        verdict = result.verdict(max_flaw)
        return verdict.decision, verdict.reason
