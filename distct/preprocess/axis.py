"""Find the axis of rotation, and the sense of it, from a few sinograms.

Two facts serve. A line that is measured from both ends reads the same twice. And the centroid of
a whole object's parallel projections runs on a sinusoid about the axis, which needs no such pairs.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import CircularBeam
from distct.geometry.beams import Floats
from distct.geometry.coverage import arc_of

_COARSE_COLUMNS, _MOST_VIEWS = 160, 120
_CUT_OFF = 0.05  # of the highest reading: more than this at an end is the object
_POOR_MATCH = 0.25


@dataclass(frozen=True)
class Found:
    center: float | None  # None: the data don't say
    doubt: str | None = None


class _Views:
    """Sinograms, as (view, row, column), that can be read at any angle of their arc."""

    def __init__(self, sinograms: Floats, geometry: CircularBeam) -> None:
        arc = arc_of(geometry.angles_deg)
        self.geometry, self.closed = geometry, arc.closed
        self.angles, first = np.unique(arc.positions, return_index=True)
        self.values = sinograms[first]
        self.step = float(np.median(np.diff(self.angles))) if len(first) > 1 else np.pi
        if self.closed:
            self.angles = np.append(self.angles, self.angles[0] + 2 * np.pi)
            self.values = np.concatenate([self.values, self.values[:1]])

    def at(self, angles: Floats, columns: np.ndarray) -> Floats:
        """(view, column, row), interpolated between the views, or continued past the last two."""
        middle = (self.angles[0] + self.angles[-1]) / 2
        angles = (angles - middle + np.pi) % (2 * np.pi) + middle - np.pi
        before = (np.searchsorted(self.angles, angles) - 1).clip(0, len(self.angles) - 2)
        share = ((angles - self.angles[before]) / np.diff(self.angles)[before])[..., None]
        return (
            self.values[before, :, columns] * (1 - share)
            + self.values[before + 1, :, columns] * share
        )

    def mismatch(self, center: float, sense: int = 1) -> float:
        """How unlike the two readings of each line are: 0 if alike, about 1 if unrelated.

        `center` is a multiple of 1/2, so that a column's mirror image is a column.
        """
        count, twice = self.geometry.columns, round(2 * center)
        columns = np.arange(max(twice - count + 1, 0), min(twice + 1, count))
        fan = sense * replace(self.geometry, center=center).fan_angles(columns.astype(np.float64))
        if self.closed:
            first = self.angles[: -1 : -(-len(self.angles) // _MOST_VIEWS), None] + 0 * fan
            shared = np.ones(first.shape, np.bool_)
        else:
            # Where both ends of the arc see the line. If they fall just short, meet half way.
            spare = self.angles[-1] - self.angles[0] - np.pi + 2 * fan
            places = np.linspace(0, 1, int(np.clip(spare.max() / self.step, 0, _MOST_VIEWS)) + 1)
            first = self.angles[0] + np.where(spare > 0, places[:, None] * spare, spare / 2)
            shared = np.broadcast_to(spare > -2.01 * self.step, first.shape)
        if shared.sum() < 4:
            return 1.0
        a, b = (
            self.at(first, columns)[shared],
            self.at(first + np.pi - 2 * fan, twice - columns)[shared],
        )
        # A little of the whole scan's variance keeps air from matching air.
        floor = 2e-3 * self.variance * count / len(columns) + 1e-30
        return float(
            (np.mean((a - b) ** 2) + floor) / (np.mean(a.var(axis=0) + b.var(axis=0)) + floor)
        )

    @property
    def variance(self) -> float:
        return float(self.values[:: -(-len(self.values) // 16)].var())


def _blurred(sinograms: Floats, geometry: CircularBeam, joined: int, sigma: float) -> _Views:
    """With `joined` columns as one, and blurred by `sigma` of those."""
    columns = geometry.columns // joined
    values = sinograms[..., : columns * joined].reshape(*sinograms.shape[:2], columns, joined)
    coarse = replace(geometry, columns=columns, pitch=geometry.pitch * joined, center=None)
    return _Views(
        scipy.ndimage.gaussian_filter1d(values.mean(axis=-1), sigma, mode="nearest"), coarse
    )


def _by_opposite_rays(sinograms: Floats, geometry: CircularBeam, sense: int) -> tuple[float, float]:
    """The centre with the least mismatch, from coarse columns to fine, and that mismatch."""
    joined = max(geometry.columns // _COARSE_COLUMNS, 1)
    margin = (0.02 if arc_of(geometry.angles_deg).closed else 0.15) * geometry.columns
    low, high = max(margin, 1.5), geometry.columns - 1 - max(margin, 1.5)
    while True:
        views = _blurred(sinograms, geometry, joined, sigma=1.0)
        ends = np.clip(
            (np.array([low, high]) + 0.5) / joined - 0.5, 0.5, views.geometry.columns - 1.5
        )
        centers = np.arange(np.floor(2 * ends[0]), np.ceil(2 * ends[1]) + 1) / 2
        costs = [views.mismatch(center, sense) for center in centers]
        best = int(np.argmin(costs))
        center = (centers[best] + 0.5) * joined - 0.5
        if joined == 1:
            break
        low, high, joined = center - 2 * joined, center + 2 * joined, joined // 2
    if 0 < best < len(costs) - 1:
        before, least, after = costs[best - 1 : best + 2]
        center += (before - after) / (4 * (before - 2 * least + after))
    return float(center), costs[best]


def _by_centroids(sinograms: Floats, geometry: CircularBeam) -> float | None:
    """Fit the sinusoid. A fan is regrouped into parallel views, about the centre found so far."""
    summed = sinograms.sum(axis=1, keepdims=True)
    # What the ends read is air, whose slope across the detector would pull the centroid.
    ends = max(geometry.columns // 50, 1)
    air = np.median(summed[..., :ends]), np.median(summed[..., -ends:])
    views = _Views(summed - np.linspace(*air, geometry.columns), geometry)
    columns, center = np.arange(geometry.columns), (geometry.columns - 1) / 2
    used = np.flatnonzero(views.values.max(axis=(0, 1)) > 0.02 * views.values.max())
    if len(used) < 2:
        return None
    columns = columns[max(used[0] - ends, 0) : used[-1] + ends + 1]
    for _ in range(8):
        fan = replace(geometry, center=center).fan_angles(columns.astype(np.float64))
        turns = views.angles[:-1] if views.closed else views.angles
        if not views.closed:
            lowest, highest = fan.min(), fan.max()
            inside = (turns + lowest >= turns[0] - views.step / 2) & (
                turns + highest <= turns[-1] + views.step / 2
            )
            turns = turns[inside]
        if len(turns) < 4 or np.ptp(turns) < np.pi / 2:
            return None
        mass = views.at(turns[:, None] + fan, columns)[..., 0] * np.cos(fan) ** 3
        if mass.sum(axis=1).min() <= 0:
            return None
        centroids = mass @ ((columns - center) * np.cos(fan)) / mass.sum(axis=1)
        sinusoid = np.column_stack([np.ones_like(turns), np.cos(turns), np.sin(turns)])
        center = float(
            np.clip(center + np.linalg.lstsq(sinusoid, centroids)[0][0], 0, geometry.columns - 1)
        )
    return center


def off_the_ends(sinograms: Floats) -> NDArray[np.bool_]:
    """(end, view, row): where the object runs off the detector's first end, and its last."""
    highest = np.quantile(sinograms, 0.99)
    ends = np.array([np.median(end, axis=-1) for end in (sinograms[..., :3], sinograms[..., -3:])])
    return (ends > _CUT_OFF * highest) & (highest > 0)


