"""From the marked voxels of a volume to the list of its flaws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from distct.checks import counted
from distct.diagnostics import Diagnostic
from distct.geometry import Floats
from distct.inspection.indices import Indices
from distct.inspection.search.examination import Examination
from distct.inspection.search.extents import extents, gaps, outline
from distct.inspection.search.filters import Mask
from distct.inspection.search.marks import Marks
from distct.inspection.search.measuring import Measures, measure
from distct.inspection.search.points import SurfacePoints, tree_of

Columns = dict[str, NDArray[Any]]

# A bright region lies at the surface if more of its rim is air. One that is a larger share of the
# part, and that touches the air at all, is an insert.
_MOST_AIR, _INSERT_SHARE = 0.15, 0.05
# A bright region is a pin or a rim if it is so many times as long as its diameter, and either
# touches the air or is this share of the part. At the surface, an inclusion needs this contrast.
_PIN, _PIN_SHARE, _FOREIGN = 2.0, 0.005, 1.0
_ROUND, _SMALL = 1.4, 10  # A flaw is a ball if its length is under so many diameters, and voxels.
_MOST_POINTS, _FEWEST_POINTS = 300_000, 16  # of all outlines together, and of one that is thinned
_ON_FLAW = 2.0  # A point of the surface is a flaw's if it lies within so many voxels of that.
# A blur of variance v moves the half level of a ball inwards by v / r, and a penalty puts its sharp
# edge there. This share of an undone blur's variance acts so, but by no more than so many voxels.
_BLUR_LEFT, _MOST_LOST = 0.35, 0.09
# The error of a part's unseen outside reaches so many voxels into the field. A flaw must have this
# share of its outline further in.
_RIM, _LEAST_SEEN = 2, 0.25
_OTHER_PART = 1e9  # This sets the parts apart along a fourth axis.


@dataclass(frozen=True)
class FlawTable:
    """The flaws, with the largest first.

    Attributes:
        columns: Those of `find_flaws`, and each flaw's `voxels`.
        places: The x, y and z of points on the flaws' outlines.
        owners: The flaw of each.
        marks: Their voxels.
        surface: That of the parts, without the flaws'.
        inserts: How many long, dense bodies inside the parts were left out.
        smaller: The columns of the flaws that were left out as too small.
    """

    columns: Columns
    places: Floats
    owners: Indices
    marks: Sequence[Marks]
    surface: SurfacePoints
    inserts: int
    smaller: Columns

    @classmethod
    def of(cls, examination: Examination, min_diameter: float) -> Self:
        marks, measures, inserts = _distinct(examination)
        surface = examination.surface[~on_flaws(examination, marks)]
        tables = [_columns(examination, *pair) for pair in zip(marks, measures, strict=True)]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        order = np.argsort(-columns["diameter"].astype(np.float32), stable=True)
        is_small = columns["diameter"] < min_diameter
        order, smaller = order[~is_small[order]], {k: v[is_small] for k, v in columns.items()}
        places, owners = _outlines(examination, marks, order, len(columns["diameter"]))
        columns = {name: values[order] for name, values in columns.items()}
        centres = np.column_stack([columns[axis] for axis in "xyz"])
        columns["depth"], columns["part"] = np.full(len(order), np.nan), np.ones(len(order), int)
        if len(surface):
            heights, nearest = surface.distances(centres)
            columns["depth"], columns["part"] = (-heights).clip(0), surface.parts[nearest] + 1
        columns["gap"] = _gaps(columns, places, owners, examination.voxels.size)
        return cls(columns, places, owners, marks, surface, inserts, smaller)

    def __len__(self) -> int:
        return len(self.columns["kind"])

    @property
    def diagnostics(self) -> list[Diagnostic]:
        message = (
            f"The search took {counted(self.inserts, 'long, dense piece')} inside the part for "
            "inserts, and not for inclusions."
        )
        return [Diagnostic("inserts", "unchecked", message)] * bool(self.inserts)


def on_flaws(examination: Examination, marks: Sequence[Marks]) -> Mask:
    """Which points of the surface belong to those voids, or to hollows too small to be marked."""
    surface, voxels = examination.surface, examination.voxels
    is_flawed = np.zeros(len(examination.hollows) + 1, bool)
    is_flawed[:-1], near = examination.hollows.voxels < 8, np.zeros(len(surface), bool)
    for one in marks:
        if one.threshold.kind == "void" and len(one.regions):
            pieces = one.regions.runs.cut(4 * _MOST_POINTS)[0]
            reach = (_ON_FLAW + pieces.lengths.max() // 2) * voxels.size
            tree = tree_of(voxels.places(pieces.middles))
            near |= np.isfinite(tree.query(surface.places, distance_upper_bound=reach)[0])
    return near | is_flawed[surface.hollows]


def _distinct(examination: Examination) -> tuple[list[Marks], list[Measures], int]:
    """Those that are flaws, and the number of inserts that look like flaws.

    A flaw that passes several materials' thresholds is given once.
    """
    accepted, measured, buried = list[Marks](), measure(examination.marks, examination.blocks), 0
    for k, (marks, measures) in enumerate(zip(examination.marks, measured, strict=True)):
        kind, is_flaw = marks.threshold.kind, np.ones(len(marks.regions), bool)
        if kind == "inclusion":
            is_flaw, is_buried_insert = _are_inclusions(examination, marks, measures)
            buried += int(is_buried_insert.sum())
        is_flaw &= _are_in_field(examination, marks)
        for wider in (one for one in accepted if one.threshold.kind == kind):
            held = wider.regions.runs.contains(marks.regions.runs.middles)
            is_flaw &= np.bincount(marks.regions.labels, held, len(is_flaw)) == 0
        accepted.append(marks.only(is_flaw))
        measured[k] = Measures(*(values[..., is_flaw] for values in measures))
    return accepted, measured, buried


def _are_in_field(examination: Examination, marks: Marks) -> Mask:
    """Which regions lie largely where every view saw the part. Outside, the volume is a guess."""
    if np.isinf((voxels := examination.voxels).field_radius):
        return np.ones(len(marks.regions), np.bool_)
    ends, labels = outline(marks.regions)
    is_seen = np.hypot(*voxels.places(ends).T[:2]) < voxels.field_radius - _RIM * voxels.size
    seen, every = (np.bincount(labels, one, len(marks.regions)) for one in (is_seen, None))
    return np.asarray(seen >= _LEAST_SEEN * every)


def _are_inclusions(
    examination: Examination, marks: Marks, measures: Measures
) -> tuple[Mask, Mask]:
    """Which bright regions are inclusions, and which are inserts that do not reach the air.

    The others are inserts that do, or the rim that hardening makes.
    """
    voxels, spacing = marks.regions.voxels, examination.voxels.spacing
    shares, is_open = voxels / max(examination.part_voxels.sum(), 1), _are_open(marks, measures)
    is_flaw = (measures.air_share < _MOST_AIR) | (
        marks.is_by_noise & (measures.contrast > _FOREIGN)
    )
    is_flaw &= ~(is_open & (shares > _INSERT_SHARE))
    is_long = extents(marks.regions, spacing)[0] > _PIN * np.cbrt(
        6 / np.pi * voxels * spacing.prod()
    )
    is_pin = marks.is_by_noise & is_long & (is_open | (shares > _PIN_SHARE))
    return is_flaw & ~is_pin, is_pin & ~is_open


def _are_open(marks: Marks, measures: Measures) -> Mask:
    if marks.threshold.kind == "inclusion" and not marks.is_by_noise:
        return measures.air_share > 0
    return marks.are_open


def _columns(examination: Examination, marks: Marks, measures: Measures) -> Columns:
    voxels, spacing = examination.voxels, examination.voxels.spacing
    counts = measures.voxels
    if marks.is_by_noise and marks.threshold.kind == "void":
        radii = np.cbrt(counts * 3 / 4 / np.pi)
        lost = (
            np.minimum(_BLUR_LEFT * voxels.deblurred**2 / radii, _MOST_LOST)
            * measures.sphericity**2
        )
        counts = counts * (1 + lost / radii) ** 3
    filled, (length, breadth) = counts * spacing.prod(), extents(marks.regions, spacing)
    if voxels.shape[0] == 1:  # A lone slice is taken to cut each flaw through its middle.
        diameter = breadth = np.sqrt(4 / np.pi * filled / spacing[0])
    else:
        diameter = np.cbrt(6 / np.pi * filled)
    length = np.maximum(length, diameter)
    layer = next(
        one for one in examination.greys.layers if one.material.level == marks.threshold.level
    )
    return dict(zip("xyz", voxels.places(measures.centers.T).T, strict=True)) | {
        "volume": np.pi / 6 * diameter**3,
        "diameter": diameter,
        "length": length,
        "width": np.minimum(diameter**3 / (length * breadth), diameter),
        "sphericity": measures.sphericity,
        "significance": measures.contrast / layer.noise[0].at(tuple(measures.centers)),
        "is_open": _are_open(marks, measures),
        "kind": np.full(len(filled), marks.threshold.kind, object),
        "voxels": counts,
    }


def _outlines(
    examination: Examination, marks: Sequence[Marks], order: Indices, count: int
) -> tuple[Floats, Indices]:
    """Points of the flaws in `order`, and each one's place in that. Large flaws are thinned."""
    numbers = np.full(count, -1)
    numbers[order] = np.arange(len(order))
    firsts = np.cumsum([0, *(len(one.regions) for one in marks)])
    ends, labels = zip(*(outline(one.regions) for one in marks), strict=True)
    owners = numbers[np.concatenate([own + k for own, k in zip(labels, firsts, strict=False)])]
    most = max(_MOST_POINTS // max(len(order), 1), _FEWEST_POINTS)
    strides = np.bincount(owners + 1)[owners + 1] // most | 1  # An odd one takes both ends of runs.
    kept = (owners >= 0) & (np.arange(len(owners)) % strides == 0)
    return examination.voxels.places(np.vstack(ends)[kept]), owners[kept]


def _gaps(columns: Columns, places: Floats, owners: Indices, voxel: float) -> Floats:
    """A small round flaw counts as its ball, and any other as the points of its outline."""
    diameter, length = columns["diameter"], columns["length"]
    is_ball = length < np.minimum(_ROUND * diameter + voxel, _SMALL * voxel)
    is_drawn, balls = ~is_ball[owners], np.flatnonzero(is_ball)
    centres = np.vstack(
        [np.column_stack([columns[axis][balls] for axis in "xyz"]), places[is_drawn]]
    )
    radii = np.r_[diameter[balls] / 2, np.full(is_drawn.sum(), voxel / 3)]
    owners = np.r_[balls, owners[is_drawn]]
    found = gaps(np.c_[centres, _OTHER_PART * columns["part"][owners]], radii, owners, len(length))
    return np.where(found < _OTHER_PART / 2, found, np.nan)
