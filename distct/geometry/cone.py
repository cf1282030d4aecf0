"""The cone beam, and which slices and detector rows belong together in one."""

import math
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.geometry.circular import FanBeam
from distct.geometry.grid import Grid
from distct.geometry.trajectory import Block, Floats, Sampling, Vectors

# The slices at a block's ends are short of rays, and their error reaches about this far in.
_SETTLING_SLICES = 3
# Within this angle of the midplane, in radians, a row is as good as the sinogram of a fan.
_NEARLY_A_FAN = 0.02


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConeBeam(FanBeam):
    """A `FanBeam` whose source lights `rows` rows of a flat panel, on a circular orbit.

    Slice r lies where the ray to row r crosses the axis.

    Args:
        columns: How many columns the panel has. At angle t they grow along (cos t, sin t).
        angles_deg: The table's angle in each view, in degrees.
        pitch: The width of a column on the panel, in mm.
        center: The 0-based column that the axis projects to. None is the middle one.
        source_to_axis: The distance in mm from the focal spot to the axis of rotation.
        source_to_detector: The distance in mm from the focal spot to the panel.
        rows: How many rows the panel has. They grow along z.
        row_pitch: The height of a row in mm. None makes the pixels square.
        center_row: The 0-based row that is level with the source. None is the middle one.
    """

    beam: ClassVar[str] = "cone"
    crosses_slices: ClassVar[bool] = True
    rows: int
    row_pitch: float | None = None
    center_row: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("rows", checks.count("rows", self.rows, checks.MAX_DETECTOR_SIDE))
        if self.row_pitch is not None:
            self._set("row_pitch", checks.positive("row_pitch", self.row_pitch))
        if self.center_row is not None:
            self._set("center_row", checks.finite("center_row", self.center_row))

    @property
    def slice_count(self) -> int:
        return self.rows

    @property
    def midplane(self) -> FanBeam:
        return FanBeam(**{field.name: getattr(self, field.name) for field in fields(FanBeam)})

    @property
    def plane_row(self) -> float:
        """`center_row`, with the default filled in."""
        return (self.rows - 1) / 2 if self.center_row is None else self.center_row

    @property
    def slice_spacing(self) -> float:
        return self.ray_spacing * (self.row_pitch or self.pitch) / self.pitch

    def heights(self, slices: range) -> Floats:
        """The z of each slice, in mm."""
        return (np.array(slices) - self.plane_row) * self.slice_spacing

    def vectors(self) -> Vectors:
        sources, centers, column_steps, _ = super().vectors()
        row_steps = np.tile([0.0, 0.0, self.row_pitch or self.pitch], (self.views, 1))
        above = ((self.rows - 1) / 2 - self.plane_row) * row_steps
        return Vectors(sources, centers + above, column_steps, row_steps)

    def obliquity(self, rows: range) -> Floats:
        """(row, column): each ray's length over that of its shadow in the midplane."""
        source, center, column_step, row_step = (each[0] for each in self[0].vectors())
        columns = np.arange(self.columns)[:, None] - (self.columns - 1) / 2
        level = np.hypot(*(center - source + columns * column_step)[:, :2].T)
        rises = center[2] + (np.array(rows)[:, None] - (self.rows - 1) / 2) * row_step[2]
        return np.hypot(1, rises / level)

    def with_pitch(self, pitch: float) -> Self:
        row_pitch = self.row_pitch and self.row_pitch / self.pitch * pitch
        return replace(self, pitch=pitch, row_pitch=row_pitch)

    def with_columns(self, kept: Sampling) -> Self:
        """Wider columns leave the rows as high as they were."""
        row_pitch = self.row_pitch if kept.step == 1 else self.row_pitch or self.pitch
        return replace(super().with_columns(kept), row_pitch=row_pitch)

    def with_rows(self, kept: Sampling) -> Self:
        pitch = (self.row_pitch or self.pitch) * kept.step
        center = (self.plane_row - kept.first) / kept.step
        return replace(self, rows=kept.number, row_pitch=pitch, center_row=center)

    def fitted_to(self, rows: int, row_pitch: float | None) -> Self:
        if rows != self.rows:
            found = checks.counted(rows, "row")
            raise InputError(f"The sinogram has {found}, but the geometry has {self.rows}.")
        return self if row_pitch is None else replace(self, row_pitch=row_pitch)

    def z_axis(self, rows: int, row_pitch: float | None) -> tuple[float, float]:
        return super().z_axis(rows, self.row_pitch)[0], self.plane_row

    def central_rows(self, rows: int) -> range:
        reach = max(_NEARLY_A_FAN / (self.slice_spacing * self.inverse_source_distance), 2)
        middle = min(max(self.plane_row, 0), rows - 1)
        return range(max(round(middle - reach), 0), min(round(middle + reach) + 1, rows))

    def most_central(self, rows: NDArray[np.intp], count: int) -> NDArray[np.intp]:
        return np.sort(rows[abs(rows - self.plane_row).argsort(kind="stable")[:count]])

    def depths(self, grid: Grid) -> tuple[float, float]:
        """The least and the greatest distance of a voxel from the source, with the axis at 1."""
        reach = grid.width / math.sqrt(2) * self.inverse_source_distance
        return max(1 - reach, 0.05), 1 + reach

    def block(self, grid: Grid, slices: range, *, closed: bool) -> Block:
        if closed:
            slices = range(slices.start - _SETTLING_SLICES, slices.stop + _SETTLING_SLICES)
        seen = self.rows_reached(grid, slices)
        first = min(max(seen.start, 0), self.rows - 1)
        rows = range(first, max(min(seen.stop, self.rows), first + 1))
        if closed:
            crossed = self.slices_crossed(grid, rows)
            slices = range(min(crossed.start, slices.start), max(crossed.stop, slices.stop))
        return Block(slices, rows)

    def rows_reached(self, grid: Grid, slices: range) -> range:
        return self._scaled(slices, *(1 / depth for depth in self.depths(grid)))

    def slices_crossed(self, grid: Grid, rows: range) -> range:
        return self._scaled(rows, *self.depths(grid))

    def slices_seen_whole(self, grid: Grid, rows: range) -> range:
        """Those that project into `rows` from every side."""
        low, high = (
            [(k - self.plane_row) * d for d in self.depths(grid)] for k in (rows[0], rows[-1])
        )
        return range(
            math.ceil(self.plane_row + max(low)), math.floor(self.plane_row + min(high)) + 1
        )

    def _scaled(self, indices: range, *factors: float) -> range:
        """Where `indices` may lie once they are stretched about the midplane, plus a margin."""
        ends = [(k - self.plane_row) * f for k in (indices[0], indices[-1]) for f in factors]
        return range(
            math.floor(self.plane_row + min(ends)) - 1, math.ceil(self.plane_row + max(ends)) + 2
        )
