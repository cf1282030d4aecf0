"""From a volume to a verdict on each part in it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.compat.diagnostics import stored_diagnostics
from distct.diagnostics import Diagnostic, to_attrs
from distct.geometry import Floats
from distct.identity import digest
from distct.inspection.checks import Check, unmade_checks
from distct.inspection.flaws import Findings, FlawSearch, checked_contrast
from distct.inspection.judging import Judge, MeasuredPart, usual_tolerance
from distct.inspection.listing import on_flaws
from distct.inspection.reference import Reference, ReferenceLike
from distct.inspection.rules import Rules, RulesLike
from distct.inspection.search.examination import Examination
from distct.inspection.search.runs import voxel_indices
from distct.inspection.shape.deviations import Solid, deviations
from distct.inspection.shape.walls import walls
from distct.inspection.verdict import (
    NO_SCALE,
    Ruling,
    diagnostics_of,
    smallest_flaw_of,
    verdict_on,
)
from distct.runtime.choosing import runner_for
from distct.runtime.runner import Runner

_INSIDE_POINTS, _MOST_DEVIATIONS = 100_000, 100  # for each part
_LENGTHS = ("largest_flaw", "min_wall", "max_deviation", "x", "y", "z")
_NUMBERS = ("porosity", "flaws", "volume", *_LENGTHS)


def inspect_parts(
    volume: xr.Dataset,
    rules: RulesLike | None = None,
    reference: ReferenceLike | None = None,
    *,
    client: Any = None,
) -> xr.Dataset:
    """Find the parts in a volume, measure them, and judge each. The result is along `part`.

    A `verdict` is "pass", "fail" or "unsure", and is empty with no rules and no reference. Its
    `reason` names the rules that are broken and where, and what was not examined.

    Args:
        volume: From `reconstruct` or `open_volume`, a store opened with xarray, or a box of those.
        rules: The path of a TOML file of limits and zones, or a mapping with the same keys.
        reference: A mesh in mm, or a good part's volume, or the path of either, in any pose.
        client: A Dask client. By default the current one, else threads in this process.
    """
    job = Acceptance.of(rules, reference).job(volume)
    with runner_for(client).holding() as runner:
        inspection = job.run(runner)
    for diagnostic in stored_diagnostics(inspection.parts.attrs):
        diagnostic.report()
    return inspection.parts


class Inspection(NamedTuple):
    """The results of `inspect_parts` and of `find_flaws`, and each part's measures and ruling.

    Attributes:
        diagnostics: All that bears on the verdicts.
        checks: Those of every part.
        broken: For each flaw, the names of the rules that it breaks.
    """

    parts: xr.Dataset
    flaws: xr.Dataset
    measured: Sequence[MeasuredPart]
    rulings: Sequence[Ruling]
    diagnostics: Sequence[Diagnostic]
    checks: Sequence[Check]
    broken: NDArray[np.object_]

    @property
    def ruling(self) -> Ruling:
        """That on all of the volume's parts together."""
        if len(self.rulings) == 1:
            return self.rulings[0]
        breaches, doubts, omissions = list[str](), list[str](), list[str]()
        for number, own in enumerate(self.rulings, 1):
            breaches += [f"Part {number}: {' '.join(own.breaches)}"] * bool(own.breaches)
            doubts += [f"Part {number}: {' '.join(own.doubts)}"] * bool(own.doubts)
            omissions += own.omissions
        return Ruling(tuple(breaches), tuple(doubts), tuple(dict.fromkeys(omissions)))


