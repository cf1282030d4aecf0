"""A scanner for a phantom, from the few numbers that a study or `distct simulate` gives."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from distct import checks
from distct.checks import MAX_DETECTOR_SIDE
from distct.errors import InputError
from distct.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, Trajectory
from distct.parameters import Parameterised, parameter
from distct.simulate.source_row import SOURCES, source_row

_OFF_CIRCLE = ("lift_per_turn", "tilt_deg", "roll_deg")
_HELIX_PITCH = 0.75  # the feed in one turn, over the panel's height at the axis


@dataclass(frozen=True, kw_only=True)
class Scanner(Parameterised):
    """A beam whose missing numbers are chosen to suit the grid."""

    name: ClassVar[str] = "geometry"
    beam: Literal["parallel", "fan", "cone", "source-row"] = parameter(
        "parallel", "source-row fires 11 sources at each angle."
    )
    views: int | None = parameter(
        None,
        "Spread evenly; none: 60 of a phantom, all of a real scan.",
        at_least=1,
        at_most=checks.MAX_VIEWS,
    )
    arc_deg: float | None = parameter(
        None, "none: a helix's length, 360 for a fan or a cone, else 180.", above=0
    )
    columns: int | None = parameter(
        None, "none: enough for the grid.", at_least=1, at_most=MAX_DETECTOR_SIDE
    )
    pitch: float = parameter(1.0, "A column's width in mm.", above=0)
    center: float | None = parameter(None, "The axis's column; none: the middle.")
    source_to_axis: float | None = parameter(None, "In mm; none: twice the grid's width.", above=0)
    source_to_detector: float | None = parameter(None, "In mm; none: twice that.", above=0)
    lift_per_turn: float = parameter(0.0, "A cone's rise in mm for each turn: a helix.", added=True)
    tilt_deg: float = parameter(
        0.0, "Lifts a cone's source. Over 10 is a laminography.", added=True
    )
    roll_deg: float = parameter(0.0, "Turns a cone's panel in its own plane.", added=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._off_circle and self.beam != "cone":
            raise InputError(
                f"{next(iter(self._off_circle))} is for a cone beam, not a {self.beam} one."
            )

    @property
    def _off_circle(self) -> dict[str, Any]:
        """The settings that take a cone off its upright circle, as far as they are used."""
        return {name: getattr(self, name) for name in _OFF_CIRCLE if getattr(self, name)}

    @property
    def scans_cubes(self) -> bool:
        """Whether a phantom gets as many slices as pixels along its side, unless told otherwise."""
        return self.beam == "cone"

    def around(self, grid: Grid, slices: int = 1, center_row: float | None = None) -> Trajectory:
        """The beam that sees all of `grid`. An upright circle gets a row for each of `slices`."""
        if center_row is not None and self.beam != "cone":
            raise InputError("--center-row is for --beam cone.")
        views = self.views or 60
        arc = self.arc_deg or (180 if self.beam in ("parallel", "source-row") else 360)
        if self.lift_per_turn and not self.arc_deg:
            arc = 360 * (slices * grid.pixel_size / abs(self.lift_per_turn) + 1)
        angles, radius = np.arange(views) * arc / views, grid.width / math.sqrt(2)
        common: dict[str, Any] = {"angles_deg": angles, "pitch": self.pitch, "center": self.center}
        if self.beam == "parallel":
            return ParallelBeam(**common, columns=self._columns_for(2 * radius))
        to_axis = self.source_to_axis or 2 * grid.width
        to_detector = self.source_to_detector or 2 * to_axis
        if to_axis <= radius:
            raise InputError(f"With source_to_axis = {to_axis:g}, the source is inside the grid.")
        shadow = 2 * to_detector * math.tan(math.asin(radius / to_axis))
        columns = self._columns_for(shadow)
        distances = {"source_to_axis": to_axis, "source_to_detector": to_detector}
        fan: dict[str, Any] = common | distances | {"columns": columns}
        if self.beam == "fan":
            return FanBeam(**fan)
        if self.beam == "cone":
            row_pitch = grid.pixel_size * to_detector / to_axis
            cone = ConeBeam(
                **fan, **self._off_circle, rows=slices, row_pitch=row_pitch, center_row=center_row
            )
            if self.lift_per_turn:
                return replace(
                    cone, rows=math.ceil(abs(self.lift_per_turn) / _HELIX_PITCH / grid.pixel_size)
                )
            if cone.is_laminography:
                tilt = math.radians(cone.elevation_deg)
                height = slices * math.cos(tilt) + 2 * radius / grid.pixel_size * math.sin(tilt)
                return replace(cone, rows=math.ceil(height * to_axis / (to_axis - radius)))
            return cone
        if views % SOURCES:
            raise InputError(f"views of a source-row must be a multiple of {SOURCES}, not {views}.")
        return source_row(angles[::SOURCES], columns, self.pitch, to_axis, to_detector)

    def _columns_for(self, shadow: float) -> int:
        if self.columns is None and shadow / self.pitch > MAX_DETECTOR_SIDE:
            raise InputError(
                f"The grid's shadow takes {shadow / self.pitch:,.0f} columns of {self.pitch:g} mm, "
                f"and the most is {MAX_DETECTOR_SIDE:,}. Choose a smaller size or a larger pitch."
            )
        return self.columns or math.ceil(shadow / self.pitch)
