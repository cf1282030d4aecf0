"""How much of the turn a scan covers, and how much each ray counts in an analytic inverse."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distct.geometry.panel import PanelBeam
from distct.geometry.trajectory import CircularBeam
from distct.geometry.types import Floats

# A gap is a missing wedge, not a coarse step, once it is this much larger than every other.
_HOLE_OVER_STEP = 2.5
_SMALLEST_HOLE_DEG = 5.0
# With the axis this far from the middle, in detector widths, the scan is a half-field one.
_HALF_FIELD_OFFSET = 0.05
_TAPER = 0.5  # A view's weight falls to 0 over this share of half the panel's height.
_THIN_COVER = 0.25  # of the best-covered direction. Below this, the opposite views fill in.


@dataclass(frozen=True)
class Arc:
    """Views placed on a circle. All angles are in radians.

    Attributes:
        positions: Each view's angle from the start of the arc.
        shares: How much of the arc each view stands for.
        closed: Whether the views go all the way round.
    """

    positions: Floats
    shares: Floats
    closed: bool

    @property
    def length(self) -> float:
        """The angle that the views cover together."""
        return float(self.shares.sum())


def arc_of(angles_deg: Floats, period: float = 360.0) -> Arc:
    """Place the views on a circle of `period` degrees.

    Each view stands for half of the gap on either side. Repeated angles split their share.
    """
    wrapped = np.round(angles_deg % period, 4) % period
    distinct, which, repeats = np.unique(wrapped, return_inverse=True, return_counts=True)
    after = np.diff(distinct, append=distinct[0] + period)
    before = np.roll(after, 1)
    last = int(after.argmax())
    first = (last + 1) % len(distinct)
    step = np.delete(after, last).max(initial=0.0)
    closed = step == 0 or after[last] < max(_HOLE_OVER_STEP * step, _SMALLEST_HOLE_DEG)
    if not closed:
        after[last], before[first] = before[last], after[first]
    positions = (distinct - distinct[first]) % period + before[first] / 2
    shares = (before + after) / 2 / repeats
    return Arc(np.deg2rad(positions[which]), np.deg2rad(shares[which]), bool(closed))


def turned_deg(angles_deg: Floats) -> Floats:
    """How far the table has turned since the first view, even where the angles wrap round."""
    return np.unwrap(angles_deg, period=360) - angles_deg[0]


def sinusoid_basis(angles_deg: Floats) -> Floats:
    """(view, 3): 1, and the cosine and the sine of the angle."""
    angles = np.deg2rad(angles_deg)
    return np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])


def without_sinusoid(shifts: Floats, angles_deg: Floats) -> Floats:
    """Views' shifts less the terms of `sinusoid_basis`, which only move the axis or the object."""
    basis = sinusoid_basis(angles_deg)
    return shifts - basis @ np.linalg.lstsq(basis, shifts)[0]


def is_half_field(geometry: CircularBeam) -> bool:
    """Whether it is a full turn with the axis so far off the middle that it widens the field."""
    offset = abs(geometry.axis_column - (geometry.columns - 1) / 2)
    return offset > _HALF_FIELD_OFFSET * geometry.columns and arc_of(geometry.angles_deg).closed


def redundancy_weights(geometry: CircularBeam) -> Floats:
    """(view, column) weights in radians, such that every line through the object counts once."""
    arc = arc_of(geometry.angles_deg)
    if is_half_field(geometry):
        return arc.shares[:, None] * _half_field_weights(geometry)
    if geometry.inverse_source_distance == 0:
        shares = arc_of(geometry.angles_deg, period=180.0).shares
        return np.repeat(shares[:, None], geometry.columns, axis=1)
    if arc.closed:
        return np.repeat(arc.shares[:, None] / 2, geometry.columns, axis=1)
    return arc.shares[:, None] * _parker_weights(arc, geometry.fan_angles())


def _half_field_weights(geometry: CircularBeam) -> Floats:
    """1/2 where both sides of the detector see a line, rising to 1 where only the long one does."""
    offsets = np.arange(geometry.columns) - geometry.axis_column
    shifts = (geometry.axis_columns - geometry.axis_column)[:, None]
    short, long = np.sort([0.5 - offsets[0], 0.5 + offsets[-1]]) - abs(shifts).max()
    long_side, offsets = np.sign(offsets[0] + offsets[-1]), offsets - shifts
    band = max(min(short, long - short, geometry.columns / 8), 1e-6)
    rise = np.clip((np.abs(offsets) - (short - band)) / band, 0, 1)
    return 0.5 + 0.5 * long_side * np.sign(offsets) * np.sin(np.pi / 2 * rise) ** 2