@dataclass(frozen=True)
class Acceptance:
    """What parts are held to, and how their flaws are found. It is false if that is nothing."""

    rules: Rules = field(default_factory=Rules)
    reference: Reference | None = None
    contrast: float | None = None

    @classmethod
    def of(
        cls, rules: RulesLike | None, reference: ReferenceLike | None, contrast: float | None = None
    ) -> Self:
        """Read the files, and refuse any that is unusable."""
        return cls(Rules.of(rules), Reference.of(reference), checked_contrast(contrast))

    def __bool__(self) -> bool:
        return bool(self.rules or self.reference)

    def with_max_flaw(self, max_flaw: float | None) -> Self:
        """That limit, if given, takes the place of the whole part's `max_diameter`."""
        if max_flaw is None:
            return self
        limits = {**self.rules.limits, "max_diameter": checks.positive("--max-flaw", max_flaw)}
        return replace(self, rules=replace(self.rules, limits=limits))

    @property
    def digest(self) -> str:
        return digest(
            self.rules.described(), self.reference and self.reference.digest, self.contrast
        )

    def job(self, volume: xr.Dataset) -> "InspectionJob":
        search = FlawSearch(volume, self.contrast, reference=self.reference)
        return InspectionJob(self, search, volume.attrs)


@dataclass(frozen=True)
class InspectionJob:
    """`attrs` are the volume's."""

    acceptance: Acceptance
    search: FlawSearch
    attrs: Mapping[str, Any]

    def run(self, runner: Runner) -> Inspection:
        rules, voxels = self.acceptance.rules, self.search.voxels
        findings = self.search.findings(runner, rules)
        flaws, measured = findings.flaws, list(_measured(findings))
        said = [*diagnostics_of(self.attrs, flaws.attrs), *[NO_SCALE] * (voxels.unit != "mm")]
        smallest = smallest_flaw_of(self.attrs, flaws.attrs, voxels.size)
        rows, rulings, peaks, made = [], [], [], list[Check]()
        broken = np.full(flaws.sizes["flaw"], "", object)
        for k, part in enumerate(measured):
            judge = Judge(part, rules, voxels.size, smallest)
            rulings.append(ruling := _ruling(judge, findings, k))
            if _misfit(findings, k):
                made += self._unmade_checks
            else:
                made += [replace(one, part=k + 1) for one in judge.checks()]
                broken[flaws["part"].values == k + 1] = judge.broken_by_flaw
            verdict = verdict_on(said, ruling if self.acceptance else None)
            rows.append({"verdict": verdict.decision, "reason": verdict.reason} | _row(part))
            peaks += [{"part": k + 1} | one for one in _peaks(judge)]
        if not measured:  # An empty table would hold no verdict against anything.
            rulings.append(Ruling(doubts=("No part was found.",)))
            made, verdict = self._unmade_checks, verdict_on(said, rulings[0])
            rows.append({"verdict": verdict.decision, "reason": verdict.reason})
        attrs = {
            "length_unit": voxels.unit,
            "rules": rules.described(),
            "smallest_flaw": smallest,
            "poses": [None if one.pose is None else one.pose.tolist() for one in measured],
            "deviations": peaks,
            **{name: flaws.attrs[name] for name in flaws.attrs.keys() & {"reference"}},
            **to_attrs([*stored_diagnostics(flaws.attrs), *_misfits(findings)]),
        }
        return Inspection(_as_dataset(rows, attrs), flaws, measured, rulings, said, made, broken)

    @property
    def _unmade_checks(self) -> list[Check]:
        """A reference with no tolerance is held to the usual one."""
        rules, usual = self.acceptance.rules, usual_tolerance(self.search.voxels.size)
        if self.acceptance.reference:
            rules = replace(rules, limits={"tolerance": usual, **rules.limits})
        return list(unmade_checks(rules))


def _misfit(findings: Findings, k: int) -> str:
    return findings.comparison.placings[k].misfit if findings.comparison else ""


def _misfits(findings: Findings) -> list[Diagnostic]:
    placings = findings.comparison.placings if findings.comparison else ()
    return [Diagnostic("reference", "untrusted", one.misfit) for one in placings if one.misfit]


