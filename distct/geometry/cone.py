"""The cone beam, and which slices and detector rows belong together in one."""

import math
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np

from distct import checks
from distct.geometry.beams import FanBeam, Floats
from distct.geometry.grid import Grid

# The slices at a block's ends are short of rays, and their error reaches about this far in.
_SETTLING_SLICES = 3


@dataclass(frozen=True)
class Block:
    """Slices that are computed together, and the detector rows that they are made from."""

    slices: range  # may go on past the volume's ends, where the rays do
    rows: range


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConeBeam(FanBeam):
    """A `FanBeam` whose source lights `rows` rows of a flat panel, on a circular orbit.

    `row_pitch` is in mm; None makes the pixels square. `center_row` is the 0-based row in the
    source's plane; None is the middle one. Slice r lies where the ray to row r crosses the axis.
    """

    beam: ClassVar[str] = "cone"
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
    def fan(self) -> FanBeam:
        """The rays in the source's plane."""
        return FanBeam(**{field.name: getattr(self, field.name) for field in fields(FanBeam)})

    @property
    def plane_row(self) -> float:
        """`center_row`, with the default filled in."""
        return (self.rows - 1) / 2 if self.center_row is None else self.center_row

    @property
    def slice_spacing(self) -> float:
        return self.ray_spacing * (self.row_pitch or self.pitch) / self.pitch

    def heights(self, slices: range) -> Floats:
        return (np.array(slices) - self.plane_row) * self.slice_spacing

    def obliquity(self, rows: range) -> Floats:
        """(row, column): each ray's length over that of its shadow in the source's plane."""
        return np.hypot(
            1, self.heights(rows)[:, None] * self.convergence * np.cos(self.fan_angles())
        )

    def with_pitch(self, pitch: float) -> Self:
        row_pitch = self.row_pitch and self.row_pitch / self.pitch * pitch
        return replace(self, pitch=pitch, row_pitch=row_pitch)

    def with_rows(self, first: float, step: float, rows: int) -> "ConeBeam":
        """The geometry of `rows` rows, `step` apart from row `first` on."""
        if (first, step, rows) == (0, 1, self.rows):
            return self
        pitch, center = (self.row_pitch or self.pitch) * step, (self.plane_row - first) / step
        return replace(self, rows=rows, row_pitch=pitch, center_row=center)

    def depths(self, grid: Grid) -> tuple[float, float]:
        """The least and the greatest distance of a voxel from the source, over the axis's."""
        reach = grid.width / math.sqrt(2) * self.convergence
        return max(1 - reach, 0.05), 1 + reach

    def block(self, grid: Grid, slices: range, *, closed: bool) -> Block:
        """The rows that `slices` project to. If `closed`, also all else that those rays cross."""
        near, far = self.depths(grid)
        if closed:
            slices = range(slices.start - _SETTLING_SLICES, slices.stop + _SETTLING_SLICES)
        seen = self._scaled(slices, 1 / far, 1 / near)
        first = min(max(seen.start, 0), self.rows - 1)
        rows = range(first, max(min(seen.stop, self.rows), first + 1))
        if closed:
            crossed = self.crossed(grid, rows)
            slices = range(min(crossed.start, slices.start), max(crossed.stop, slices.stop))
        return Block(slices, rows)

    def crossed(self, grid: Grid, rows: range) -> range:
        """The slices that the rays to `rows` pass through."""
        return self._scaled(rows, *self.depths(grid))

    def most_crossed(self, grid: Grid, rows: int) -> int:
        ends = (range(rows), range(self.rows - rows, self.rows))
        return max(len(self.crossed(grid, end)) for end in ends)

    def _scaled(self, indices: range, *factors: float) -> range:
        """Where they may lie once stretched about the source's plane, and their neighbours."""
        ends = [(k - self.plane_row) * f for k in (indices[0], indices[-1]) for f in factors]
        return range(
            math.floor(self.plane_row + min(ends)) - 1, math.ceil(self.plane_row + max(ends)) + 2
        )