def _parker_weights(arc: Arc, fan_angles: Floats) -> Floats:
    """Parker (Med. Phys. 9, 1982), with the fan widened to use the whole arc."""
    spare = (arc.length - np.pi) / 2
    position = arc.positions[:, None]
    rise = position / np.maximum(2 * (spare + fan_angles), 1e-9)
    fall = (arc.length - position) / np.maximum(2 * (spare - fan_angles), 1e-9)
    return np.sin(np.pi / 2 * np.clip(np.minimum(rise, fall), 0, 1)) ** 2


def helical_weights(cone: PanelBeam, heights: Floats) -> Floats:
    """(view, height): how much each view counts, in radians, where the scanner moves along z.

    A view counts less for a slice near its panel's top or bottom. The views of one direction share
    that direction, and where it has none, the opposite views stand in.
    """
    angles = cone.midplane.angles_deg
    steps = abs((np.diff(angles) + 180) % 360 - 180)
    step = np.median(steps[steps > 1e-6]) if (steps > 1e-6).any() else 180
    directions = 2 * max(int(min(360 / step + 0.01, cone.views_per_voxel) / 2), 1)
    lower, upper_share = np.divmod(angles % 360 / 360 * directions, 1)

    def cover(weights: Floats, count: int) -> Floats:
        """The sum of the weights about each view's direction, among so many directions."""
        near = lower.astype(int) % count, (lower.astype(int) + 1) % count
        pairs = list(zip(near, (1 - upper_share, upper_share), strict=True))
        sums = sum(np.bincount(at, weights * share, count) for at, share in pairs)
        return sum(np.asarray(sums)[at] * share for at, share in pairs) + np.zeros(1)

    reach, shares = cone.rows * cone.row_spacing / 2, np.zeros((cone.views, len(heights)))
    for z, own in zip(heights, shares.T, strict=True):
        inside = (1 - abs(z - cone.axis_heights) / reach) / _TAPER
        if (weights := np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2).any():
            around = cover(weights, directions)
            weights /= np.maximum(around, _THIN_COVER * around.max())
            weights /= np.maximum(cover(weights, directions // 2), _THIN_COVER)
            own[:] = weights * 2 * np.pi / directions
    return shares


def spread_order(angles_deg: Floats) -> NDArray[np.int64]:
    """The views in golden-ratio order, in which each is far in angle from the last few."""
    golden = (np.sqrt(5) - 1) / 2
    ranks = np.argsort(np.argsort(np.arange(len(angles_deg)) * golden % 1))
    return np.argsort(angles_deg % 180, kind="stable")[ranks]


def even_views(angles_deg: Floats, count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The indices of `count` views that are spread evenly, and those of the others."""
    # A last view that repeats the first is no step further round.
    views, span = len(angles_deg), abs(angles_deg[-1] - angles_deg[0])
    steps = views - (count < views and bool(np.isclose(span, [180, 360], atol=1e-3).any()))
    picked = np.arange(count) * steps // count
    return picked, np.setdiff1d(np.arange(steps), picked)


def halved_steps(angles_deg: Floats) -> Floats:
    """The given angles, followed by one in the middle of each gap within the scan's arc."""
    arc = arc_of(angles_deg)
    distinct = np.unique(np.round(angles_deg % 360, 4) % 360)
    gaps = np.diff(distinct, append=distinct[0] + 360)
    if not arc.closed:
        gaps[gaps.argmax()] = np.rad2deg(arc.length) / len(distinct)
    return np.concatenate([angles_deg, distinct + gaps / 2])


def ordered_subsets(angles_deg: Floats, count: int) -> list[NDArray[np.int64]]:
    """Deal the views into at most `count` sets, each of which goes all the way round."""
    by_angle, count = np.argsort(angles_deg % 360, kind="stable"), min(count, len(angles_deg))
    firsts = spread_order(np.arange(count) / count)
    return [np.sort(by_angle[first::count]) for first in firsts]