def _ruling(judge: Judge, findings: Findings, k: int) -> Ruling:
    """Without its pose, a part's design can't be told from flaws, so nothing counts against it."""
    assert findings.examination is not None
    if misfit := _misfit(findings, k):
        return Ruling(doubts=(misfit,))
    ruling = judge.ruling()
    return replace(ruling, omissions=(*ruling.omissions, *findings.examination.omissions(k)))


def _measured(findings: Findings) -> Iterator[MeasuredPart]:
    examination, table, comparison = findings.examination, findings.table, findings.comparison
    if examination is None or table is None:
        return
    voxels, sizes = examination.voxels, examination.part_voxels
    if comparison and comparison.shown:
        sizes = sizes - comparison.hollow_voxels
        # The walls of a crack or a notch are a part's shape too, but those of a pore are not.
        closed = [one.only(~one.are_open) for one in table.marks]
        shape = examination.surface[~on_flaws(examination, closed)]
    for k, size in enumerate(sizes):
        is_own, surface = table.columns["part"] == k + 1, table.surface[table.surface.parts == k]
        is_outline, pose, found = is_own[table.owners], None, None
        if comparison and comparison.shown and (pose := comparison.placings[k].pose) is not None:
            scan = Solid(
                voxels, shape[shape.parts == k], examination.shades, comparison.designed_voids
            )
            shown = Solid(
                comparison.shown.voxels, comparison.design_surface, comparison.shown.shades
            )
            found = deviations(scan, shown, pose)
        yield MeasuredPart(
            {name: values[is_own] for name, values in table.columns.items()},
            (table.places[is_outline], (np.cumsum(is_own) - 1)[table.owners[is_outline]]),
            surface,
            _points_inside(examination, k),
            float(size * voxels.spacing.prod()),
            pose,
            walls(surface, examination.parts.runs, voxels),
            found,
        )


def _points_inside(examination: Examination, part: int) -> Floats:
    """Every so manyth voxel of its material."""
    runs = examination.parts.runs[examination.parts.labels == part]
    ends = np.cumsum(runs.lengths)
    numbers = np.linspace(0, ends[-1] - 1, min(ends[-1], _INSIDE_POINTS)).astype(np.intp)
    holding = ends.searchsorted(numbers, "right")
    keys = runs.stops[holding] - (ends[holding] - numbers)
    return examination.voxels.places(np.transpose(voxel_indices(keys, runs.shape)))


def _row(part: MeasuredPart) -> dict[str, float]:
    row = dict(zip("xyz", part.inside.mean(axis=0), strict=True))
    row |= {"porosity": part.void_volumes.sum() / part.volume, "volume": part.volume}
    row |= {"flaws": len(part.flaws["kind"]), "largest_flaw": part.flaws["diameter"].max(initial=0)}
    if len(part.walls.thickness):
        row["min_wall"] = part.walls.thickness.min()
    if part.deviations is not None:
        row["max_deviation"] = abs(part.deviations.distances).max()
    return row


def _peaks(judge: Judge) -> Iterator[dict[str, float]]:
    if (found := judge.part.deviations) is not None:
        for k in judge.deviation_peaks[:_MOST_DEVIATIONS]:
            place = dict(zip("xyz", found.places[k].tolist(), strict=True))
            yield place | {"deviation": float(found.distances[k])}


def _as_dataset(rows: Sequence[Mapping[str, Any]], attrs: dict[str, Any]) -> xr.Dataset:
    units = dict.fromkeys(_LENGTHS, unit := attrs["length_unit"]) | {"volume": f"{unit}^3"}
    variables: dict[str, Any] = {
        name: ("part", np.array([row[name] for row in rows], object))
        for name in ("verdict", "reason")
    }
    for name in _NUMBERS:
        values = [row.get(name, 0 if name == "flaws" else np.nan) for row in rows]
        variables[name] = ("part", np.array(values), {"units": units.get(name, "1")})
    return xr.Dataset(variables, {"part": np.arange(len(rows)) + 1}, attrs)
