"""Parallel and fan beams, whose straight detector turns about the axis."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.geometry.trajectory import Floats, Sampling, Trajectory, Vectors


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CircularBeam(Trajectory):
    """A straight detector that turns about the axis."""

    per_view: ClassVar[tuple[str, ...]] = ("angles_deg", "shifts")
    angles_deg: Floats
    pitch: float = 1.0
    center: float | None = None
    shifts: Floats | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        angles = np.atleast_1d(checks.frozen_array("angles_deg", self.angles_deg))
        if angles.ndim != 1:
            raise InputError(f"angles_deg must be one angle a view, not of shape {angles.shape}.")
        checks.count("The number of angles in angles_deg", len(angles), checks.MAX_VIEWS)
        self._set("angles_deg", angles)
        self._freeze_per_view("shifts")
        self._set("pitch", checks.positive("pitch", self.pitch))
        if self.center is not None:
            self._set("center", checks.finite("center", self.center))
        if not -0.5 <= self.axis_column <= self.columns - 0.5:
            raise InputError(
                f"center = {self.axis_column:g} is off the detector. Give the column that the "
                f"axis projects to, from 0 to {self.columns - 1}."
            )

    @property
    def orbit(self) -> Self:
        return self

    @property
    def turntable(self) -> Self:
        return self

    @property
    def magnification(self) -> float:
        return self.pitch / self.ray_spacing

    @property
    def axis_column(self) -> float:
        """`center`, with the default filled in."""
        return (self.columns - 1) / 2 if self.center is None else self.center

    @property
    def axis_columns(self) -> Floats:
        """The column that the axis projects to in each view."""
        return self.axis_column + (np.zeros(self.views) if self.shifts is None else self.shifts)

    def in_words(self) -> str:
        return f"A stack of {self.beam} beams on a circle{self._shifts_in_words()}"

    def _shifts_in_words(self) -> str:
        if self.shifts is None:
            return ""
        return f", with views shifted by up to {abs(self.shifts).max():.3g} columns"

    @property
    @abstractmethod
    def inverse_source_distance(self) -> float:
        """1 / the distance from the source to the axis, which is 0 for parallel rays."""

    def with_pitch(self, pitch: float) -> Self:
        return replace(self, pitch=pitch)

    def with_columns(self, kept: Sampling) -> Self:
        pitch, center = self.pitch * kept.step, (self.axis_column - kept.first) / kept.step
        shifts = None if self.shifts is None else self.shifts / kept.step
        return replace(self, columns=kept.number, pitch=pitch, center=center, shifts=shifts)

    def vectors(self) -> Vectors:
        angles, zeros = np.deg2rad(self.angles_deg), np.zeros(self.views)
        along = np.column_stack([np.cos(angles), np.sin(angles), zeros])
        to_source = np.column_stack([np.sin(angles), -np.cos(angles), zeros])
        sources, steps = to_source / (self.inverse_source_distance or 1), self.pitch * along
        aside = ((self.columns - 1) / 2 - self.axis_columns[:, None]) * steps
        return Vectors(sources, (1 - self.magnification) * sources + aside, steps, 0 * steps)

    def fan_angles(self, columns: Floats | None = None) -> Floats:
        """The angle in radians between each column's ray and the ray through the axis."""
        offsets = (np.arange(self.columns) if columns is None else columns) - self.axis_column
        return np.arctan(offsets * self.ray_spacing * self.inverse_source_distance)

    def projections(self) -> Floats:
        """The closed form, which also holds for parallel rays."""
        angles = np.deg2rad(self.angles_deg)
        cos, sin, ones = np.cos(angles), np.sin(angles), np.ones(self.views)
        across = np.stack([cos, sin, 0 * ones], axis=1) / self.ray_spacing
        nearness = self.inverse_source_distance
        depth = np.stack([-sin * nearness, cos * nearness, ones], axis=1)
        return np.stack([across + self.axis_columns[:, None] * depth, depth], axis=1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParallelBeam(CircularBeam):
    """Parallel rays. At angle t the columns grow along (cos t, sin t).

    Args:
        columns: How many columns the detector has.
        angles_deg: The table's angle in each view, in degrees.
        pitch: The width of a column in mm. With the default, lengths count pixels.
        center: The 0-based column that the axis projects to. None is the middle one.
        shifts: Columns that are added to `center`, one for each view.
    """

    beam: ClassVar[str] = "parallel"

    @property
    def ray_spacing(self) -> float:
        return self.pitch

    @property
    def inverse_source_distance(self) -> float:
        return 0.0

    @property
    def length_unit(self) -> str:
        return "pixel" if self.pitch == 1 else "mm"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FanBeam(CircularBeam):
    """Rays from a point at `source_to_axis` * (sin t, -cos t) to a flat detector.

    Args:
        columns: How many columns the detector has. At angle t they grow along (cos t, sin t).
        angles_deg: The table's angle in each view, in degrees.
        pitch: The width of a column on the detector, in mm.
        center: The 0-based column that the axis projects to. None is the middle one.
        shifts: Columns that are added to `center`, one for each view.
        source_to_axis: The distance in mm from the focal spot to the axis of rotation.
        source_to_detector: The distance in mm from the focal spot to the detector.
    """

    beam: ClassVar[str] = "fan"
    source_to_axis: float
    source_to_detector: float

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("source_to_axis", "source_to_detector"):
            self._set(name, checks.positive(name, getattr(self, name)))
        if self.source_to_detector < self.source_to_axis:
            raise InputError(
                f"source_to_detector ({self.source_to_detector:g}) is less than source_to_axis "
                f"({self.source_to_axis:g}). Both are measured from the source: are they swapped?"
            )

    @property
    def ray_spacing(self) -> float:
        return self.pitch * self.source_to_axis / self.source_to_detector

    @property
    def inverse_source_distance(self) -> float:
        return 1 / self.source_to_axis
