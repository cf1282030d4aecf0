"""Which part of the turn a scan covers, and how much each ray counts in an analytic inverse."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distct.geometry.circular import CircularBeam
from distct.geometry.trajectory import Floats

# A gap is a part left out, not a coarse step, once it is this much larger than every other.
_HOLE_OVER_STEP = 2.5
_SMALLEST_HOLE_DEG = 5.0
# With the axis this far from the middle, in detector widths, opposite views see different parts.
_HALF_FIELD_OFFSET = 0.05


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
    short, long = sorted([0.5 - offsets[0], 0.5 + offsets[-1]])
    long_side = np.sign(offsets[0] + offsets[-1])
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


def spread_order(angles_deg: Floats) -> NDArray[np.int64]:
    """The views in golden-ratio order, in which each is far in angle from the last few."""
    golden = (np.sqrt(5) - 1) / 2
    ranks = np.argsort(np.argsort(np.arange(len(angles_deg)) * golden % 1))
    return np.argsort(angles_deg % 180, kind="stable")[ranks]


def even_views(angles_deg: Floats, count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The places of `count` views that are spread evenly, and those of the others."""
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
