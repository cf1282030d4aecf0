"""Lay each scanned part on its reference, and tell what is designed from what is a flaw."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distct.diagnostics import Diagnostic
from distct.geometry import Floats
from distct.inspection.indices import Indices, renumbered
from distct.inspection.reference import Reference, radius_of
from distct.inspection.rules import Rules
from distct.inspection.search.examination import Examination
from distct.inspection.search.filters import Mask
from distct.inspection.search.marks import Marks
from distct.inspection.search.points import SurfacePoints, tree_of
from distct.inspection.search.regions import Regions
from distct.inspection.search.runs import VoxelRuns
from distct.inspection.shape.alignment import moved
from distct.inspection.shape.registration import FEWEST_POINTS, register
from distct.runtime.runner import Runner

_UNITS = {"inches": 25.4, "centimetres": 10.0, "metres": 1000.0, "micrometres": 0.001}
_SAME_UNIT, _SAME_SIZE = 1.2, 1.5  # Sizes that differ by smaller factors count as these.
_LEAST_MATCHED = 0.6  # A part has this share of its surface on its own reference, or more.
_FINEST_SPACING = 0.01  # of the part's radius. A made part is seldom truer to its drawing.
_LEAST_CAVITY = 64  # voxels. A smaller hollow plays no role in the pose.
_SKIN = 0.9  # voxels. What differs so near the surface is left to the deviations.
_FEATURE_REACH = 2.0  # voxels by which a feature may be off, if the tolerance is no more
_MOSTLY_OWN = 2 / 3  # A flaw stays whole if so much of it is not explained.
_LEAST_REST = 8  # voxels: what must be left of one that is, in one piece
_MOST_PIECES = 2**20


@dataclass(frozen=True)
class Placing:
    """How one scanned part lies on the reference.

    Attributes:
        pose: The 4 x 4 matrix from the volume's coordinates to the reference's, if it fits.
        misfit: Why it does not.
    """

    pose: Floats | None = None
    misfit: str = ""


@dataclass(frozen=True)
class Comparison:
    """`shown` is the reference as the scan would show it. It is None if no part is of its size."""

    scan: Examination
    reference: Reference
    shown: Examination | None
    rules: Rules
    placings: tuple[Placing, ...]

    @classmethod
    def of(cls, scan: Examination, reference: Reference, rules: Rules, runner: Runner) -> Self:
        if scan.voxels.unit != "mm":
            misfit = "The volume has no scale in mm, so it can't be compared with its reference."
            return cls(scan, reference, None, rules, (Placing(misfit=misfit),) * len(scan.parts))
        size, surface = reference.radius(scan, runner), _bulk(scan)
        pieces = [surface.places[surface.parts == k] for k in range(len(scan.parts))]
        radii = map(radius_of, [*pieces, surface.places])
        is_of_its_size = any(_is_near(radius / size, 1, _SAME_SIZE) for radius in radii)
        shown = reference.as_shown_in(scan, runner) if is_of_its_size else None
        if shown and len(shown.parts) > 1:  # Its bodies are one assembly, and so are the scan's.
            scan = _as_one_part(scan)
            surface = _bulk(scan)
        placings = (
            _placed(surface[surface.parts == k], size, shown, rules, is_cut=scan.is_cut(k))
            for k in range(len(scan.parts))
        )
        return cls(scan, reference, shown, rules, tuple(placings))

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """A misfit of every part. That of only some is left to their own verdicts."""
        if any(one.pose is not None for one in self.placings) or not self.placings:
            return []
        return [Diagnostic("reference", "untrusted", self.placings[0].misfit)]

    @cached_property
    def design_surface(self) -> SurfacePoints:
        """That of the reference, without a good part's own pores."""
        assert self.shown is not None
        is_design = self.reference.is_design(self.shown.hollows, self.shown.voxels, self.rules)
        return self.shown.surface[np.append(is_design, True)[self.shown.surface.hollows]]

    def without_design(self) -> Examination:
        """The scan, with no marks on what the reference has too."""
        return replace(self.scan, marks=[own for own, _ in self._sorted_marks])

    @cached_property
    def designed_voids(self) -> list[VoxelRuns]:
        """The voxels whose marks were taken off."""
        return [taken for own, taken in self._sorted_marks if own.threshold.kind == "void"]

    @cached_property
    def hollow_voxels(self) -> Floats:
        """For each part, the volume of its hollows that are designed."""
        hollows, parts = self.scan.hollows, self.scan.parts
        is_taken = sum(taken.contains(hollows.runs.middles) for taken in self.designed_voids) > 0
        is_design = (
            np.bincount(hollows.labels, is_taken * hollows.runs.lengths) > hollows.voxels / 2
        )
        around = parts.holding(hollows.first_keys - 1)
        return np.bincount(around + 1, hollows.voxels * is_design, len(parts) + 1)[1:].astype(float)

    @cached_property
    def _sorted_marks(self) -> list[tuple[Marks, VoxelRuns]]:
        return [self._sorted(marks) for marks in self.scan.marks]

    def _sorted(self, marks: Marks) -> tuple[Marks, VoxelRuns]:
        """The marks that the reference does not explain, and the voxels of the others."""
        regions, shape = marks.regions, self.scan.voxels.shape
        if self.shown is None or not len(regions):
            return marks, regions.runs[:0]
        pieces, runs = regions.runs.cut(_MOST_PIECES)
        labels, places = regions.labels[runs], self.scan.voxels.places(pieces.middles)
        firsts = places[np.unique(labels, return_index=True)[1]]
        parts = self.scan.surface.parts[self.scan.surface.tree.query(firsts)[1]][labels]
        is_own = np.ones(len(pieces), bool)
        for k, placing in enumerate(self.placings):
            if placing.pose is not None:
                is_own[parts == k] = ~self._explains(moved(places[parts == k], placing.pose), marks)
        is_whole = np.bincount(labels, is_own * pieces.lengths) >= _MOSTLY_OWN * regions.voxels
        rests = np.flatnonzero(is_own & ~is_whole[labels])
        rest_labels: Indices = pieces[rests].components()
        is_left = np.bincount(rest_labels, pieces[rests].lengths)[rest_labels] >= _LEAST_REST
        is_kept = is_whole[labels]
        is_kept[rests[is_left]], labels[rests] = True, len(regions) + rest_labels
        skin = VoxelRuns.joined([marks.skin, taken := pieces[~is_kept]], shape)
        own = Regions(pieces[is_kept], renumbered(labels[is_kept]))
        return replace(marks, regions=own, skin=skin), taken

    def _explains(self, places: Floats, marks: Marks) -> Mask:
        """Which of those places the reference has air or its surface at, or a like feature near."""
        assert self.shown is not None
        kind, voxels = marks.threshold.kind, self.shown.voxels
        is_explained = np.zeros(len(places), bool)
        if kind == "void":
            skin = np.hypot(_SKIN * voxels.size, self.design_surface.gap / 2)
            apart = self.design_surface.tree.query(places, distance_upper_bound=skin)[0]
            is_explained = np.isfinite(apart) | ~self.shown.shades[1].contains(
                voxels.indices(places)
            )
        reach = max(_FEATURE_REACH * self.scan.voxels.size, self.rules.limits.get("tolerance", 0))
        for theirs in (one.regions for one in self.shown.marks if one.threshold.kind == kind):
            features = theirs.only(self.reference.is_design(theirs, voxels, self.rules))
            if len(features):
                tree = tree_of(voxels.places(features.runs.cut(_MOST_PIECES)[0].middles))
                is_explained |= np.isfinite(tree.query(places, distance_upper_bound=reach)[0])
        return is_explained


