"""Parallel and fan beams, whose straight detector turns about the axis."""

from dataclasses import dataclass
from typing import ClassVar

from distct import checks
from distct.errors import InputError
from distct.geometry.trajectory import CircularBeam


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
