"""Projection matching: move the scanner until a coarse volume accounts for the views.

Each step reconstructs, projects, and takes the Gauss-Newton step that best moves the predicted
views onto the measured ones. The volume absorbs a part of any error, so plain steps fall short.
Anderson's mixing (J. ACM 12, 1965) lengthens them.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.calibration.geometry.comparison import rms
from distct.calibration.geometry.pose import Motion, Pose
from distct.calibration.geometry.shifts import LEAST_COLUMNS
from distct.calibration.thumbnails import Projections
from distct.geometry import Floats

_MOST_STEPS, _STEPS_MIXED = 10, 3
_MIXING_RCOND = 0.02  # Steps that differ less are not extrapolated from, since they are noisy.
# A step that moves the edges by fewer coarse pixels, rms, is the last. Shifts never get so still.
_SETTLED, _SETTLED_SHIFTS = 0.003, 0.012
_AS_GOOD = 1.03  # The residual is too flat near its least to judge by, so a later pose wins a tie.
# A motion is followed if it explains this share of the residual, by moving the edges so many coarse
# pixels. Shifts must explain more, since they are many.
_EXPLAINED, _EXPLAINED_SHIFTS, _LEAST_MOVE = 0.04, 0.15, 0.02
_LEAST_COARSE_COLUMNS = 0.05  # A motion that moves edges less may be the volume's own error.
_SURE_COLUMNS, _FINER_SIDE = 4, 128  # Where more columns are joined, a finer volume is worth it.


def refine_pose(start: Pose, allowed: Collection[Motion] = ()) -> Pose:
    """The best pose that is reached by its own motions, and by any significant `allowed` ones."""
    pose, best, least = start, start, rms(start.comparison.residual_edges)
    history: list[tuple[Floats, Floats]] = []
    for _ in range(_MOST_STEPS):
        if fresh := significant_motions(pose, allowed, slopes := _Slopes(pose)):
            history = []
        if not (pose.moves or fresh):
            break
        motions: list[Motion] = list(dict.fromkeys([*pose.moves, *fresh, "center"]))
        step, pixels = slopes.step(motions)
        is_loose = "shifts" in motions and len(history) > 1
        if np.linalg.norm(step * pixels) < (_SETTLED_SHIFTS if is_loose else _SETTLED):
            break
        now = [pose.moves.get(m, np.zeros(pose.spread(m).shape[1])) for m in motions]
        history = [*history[-_STEPS_MIXED:], (np.concatenate(now) * pixels, step * pixels)]
        parts = np.split(
            _anderson_step(history) / pixels, np.cumsum([len(one) for one in now])[:-1]
        )
        for motion, part in zip(motions, parts, strict=True):
            pose = pose.moved(motion, part)
        if not np.isfinite(pose.residual):
            break
        least = min(least, left := rms(pose.comparison.residual_edges))
        best = pose if left < _AS_GOOD * least else best
    return best


def refine_finely(pose: Pose) -> Pose:
    """The pose, refined against a finer volume if its own joins many columns."""
    is_sure = pose.comparison.thumbnails.columns.step <= _SURE_COLUMNS
    return pose if is_sure else refine_pose(replace(pose, side=_FINER_SIDE))


def significant_motions(
    pose: Pose, allowed: Collection[Motion], slopes: "_Slopes | None" = None
) -> list[Motion]:
    """The motions that the pose lacks, and that would each explain much of its residual."""
    slopes = slopes or _Slopes(pose)
    return [
        motion for motion in allowed if motion not in pose.moves and slopes.is_significant(motion)
    ]


def columns_moved(pose: Pose, motion: Motion) -> float:
    """How far that motion has moved the edges in the views, in the scan's columns, rms."""
    if motion not in pose.moves:
        return 0.0
    reach = _Slopes(pose).pixels(motion) * pose.comparison.thumbnails.columns.step
    return float(np.linalg.norm(pose.moves[motion]) * reach)


def least_columns(pose: Pose) -> float:
    """A motion of fewer of the scan's columns, rms, does too little harm or is too unsure."""
    return max(LEAST_COLUMNS, _LEAST_COARSE_COLUMNS * pose.comparison.thumbnails.columns.step)


def shifts_left(pose: Pose, motion: Motion) -> Floats:
    """How much further each view on its own would take that motion."""
    return _Slopes(pose).steps_by_view(motion)


def _anderson_step(history: list[tuple[Floats, Floats]]) -> Floats:
    """The next place, from the earlier places and the steps that were asked for at each."""
    places, steps = np.array(history).swapaxes(0, 1)
    changes = np.diff(steps, axis=0).T
    shares = np.linalg.lstsq(changes, steps[-1], _MIXING_RCOND)[0] if changes.size else np.zeros(0)
    return places[-1] + steps[-1] - shares @ np.diff(places + steps, axis=0)


