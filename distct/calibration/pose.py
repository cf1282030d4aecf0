"""Projection matching: move the scanner until a coarse volume accounts for the views.

Each step reconstructs, projects, and takes the Gauss-Newton step that best moves the predicted
views onto the measured ones. The volume absorbs a part of any error, so plain steps fall short.
Anderson's mixing (J. ACM 12, 1965) lengthens them.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from distct.caching import cached_property
from distct.calibration.comparison import SIDE, Comparison, Views, rms
from distct.calibration.thumbnails import Thumbnails
from distct.errors import InputError
from distct.geometry import CircularBeam, Floats
from distct.preprocess.roll import RolledDetector

# Columns for each view; columns; degrees; degrees; a share of the arc; mm for each turn.
Motion = Literal["shifts", "center", "roll", "tilt", "arc", "lift"]

_MOST_STEPS, _STEPS_MIXED = 12, 3
_SETTLED = 0.012  # A step that moves the views by fewer coarse pixels, rms, is the last.
# A motion is followed up if it explains this share of the misfit, by moving the views so many
# coarse pixels. Shifts need more, since they are many.
_TELLING, _TELLING_SHIFTS, _LEAST_MOVE = 0.04, 0.15, 0.02


@dataclass(frozen=True)
class Pose:
    """A scanner, as it was said to be and with the motions that have been found.

    Attributes:
        thumbnails: The views, as they were recorded.
        stated: Their beam, in the scan's own pixels.
        detector: The scan's detector, with the roll found before.
        moves: How far each motion has gone. That of the shifts has a number for each view.
        is_reversed: Whether the table turned against the stated angles.
        side: As in `Comparison.of`.
    """

    thumbnails: Thumbnails
    stated: CircularBeam
    detector: RolledDetector
    moves: dict[Motion, Floats] = field(default_factory=dict)
    is_reversed: bool = False
    side: int = SIDE

    def __getitem__(self, motion: Motion) -> float:
        return float(self.moves.get(motion, np.zeros(1))[0])

    def moved(self, **moves: float | Floats) -> Self:
        """The same, with those motions set to these values."""
        return replace(self, moves=self.moves | {k: np.atleast_1d(v) for k, v in moves.items()})

    def with_comparison(self, comparison: Comparison) -> Self:
        """The same, but it takes that `comparison` as its own instead of making one."""
        vars(pose := replace(self))["comparison"] = comparison
        return pose

    @property
    def roll_deg(self) -> float:
        return self.detector.roll_deg + self["roll"]

    @property
    def turned_deg(self) -> Floats:
        """How far the table has turned in each view, before the arc is stretched."""
        return turned_deg(self._angles_deg)

    @property
    def _angles_deg(self) -> Floats:
        return -self.stated.angles_deg if self.is_reversed else self.stated.angles_deg

    @cached_property
    def beam(self) -> CircularBeam:
        angles = self._angles_deg
        changes = {
            "center": self.stated.axis_column + self["center"],
            "angles_deg": angles + self["arc"] * self.turned_deg,
        }
        if "shifts" in self.moves:
            changes["shifts"] = self.stated.axis_columns - self.stated.axis_column
            changes["shifts"] += self.moves["shifts"]
        if self["lift"]:
            changes["heights"] = self["lift"] * _turns_from_middle(changes["angles_deg"])
        return replace(
            self.stated, **changes, **({"tilt_deg": self["tilt"]} if self["tilt"] else {})
        )

    @cached_property
    def unrolled(self) -> RolledDetector:
        pivot = self.detector.pivot[0], self.beam.axis_column
        return replace(self.detector, pivot=pivot, roll_deg=self.roll_deg)

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison.of(self.thumbnails.unrolled(self.unrolled), self.beam, self.side)

    @property
    def misfit(self) -> float:
        """That of the comparison, or infinity for a scanner that can't be."""
        try:
            return self.comparison.misfit
        except InputError:
            return np.inf

    def refined(self, allowed: Collection[Motion], *, only_if_told: bool = False) -> Self:
        """The pose of least misfit that is reached by its own motions, and others that tell.

        With `only_if_told`, it stays as it is unless one of the others does tell.
        """
        pose = best = self
        history: list[tuple[Floats, Floats]] = []
        for _ in range(_MOST_STEPS):
            slopes = _Slopes(pose)
            if fresh := [m for m in allowed if m not in pose.moves and slopes.is_telling(m)]:
                history = []
            motions: list[Motion] = [*pose.moves, *fresh]
            if not motions or (only_if_told and pose is self and not fresh):
                break
            motions += ["center"] * ("center" not in motions)
            step, pixels = slopes.step(motions)
            if not fresh and np.linalg.norm(step * pixels) < _SETTLED / (
                1 + 3 * bool(len(history) < 2)
            ):
                break
            sizes = [self.stated.views if motion == "shifts" else 1 for motion in motions]
            now = [pose.moves.get(m, np.zeros(n)) for m, n in zip(motions, sizes, strict=True)]
            history = [*history[-_STEPS_MIXED:], (np.concatenate(now) * pixels, step * pixels)]
            parts = np.split(_mixed(history) / pixels, np.cumsum(sizes)[:-1])
            pose = pose.moved(**dict(zip(motions, parts, strict=True)))
            if not np.isfinite(pose.misfit):
                break
            best = pose if pose.misfit <= best.misfit else best
        return best

    def pixels_moved(self, motion: Motion) -> float:
        """How far that motion has moved the edges in the views, in the scan's columns, rms."""
        moves = self.moves.get(motion, np.zeros(1))
        reach = _Slopes(self).pixels(motion) * self.comparison.thumbnails.columns.step
        return float(np.linalg.norm(moves * reach))


