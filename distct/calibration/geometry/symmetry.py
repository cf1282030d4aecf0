"""The symmetries of a sinogram, from which the axis and the direction of rotation are found.

Two facts serve. A line that is measured from both ends reads the same twice. And the centroid of
a whole object's parallel projections runs on a sinusoid about the axis, which needs no such pairs.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.arithmetic import ceil_div, parabola_minimum
from distct.constants import STRICT_SIGMAS
from distct.geometry import CircularBeam, Floats
from distct.geometry.coverage import arc_of
from distct.sampling import downsampled
from distct.statistics.air import AIR_OFFSET

COARSE_COLUMNS, _MOST_VIEWS, _VARIANCE_VIEWS = 160, 120, 16  # Samples: more are surer, but slower.
_FEWEST_COLUMNS, _FEWEST_ANGLES, _FEWEST_POINTS = 8, 3, 4  # With fewer, any centre would fit.
POOR_MATCH = 0.25  # A mismatch above this is too near that of unrelated rays to trust.
STEPS_SHORT = 2.01  # An arc may lack two steps of half a turn, since each end can extrapolate one.
_VARIANCE_FLOOR = 2e-3  # This share of the scan's variance keeps air from matching air.
_TURN_MARGIN, _ARC_MARGIN = 0.02, 0.15  # of the columns: an axis nearer an end pairs too few rays.
_AIR_PARTS = 50  # Air is the outermost 50th, or under `AIR_OFFSET`. It only adds noise.
_NOISY = 0.05  # Air whose noise reaches this share of the peak is blurred.
_REGROUPINGS = 8  # A fan's centroids depend on the centre, so the fit is repeated to let it settle.
_STRIDE, _DIPS = 4, 2  # One centre in so many is tried, then all about so many of the best.


class InterpolatedViews:
    """Sinograms, given as (view, row, column), that can be read at any angle of their arc."""

    def __init__(self, sinograms: Floats, geometry: CircularBeam) -> None:
        arc = arc_of(geometry.angles_deg)
        self.geometry, self.closed = geometry, arc.closed
        self.angles, first = np.unique(arc.positions, return_index=True)
        values = sinograms[first]
        self.step = float(np.median(np.diff(self.angles))) if len(first) > 1 else np.pi
        if self.closed:
            self.angles = np.append(self.angles, self.angles[0] + 2 * np.pi)
            values = np.concatenate([values, values[:1]])
        self.variance = float(values[:: ceil_div(len(values), _VARIANCE_VIEWS)].var())
        self._rows = values.swapaxes(0, 1).reshape(values.shape[1], -1)

    def at(self, angles: Floats, columns: np.ndarray) -> Floats:
        """The readings at those angles (in radians) and columns, as (row, view, column).

        They are interpolated between the views, and extrapolated beyond the ends of an open arc.
        """
        middle = (self.angles[0] + self.angles[-1]) / 2
        angles = angles - 2 * np.pi * np.floor((angles - middle) / (2 * np.pi) + 0.5)
        before = np.searchsorted(self.angles[1:-1], angles)
        share = (angles - self.angles[before]) / np.diff(self.angles)[before]
        places = before * self.geometry.columns + columns
        earlier, later = (self._rows.take(places + k, axis=1) for k in (0, self.geometry.columns))
        return earlier + (later - earlier) * share

    def mismatch(self, center: float, direction: int = 1) -> float:
        """How unlike the two readings of each line are: 0 if alike, about 1 if unrelated.

        `center` is a multiple of 1/2, so that a column's mirror image is a column.
        """
        count, twice = self.geometry.columns, round(2 * center)
        columns = np.arange(max(twice - count + 1, 0), min(twice + 1, count))
        fan = direction * self.geometry.fan_angles(columns - center + self.geometry.axis_column)
        if self.closed:
            first = self.angles[: -1 : ceil_div(len(self.angles), _MOST_VIEWS), None]
            shared = np.ones(len(columns), np.bool_)
        else:
            # Use the lines that both ends of the arc see, or extrapolate both ends to meet.
            spare = self.angles[-1] - self.angles[0] - np.pi + 2 * fan
            places = np.linspace(0, 1, int(np.clip(spare.max() / self.step, 0, _MOST_VIEWS)) + 1)
            first = self.angles[0] + np.where(spare > 0, places[:, None] * spare, spare / 2)
            shared = spare > -STEPS_SHORT * self.step
            first = first[:, shared]
        if len(first) * shared.sum() < _FEWEST_POINTS:
            return 1.0
        a = self.at(first, columns[shared])
        b = self.at(first + np.pi - 2 * fan[shared], twice - columns[shared])
        floor = _VARIANCE_FLOOR * self.variance * count / len(columns) + 1e-30
        if_unrelated = np.mean(a.var(axis=(1, 2)) + b.var(axis=(1, 2)))
        return float((np.mean((a - b) ** 2) + floor) / (if_unrelated + floor))


def blurred(
    sinograms: Floats, geometry: CircularBeam, joined: int, sigma: float
) -> InterpolatedViews:
    """The views with every `joined` columns averaged into one, then blurred by `sigma` of those."""
    columns = geometry.columns // joined
    values = downsampled(sinograms[..., : columns * joined], joined, 2)
    coarse = replace(geometry, columns=columns, pitch=geometry.pitch * joined, center=None)
    smooth = scipy.ndimage.gaussian_filter1d(values, sigma, mode="nearest")
    return InterpolatedViews(smooth, coarse)


def shift_views(views: NDArray[Any], shifts: Floats) -> NDArray[Any]:
    """Each (row, column) view, moved by its shift towards higher columns."""
    pairs = zip(views, shifts, strict=True)
    return np.array([scipy.ndimage.shift(v, (0, s), order=1, mode="nearest") for v, s in pairs])


def center_by_opposite_rays(
    sinograms: Floats, geometry: CircularBeam, direction: int
) -> tuple[float, float]:
    """The centre about which opposite rays agree best, and their mismatch there.

    The search goes from coarse columns to fine. `direction` is 1 if the table turned as the
    angles say, else -1.
    """
    joined = max(geometry.columns // COARSE_COLUMNS, 1)
    closed = arc_of(geometry.angles_deg).closed
    margin = (_TURN_MARGIN if closed else _ARC_MARGIN) * geometry.columns
    low, high = max(margin, 1.5), geometry.columns - 1 - max(margin, 1.5)
    while True:
        views = blurred(sinograms, geometry, joined, sigma=1.0)
        ends = (np.array([low, high]) + 0.5) / joined - 0.5
        ends = ends.clip(0.5, views.geometry.columns - 1.5)
        centers = np.arange(np.floor(2 * ends[0]), np.ceil(2 * ends[1]) + 1) / 2
        costs = _mismatches(views, centers, direction)
        best = int(np.argmin(costs))
        center = (centers[best] + 0.5) * joined - 0.5
        if joined == 1:
            break
        low, high, joined = center - 2 * joined, center + 2 * joined, joined // 2
    if 0 < best < len(costs) - 1:
        center += parabola_minimum(list(costs[best - 1 : best + 2])) / 2
    return float(center), float(costs[best])


def _mismatches(views: InterpolatedViews, centers: Floats, direction: int) -> Floats:
    """Those near the least. The blur makes a dip wide, so the rest are only sampled, or inf."""
    costs = np.full(len(centers), np.inf)
    costs[::_STRIDE] = [views.mismatch(center, direction) for center in centers[::_STRIDE]]
    distances = abs(np.arange(len(centers))[:, None] - np.argsort(costs)[:_DIPS]).min(axis=1)
    near = (distances <= _STRIDE) & np.isinf(costs)
    costs[near] = [views.mismatch(center, direction) for center in centers[near]]
    return costs


def center_by_centroids(sinograms: Floats, geometry: CircularBeam) -> float | None:
    """The column about which the views' centroids swing, or None if too few views show it.

    It fits c + a cos(angle) + b sin(angle). A fan is first regrouped into parallel views, about the
    centre found so far.
    """
    summed = sinograms.sum(axis=1, keepdims=True)
    ends = max(geometry.columns // _AIR_PARTS, 1)
    columns, center = np.arange(geometry.columns), (geometry.columns - 1) / 2
    # What the ends read is air, whose slope across the detector would pull the centroid.
    level = _less_air(summed, columns[:ends], columns[-ends:])
    noise = STRICT_SIGMAS * level[..., [0, -1]].std(axis=0).min()
    if is_noisy := noise > _NOISY * level.max():
        level = scipy.ndimage.uniform_filter1d(level, width := 2 * ends + 1)
        noise /= np.sqrt(width)
    used = np.flatnonzero(level.max(axis=(0, 1)) > max(AIR_OFFSET * level.max(), noise * is_noisy))
    if len(used) < 2:
        return None
    first, stop = max(used[0] - ends, 0), used[-1] + ends + 1
    if is_noisy:  # The ends alone would give an unsure slope, so all the air counts.
        level = _less_air(
            summed, columns[: max(first, ends)], columns[min(stop, len(columns) - ends) :]
        )
    views, columns = InterpolatedViews(level, geometry), columns[first:stop]
    for _ in range(_REGROUPINGS):
        fan = replace(geometry, center=center).fan_angles(columns.astype(np.float64))
        turns = views.angles[:-1] if views.closed else views.angles
        if not views.closed:
            start, end = turns[0] - views.step / 2, turns[-1] + views.step / 2
            turns = turns[(turns + fan.min() >= start) & (turns + fan.max() <= end)]
        if len(turns) < _FEWEST_POINTS or np.ptp(turns) < np.pi / 2:
            return None
        mass = views.at(turns[:, None] + fan, columns)[0] * np.cos(fan) ** 3
        if mass.sum(axis=1).min() <= 0:
            return None
        centroids = mass @ ((columns - center) * np.cos(fan)) / mass.sum(axis=1)
        sinusoid = np.column_stack([np.ones_like(turns), np.cos(turns), np.sin(turns)])
        offset = np.linalg.lstsq(sinusoid, centroids)[0][0]
        center = float(np.clip(center + offset, 0, geometry.columns - 1))
    return center


def _less_air(views: Floats, first: NDArray[np.intp], last: NDArray[np.intp]) -> Floats:
    """Less the line from the median of the `first` columns to that of the `last`."""
    medians = np.median(views[..., first]), np.median(views[..., last])
    return views - np.linspace(*medians, views.shape[-1])


def is_searchable(geometry: CircularBeam) -> bool:
    """Whether there are enough columns and angles to compare opposite rays at all."""
    angles = len(np.unique(geometry.angles_deg % 360))
    return geometry.columns >= _FEWEST_COLUMNS and angles >= _FEWEST_ANGLES