def _bulk(examination: Examination) -> SurfacePoints:
    """Its surface, without that of pores."""
    is_large = np.append(examination.hollows.voxels >= _LEAST_CAVITY, True)
    return examination.surface[is_large[examination.surface.hollows]]


def _as_one_part(scan: Examination) -> Examination:
    parts = replace(scan.parts, labels=np.zeros_like(scan.parts.labels))
    return replace(scan, parts=parts, surface=replace(scan.surface, parts=0 * scan.surface.parts))


def _is_near(ratio: float, wanted: float, factor: float) -> bool:
    return wanted / factor < ratio < wanted * factor


def _placed(
    own: SurfacePoints, size: float, shown: Examination | None, rules: Rules, *, is_cut: bool
) -> Placing:
    """Of a part that the volume cuts, half as much of the reference need show."""
    ratio = radius_of(own.places) / size
    for unit, factor in _UNITS.items():
        if _is_near(ratio, factor, _SAME_UNIT):
            return Placing(
                misfit=f"The reference does not fit: it seems to be in {unit}, not in mm."
            )
    other = "The reference does not fit, and may be of another part"
    if shown is None or not _is_near(ratio, 1, _SAME_SIZE):
        return Placing(misfit=f"{other}: the scanned part is {ratio:.2g} times its size.")
    theirs = _bulk(shown)
    spacing = max(own.gap, theirs.gap, _FINEST_SPACING * size)
    spacing = max(spacing, min(rules.limits.get("tolerance", 0) / 1.5, 3 * spacing))
    sides = [_thinned(one, spacing) for one in (own, theirs)]
    if min(map(len, sides)) < FEWEST_POINTS:
        return Placing(misfit="The part or its reference has too little surface to find its pose.")
    fit = register(sides[0].places, sides[0].normals, sides[1].places, sides[1].normals, spacing)
    if fit.is_mirrored:
        return Placing(misfit="The reference does not fit: it is the part's mirror image.")
    if fit.matched[0] < _LEAST_MATCHED or fit.matched[1] < _LEAST_MATCHED / (1 + is_cut):
        return Placing(misfit=f"{other}: they share only {min(fit.matched):.0%} of a surface.")
    return Placing(fit.pose)


def _thinned(points: SurfacePoints, spacing: float) -> SurfacePoints:
    return points[np.random.default_rng(0).random(len(points)) < (points.gap / spacing) ** 2]