def _mixed(history: list[tuple[Floats, Floats]]) -> Floats:
    """The next place, from the earlier places and the steps that were asked for at each."""
    places, steps = np.array(history).swapaxes(0, 1)
    changes = np.diff(steps, axis=0).T
    shares = np.linalg.lstsq(changes, steps[-1], rcond=0.02)[0] if changes.size else np.zeros(0)
    return places[-1] + steps[-1] - shares @ np.diff(places + steps, axis=0)


@dataclass(frozen=True)
class _Slopes:
    """How the edges of a pose's predicted views change with each motion."""

    pose: Pose
    _made: dict[Motion, Views] = field(default_factory=dict)

    def is_telling(self, motion: Motion) -> bool:
        """Whether that motion alone would explain enough of the misfit to be worth following."""
        step, pixels = self.step([motion])
        change = self._of(motion) * (step[:, None, None] if motion == "shifts" else step)
        explained = (rms(change) / (rms(self.pose.comparison.residual) or 1)) ** 2
        least = _TELLING_SHIFTS if motion == "shifts" else _TELLING
        return explained > least and bool(np.linalg.norm(step * pixels) > _LEAST_MOVE)

    def step(self, motions: list[Motion]) -> tuple[Floats, Floats]:
        """The least-squares step of all those motions' numbers, and the `pixels` of each."""
        views, residual = self.pose.stated.views, self.pose.comparison.residual
        # Each motion is its slope times a factor for each view, which is `spread` @ its numbers.
        spreads = [self._free_shifts if m == "shifts" else np.ones((views, 1)) for m in motions]
        pairs = [
            (self._of(motion), spread) for motion, spread in zip(motions, spreads, strict=True)
        ]
        normal = np.block([[a.T * _dots(one, other) @ b for other, b in pairs] for one, a in pairs])
        pull = np.concatenate([spread.T @ _dots(slope, residual) for slope, spread in pairs])
        pixels = np.repeat([self.pixels(m) for m in motions], [s.shape[1] for s in spreads])
        scaled = np.linalg.lstsq(normal / np.outer(pixels, pixels), pull / pixels, rcond=1e-4)[0]
        return scaled / pixels, pixels

    def pixels(self, motion: Motion) -> float:
        """The coarse pixels, rms, by which a unit of one of that motion's numbers moves edges."""
        pixels = rms(self._of(motion)) / (rms(self._across) or 1)
        return pixels / (self.pose.stated.views**0.5 if motion == "shifts" else 1) or 1e-9

    def _of(self, motion: Motion) -> Views:
        if motion not in self._made:
            self._made[motion] = self._slope(motion).astype(np.float32)
        return self._made[motion]

    def _slope(self, motion: Motion) -> Views:
        pose, small = self.pose, self.pose.comparison.thumbnails
        own, beam = pose.unrolled.sampled(small.rows, small.columns), pose.comparison.scan.geometry
        if motion in ("shifts", "center"):
            return -self._across / small.columns.step
        if motion == "roll":
            up, aside = np.indices(own.shape) - np.reshape(own.pivot, (2, 1, 1))
            rise = aside / own.aspect * self._upward(self._edges) if beam.crosses_slices else 0
            return np.deg2rad(rise - up * own.aspect * self._across)
        if motion == "arc":
            turned = np.deg2rad(pose.turned_deg)[:, None, None]
            return -turned * np.gradient(self._depths, axis=2)
        if motion == "tilt":
            return -np.deg2rad(self._upward(self._depths)) / own.aspect
        turns = _turns_from_middle(beam.angles_deg)[:, None, None]
        return turns * self._upward(self._edges) / (own.aspect * beam.ray_spacing)

    @cached_property
    def _free_shifts(self) -> Floats:
        return without_swing(np.eye(self.pose.stated.views), self.pose.beam.angles_deg)

    @cached_property
    def _edges(self) -> Views:
        return self.pose.comparison.edges(self.pose.comparison.predicted)

    @cached_property
    def _across(self) -> Views:
        return np.gradient(self._edges, axis=2)

    @staticmethod
    def _upward(views: Views) -> Views:
        return np.gradient(views, axis=1) if views.shape[1] > 1 else 0 * views

    @cached_property
    def _depths(self) -> Views:
        """The edges, with matter weighed by how many columns it lies behind the axis."""
        scan = self.pose.comparison.scan
        grid, angles = scan.operator.setup.grid, np.deg2rad(scan.geometry.angles_deg)[:, None, None]
        by_x, by_y = (scan.operator.project(scan.volume * at) for at in (grid.x, grid.y[:, None]))
        depths = (by_y * np.cos(angles) - by_x * np.sin(angles)) / scan.geometry.ray_spacing
        return self.pose.comparison.edges(depths.astype(np.float32))


def without_swing(shifts: Floats, angles_deg: Floats) -> Floats:
    """Less their constant, sine and cosine parts, which only move the axis or the object."""
    angles = np.deg2rad(angles_deg)
    swing = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return shifts - swing @ np.linalg.lstsq(swing, shifts)[0]


def turned_deg(angles_deg: Floats) -> Floats:
    """How far the table has turned since the first view, even where the angles wrap round."""
    return np.unwrap(angles_deg, period=360) - angles_deg[0]


def _turns_from_middle(angles_deg: Floats) -> Floats:
    turned = turned_deg(angles_deg)
    return (turned - turned[-1] / 2) / 360


def _dots(one: Views, other: Views) -> Floats:
    return np.einsum("vrc,vrc->v", one, other, dtype=np.float64)