@dataclass(frozen=True)
class _Slopes:
    """How the edges of a pose's predicted views change with each motion."""

    pose: Pose
    _made: dict[Motion, Projections] = field(default_factory=dict)

    def is_significant(self, motion: Motion) -> bool:
        step, pixels = self.step([motion])
        change = self._of(motion) * (self.pose.spread(motion) @ step)[:, None, None]
        explained = (rms(change) / (rms(self.pose.comparison.residual_edges) or 1)) ** 2
        least = _EXPLAINED_SHIFTS if motion == "shifts" else _EXPLAINED
        return explained > least and bool(np.linalg.norm(step * pixels) > _LEAST_MOVE)

    def step(self, motions: list[Motion]) -> tuple[Floats, Floats]:
        """The least-squares step of all those motions' numbers, and the `pixels` of each."""
        residual = self.pose.comparison.residual_edges
        # A motion changes each view by its slope times a factor, which is `spread` @ its numbers.
        pairs = [(self._of(m), self.pose.spread(m)) for m in motions]
        normal = np.block([[a.T * _dots(one, other) @ b for other, b in pairs] for one, a in pairs])
        pull = np.concatenate([spread.T @ _dots(slope, residual) for slope, spread in pairs])
        pixels = np.repeat([self.pixels(m) for m in motions], [s.shape[1] for _, s in pairs])
        scaled = np.linalg.lstsq(normal / np.outer(pixels, pixels), pull / pixels, rcond=1e-4)[0]
        return scaled / pixels, pixels

    def steps_by_view(self, motion: Motion) -> Floats:
        slope, residual = self._of(motion), self.pose.comparison.residual_edges
        weights = _dots(slope, slope)  # A view with few edges to go by gets a shorter step.
        return _dots(slope, residual) / weights.clip(weights.mean() or 1)

    def pixels(self, motion: Motion) -> float:
        """The coarse pixels, rms, by which a unit of one of that motion's numbers moves edges."""
        pixels = rms(self._of(motion)) / (rms(self._across) or 1)
        return pixels / (self.pose.stated.views**0.5 if motion == "shifts" else 1) or 1e-9

    def _of(self, motion: Motion) -> Projections:
        if motion not in self._made:
            self._made[motion] = self._slope(motion).astype(np.float32)
        return self._made[motion]

    def _slope(self, motion: Motion) -> NDArray[Any]:
        pose, small = self.pose, self.pose.comparison.thumbnails
        own, beam = pose.rolled.sampled(small.rows, small.columns), pose.comparison.scan.geometry
        if motion in ("shifts", "center", "sideways"):
            return -self._across / small.columns.step
        if motion == "vertical":
            return -_row_gradient(self._edges) / small.rows.step
        if motion == "roll":
            up, aside = np.indices(own.shape) - np.reshape(own.pivot, (2, 1, 1))
            rise = aside / own.aspect * _row_gradient(self._edges) if beam.crosses_slices else 0
            return np.deg2rad(rise - up * own.aspect * self._across)
        if motion == "arc":
            return -np.deg2rad(pose.turned_deg)[:, None, None] * np.gradient(self._depths, axis=2)
        if motion == "tilt":
            return -np.deg2rad(_row_gradient(self._depths)) / own.aspect
        rows_per_mm = 1 / (own.aspect * beam.ray_spacing)
        return pose.turns_from_middle[:, None, None] * rows_per_mm * _row_gradient(self._edges)

    @cached_property
    def _edges(self) -> Projections:
        return self.pose.comparison.edges(self.pose.comparison.predicted)

    @cached_property
    def _across(self) -> Projections:
        return np.gradient(self._edges, axis=2)

    @cached_property
    def _depths(self) -> Projections:
        """The edges, with matter weighed by how many columns it lies behind the axis."""
        scan = self.pose.comparison.scan
        grid, angles = scan.operator.setup.grid, np.deg2rad(scan.geometry.angles_deg)[:, None, None]
        by_x, by_y = (scan.operator.project(scan.volume * at) for at in (grid.x, grid.y[:, None]))
        depths = (by_y * np.cos(angles) - by_x * np.sin(angles)) / scan.geometry.ray_spacing
        return self.pose.comparison.edges(depths.astype(np.float32))


def _row_gradient(views: Projections) -> Projections:
    return np.gradient(views, axis=1) if views.shape[1] > 1 else np.zeros_like(views)


def _dots(one: Projections, other: Projections) -> Floats:
    return np.einsum("vrc,vrc->v", one, other, dtype=np.float64)