def reaches_ends(sinograms: Floats) -> tuple[bool, bool]:
    """Whether it does so in more than a few views."""
    first, last = off_the_ends(sinograms).mean(axis=1).max(axis=1) > 0.05
    return bool(first), bool(last)


def find_center(sinograms: Floats, geometry: CircularBeam) -> Found:
    """`sinograms` are (view, row, column)."""
    if geometry.columns < 8 or len(np.unique(geometry.angles_deg % 360)) < 3:
        return Found(None, "there are too few views or columns")
    views = _Views(sinograms, geometry)
    paired, mismatch = _by_opposite_rays(sinograms, geometry, sense=1)
    matched = mismatch < _POOR_MATCH
    if views.closed and matched:
        return Found(paired)
    # Across a gap of one step, a point at the detector's end moves this many columns.
    drift = views.step * geometry.columns / 2
    centroid = None if any(reaches_ends(sinograms)) else _by_centroids(sinograms, geometry)
    if centroid is not None and (not matched or abs(centroid - paired) < 1 + drift / 2):
        half_turn = np.ptp(views.angles) > np.pi - 2.01 * views.step
        return Found(centroid, None if half_turn else "the views cover less than half a turn")
    if not matched:
        return Found(None, "opposite views don't match about any column")
    return Found(paired, None if drift < 8 else "the views are few and the object is cut off")


def find_sense(sinograms: Floats, geometry: CircularBeam, center: float | None) -> int | None:
    """1 if the table turned as the angles say, -1 if the other way, None if both fit alike."""
    if geometry.columns < 8 or len(np.unique(geometry.angles_deg % 360)) < 3:
        return None
    joined = max(geometry.columns // _COARSE_COLUMNS, 1)
    step = _Views(sinograms, geometry).step
    # Blurred until neighbouring views overlap, so that interpolating between them is fair.
    views = _blurred(sinograms, geometry, joined, max(0.1 * step * geometry.columns / joined, 1))
    costs = []
    for sense in (1, -1):
        found = _by_opposite_rays(sinograms, geometry, sense)[0] if center is None else center
        near = round(2 * ((found + 0.5) / joined - 0.5)) / 2 + np.array([-0.5, 0, 0.5])
        costs.append(
            min(views.mismatch(c, sense) for c in near.clip(0, views.geometry.columns - 1))
        )
    if min(costs) > min(_POOR_MATCH, 0.7 * max(costs)):
        return None
    return 1 if costs[0] < costs[1] else -1
