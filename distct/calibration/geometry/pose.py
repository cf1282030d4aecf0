"""A scanner that may have moved from where it was said to be, and how well it fits the views."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from distct.caching import cached_property
from distct.calibration.coarse import SIDE
from distct.calibration.geometry.comparison import Comparison
from distct.calibration.thumbnails import Thumbnails
from distct.errors import InputError
from distct.geometry import CircularBeam, Floats
from distct.geometry.coverage import turned_deg, without_sinusoid
from distct.operators.thread_pool import ThreadPool
from distct.preprocess.roll import RolledDetector

# Their units: columns for each view; columns; degrees; degrees; a share of the arc;
# helical feed, in mm a turn; columns for each of its curves; rows for each of its curves.
Motion = Literal["shifts", "center", "roll", "tilt", "arc", "feed", "sideways", "vertical"]


@dataclass(frozen=True)
class Pose:
    """`pose[motion]` says how far that motion has gone.

    Attributes:
        thumbnails: The views, as they were recorded.
        stated: Their beam before any motion, in the scan's own pixels.
        detector: The scan's detector, with the roll found before.
        moves: The motions that are being followed. The shifts have a number for each view.
        is_reversed: Whether the table turned against the stated angles.
        side: As in `Comparison.of`.
        pool: The threads that make its coarse volume.
        curves: (view, curve) for each drift: the courses that it may take, each of rms 1.
    """

    thumbnails: Thumbnails
    stated: CircularBeam
    detector: RolledDetector
    moves: dict[Motion, Floats] = field(default_factory=dict)
    is_reversed: bool = False
    side: int = SIDE
    pool: ThreadPool = field(default_factory=ThreadPool)
    curves: dict[Motion, Floats] = field(default_factory=dict)

    def __getitem__(self, motion: Motion) -> float:
        return float(self.moves.get(motion, np.zeros(1))[0])

    def moved(self, motion: Motion, to: float | Floats) -> Self:
        """The same, with that motion set to this value."""
        return replace(self, moves={**self.moves, motion: np.atleast_1d(to)})

    def spread(self, motion: Motion) -> Floats:
        """(view, number): how far each of that motion's numbers moves each view."""
        if motion == "shifts":
            return without_sinusoid(np.eye(self.stated.views), self.beam.angles_deg)
        return self.curves.get(motion, np.ones((self.stated.views, 1)))

    def drift(self, motion: Motion) -> Floats:
        """The columns or rows by which that drift has moved each view."""
        if motion not in self.moves:
            return np.zeros(self.stated.views)
        return self.curves[motion] @ self.moves[motion]

    def with_comparison(self, comparison: Comparison) -> Self:
        """The same, but it takes that `comparison` as its own instead of making one."""
        vars(pose := replace(self))["comparison"] = comparison
        return pose

    @property
    def turned_deg(self) -> Floats:
        """How far the table has turned in each view, before the arc is stretched."""
        return turned_deg(self._angles_deg)

    @property
    def turns_from_middle(self) -> Floats:
        """The turns from half way through the scan to each view, as a helix counts them."""
        return (1 + self["arc"]) * (self.turned_deg - self.turned_deg[-1] / 2) / 360

    @property
    def _angles_deg(self) -> Floats:
        return -self.stated.angles_deg if self.is_reversed else self.stated.angles_deg

    @cached_property
    def beam(self) -> CircularBeam:
        stated = self.stated
        changes: dict[str, Any] = {
            "center": stated.axis_column + self["center"],
            "angles_deg": self._angles_deg + self["arc"] * self.turned_deg,
        }
        if self.moves.keys() & {"shifts", "sideways"}:
            found = self.moves.get("shifts", 0.0) + self.drift("sideways")
            changes["shifts"] = stated.axis_columns - stated.axis_column + found
        if self["tilt"]:
            changes["tilt_deg"] = self["tilt"]
        if self["feed"]:
            changes["heights"] = self["feed"] * self.turns_from_middle
        return replace(stated, **changes)

    @cached_property
    def rolled(self) -> RolledDetector:
        pivot = self.detector.pivot[0], self.stated.axis_column + self["center"]
        return replace(self.detector, pivot=pivot, roll_deg=self.detector.roll_deg + self["roll"])

    @cached_property
    def comparison(self) -> Comparison:
        small = self.thumbnails.levelled(self.drift("vertical")).unrolled(self.rolled)
        return Comparison.of(small, self.beam, self.pool, self.side)

    @cached_property
    def residual(self) -> float:
        """That of the comparison, or infinity for a scanner that can't be."""
        try:
            return self.comparison.residual
        except InputError:
            return np.inf
