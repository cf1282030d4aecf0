"""What holds for any point source and flat panel, wherever they stand in each view."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from distct import checks
from distct.caching import cached_property
from distct.errors import InputError
from distct.geometry.grid import Grid
from distct.geometry.trajectory import Trajectory
from distct.geometry.types import EVERY_VIEW, Block, Floats, Sampling

# The slices at a block's ends are short of rays, and their error reaches about this far in.
_SETTLING_SLICES = 3
STEEPEST_CIRCLE_DEG = 10  # A scan that is tilted further is a laminography.
_UPRIGHT_ROLL_DEG = 30  # A panel that is rolled further has no rows that stand for slices.
# A scanner travels if it rises by more than the lesser of so many rows and this share of them all.
_WOBBLE_ROWS, _WOBBLE_SHARE = 8, 0.15
_THINNEST_BOARD = 1 / 8  # of the grid's width, in a laminography's default grid
NEAREST_DEPTH = 0.05  # Any nearer to the source's own plane, a point may project to anywhere.
_STEEP_RUN_OVER_RISE = 0.3  # A ray with less run than this for each mm of rise is steep.
_STEEPEST_SLOPE = 1.0  # No more slices are added for a stray ray that climbs faster.


class PanelBeam(Trajectory):
    """A cone of any kind. Everything here follows from its `vectors`."""

    described_as: ClassVar[str] = "a cone beam"
    crosses_slices: ClassVar[bool] = True

    if TYPE_CHECKING:

        @property
        def rows(self) -> int:
            """How many rows the panel has."""

    @property
    def row_count(self) -> int:
        return self.rows

    @cached_property
    def pixel_frames(self) -> Floats:
        """(view, 3, 3): takes (column, row, 1) to the vector from the source to that pixel."""
        sources, centers, across, up = self.vectors()
        first = centers - sources - (self.columns - 1) / 2 * across - (self.rows - 1) / 2 * up
        return np.stack([across, up, first], axis=2)

    @cached_property
    def axis_heights(self) -> Floats:
        sources, centers, across, up = self.vectors()
        inverse = np.linalg.inv(np.stack([across, up, rays := centers - sources], axis=2))
        # In homogeneous coordinates on the panel, the axis is the line start + z * step.
        start, step = -(inverse @ sources[..., None])[..., 0], inverse[..., 2]
        a, b, c = np.cross(start, step).T
        nearest = np.column_stack([-a * c, -b * c, a * a + b * b])
        start, step = np.cross(start, nearest), np.cross(step, nearest)
        heights = -(start * step).sum(axis=1) / (step * step).sum(axis=1).clip(1e-300)
        # A steep ray is near the axis all along.
        return np.where(
            np.hypot(*rays[:, :2].T) > _STEEP_RUN_OVER_RISE * abs(rays[:, 2]), heights, 0
        )

    @cached_property
    def _inverse_magnifications(self) -> Floats:
        """The axis's distance from the source over the panel's, measured square to the panel."""
        to_axis = np.outer(self.axis_heights, [0, 0, 1]) - self.vectors().sources
        return np.einsum("vk,vk->v", np.linalg.inv(self.pixel_frames)[:, 2], to_axis)

    @cached_property
    def camera_matrices(self) -> Floats:
        """(view, 3, 4): takes (x, y, z, 1) to (column, row, 1) times the depth, 1 at the axis."""
        inverse = np.linalg.inv(self.pixel_frames) / self._inverse_magnifications[:, None, None]
        return np.concatenate([inverse, -inverse @ self.vectors().sources[..., None]], axis=2)

    @cached_property
    def pixel_spacings(self) -> Floats:
        """(view, 2): the width of a column and the height of a row, at the axis."""
        return (
            np.linalg.norm(self.pixel_frames[..., :2], axis=1)
            * self._inverse_magnifications[:, None]
        )

    @property
    def ray_spacing(self) -> float:
        return float(np.median(self.pixel_spacings[:, 0]))

    @property
    def row_spacing(self) -> float:
        """The distance between neighbouring rows' rays, at the axis."""
        return float(np.median(self.pixel_spacings[:, 1]))

    @property
    def magnification(self) -> float:
        return float(1 / np.median(self._inverse_magnifications))

    @cached_property
    def elevation_deg(self) -> float:
        """How steeply the source usually looks down or up at the object."""
        sources, centers, _, _ = self.vectors()
        x, y, z = (centers - sources).T
        return float(np.rad2deg(np.median(np.arctan2(abs(z), np.hypot(x, y)))))

    @cached_property
    def panel_roll_deg(self) -> float:
        """How far the panel is usually turned in its own plane. 180 is upside down."""
        _, _, across, up = self.vectors()
        rises = (steps[:, 2] / np.linalg.norm(steps, axis=1) for steps in (across, up))
        return float(np.rad2deg(np.median(abs(np.arctan2(*rises)))))

    @property
    def is_laminography(self) -> bool:
        return self.elevation_deg > STEEPEST_CIRCLE_DEG

    @cached_property
    def travels(self) -> bool:
        wobble = min(_WOBBLE_ROWS, _WOBBLE_SHARE * self.rows) * self.row_spacing
        return bool(np.ptp(self.axis_heights) > wobble)

    @cached_property
    def views_per_voxel(self) -> float:
        if not self.travels:
            return self.views
        heights, reach = np.sort(self.axis_heights), self.rows * self.row_spacing / 2
        below, above = heights.searchsorted([heights - reach, heights + reach])
        return float(np.median(above - below))

    @property
    def _is_circle(self) -> bool:
        return not (self.travels or self.is_laminography or self.panel_roll_deg > _UPRIGHT_ROLL_DEG)

    @cached_property
    def _slices_of_rows(self) -> Sampling:
        """Slice r lies where the ray to row r passes the axis."""
        spacing, middle = self.row_spacing, float(np.median(self.axis_heights))
        return Sampling(middle - (self.rows - 1) / 2 * spacing, spacing, self.rows)

    def is_plain_on(self, grid: Grid) -> bool:
        """Whether it is an upright cone on a circle, with a slice for each row."""
        return False

    def slices_follow_rows(self, grid: Grid) -> bool:
        return self._is_circle and np.allclose(
            self.slice_axis(grid), self._slices_of_rows, rtol=1e-9, atol=1e-9 * grid.pixel_size
        )

    def slice_axis(self, grid: Grid) -> Sampling:
        """The z of the first slice, the distance between slices, and their number."""
        if grid.slices is None and self._is_circle:
            return self._slices_of_rows
        count = grid.slices or self._slices_seen(grid)
        return Sampling(-(count - 1) / 2 * grid.voxel_height, grid.voxel_height, count)

    def _slices_seen(self, grid: Grid) -> int:
        """In a laminography, those that every view sees across the panel's width."""
        width, height = self.columns * self.ray_spacing, self.rows * self.row_spacing
        tilt, turn = np.deg2rad([min(self.elevation_deg, 80), self.panel_roll_deg])
        if np.sin(turn) > abs(np.cos(turn)):  # The panel lies on its side.
            width, height = height, width
        if self.is_laminography:
            height = max((height - width * np.sin(tilt)) / np.cos(tilt), _THINNEST_BOARD * width)
        return max(round((height + 2 * abs(self.axis_heights).max()) / grid.pixel_size), 1)

    def completed(self, grid: Grid) -> Grid:
        if grid.slices is not None or self._is_circle:
            return grid
        return replace(grid, slices=self._slices_seen(grid))

    def default_grid(self) -> Grid:
        return self.completed(super().default_grid())

    def fitted_to(self, rows: int, row_pitch: float | None) -> Self:
        if rows != self.rows:
            found = checks.counted(rows, "row")
            raise InputError(f"The sinogram has {found}, but the geometry has {self.rows}.")
        return self if row_pitch is None else self.with_row_pitch(row_pitch)

    @abstractmethod
    def with_row_pitch(self, row_pitch: float) -> Self:
        """The same scanner, with rows that are so many mm high."""

    def z_axis(self, rows: int, row_pitch: float | None) -> tuple[float, float]:
        first, spacing, _ = self._slices_of_rows
        return spacing, -first / spacing

    def require_clear_of(self, grid: Grid) -> None:
        first, step, count = self.slice_axis(grid)
        sources, top = self.vectors().sources, first + step * (count - 0.5)
        is_inside = (abs(sources[:, :2]) <= grid.width / 2).all(axis=1)
        is_inside &= (sources[:, 2] >= first - step / 2) & (sources[:, 2] <= top)
        if is_inside.any():
            raise InputError(
                f"In view {is_inside.argmax()} the X-ray source is inside the grid, which is "
                f"{grid.width:g} mm wide and {count * step:g} mm high. Make the grid smaller, or "
                "check the distances and the pitch."
            )
        if not self.is_laminography:
            self.midplane.shadow(grid)

    def require_turning(self, needed_by: str) -> None:
        x, y, _ = self.vectors().sources.T
        radii, roll = np.hypot(x, y), min(self.panel_roll_deg, 180 - self.panel_roll_deg)
        if roll > _UPRIGHT_ROLL_DEG or radii.min() <= radii.max() / 2:
            raise InputError(
                f"{needed_by} needs a source that circles the axis, and a panel whose rows run "
                "across that axis. Choose an iterative method, such as auto."
            )

    def block(self, grid: Grid, slices: range, *, closed: bool, spare: int = 0) -> Block:
        if closed and self.is_laminography:  # The object is taken to be a flat board.
            slices = range(-spare, self.slice_axis(grid).number + spare)
        adds_slices = closed and not self.is_laminography
        if adds_slices:
            slices = range(slices.start - _SETTLING_SLICES, slices.stop + _SETTLING_SLICES)
        rows, views = self._shadow_of(grid, slices)
        if adds_slices:
            crossed = self.slices_crossed(grid, rows, views)
            slices = range(min(crossed.start, slices.start), max(crossed.stop, slices.stop))
        return Block(slices, rows, views)

    def _shadow_of(self, grid: Grid, slices: range) -> tuple[range, range]:
        """The rows and the run of views that those slices reach, and at least one of each."""
        low, high = self._rows_by_view(grid, slices)
        is_seen = (high >= 0) & (low <= self.rows - 1)
        if not is_seen.any():
            is_seen[np.minimum(abs(high), abs(low - self.rows)).argmin()] = True
        seen = np.flatnonzero(is_seen)
        first = min(max(math.floor(low[seen].min()), 0), self.rows - 1)
        rows = range(first, max(min(math.ceil(high[seen].max()) + 1, self.rows), first + 1))
        return rows, range(seen[0], seen[-1] + 1) if self.travels else EVERY_VIEW

    def rows_reached(self, grid: Grid, slices: range) -> range:
        low, high = self._rows_by_view(grid, slices)
        return range(math.floor(low.min()), math.ceil(high.max()) + 1)

    def _rows_by_view(self, grid: Grid, slices: range) -> tuple[Floats, Floats]:
        """The lowest and the highest row of the slices' shadow, with room for interpolation."""
        sides = np.array([-1, 1]) * (grid.width + grid.pixel_size) / 2
        ends = self.slice_heights(grid, range(slices.start - 1, slices.stop + 1))[[0, -1]]
        corners = np.array(list(itertools.product(sides, sides, ends, [1]))).T
        scaled, depth = (self.camera_matrices[:, 1:] @ corners).swapaxes(0, 1)
        rows, is_unbounded = scaled / depth.clip(NEAREST_DEPTH), depth.min(1) < NEAREST_DEPTH
        low, high = rows.min(axis=1) - 1, rows.max(axis=1) + 1
        return np.where(is_unbounded, -1, low), np.where(is_unbounded, self.rows, high)

    def slices_crossed(self, grid: Grid, rows: range, views: range = EVERY_VIEW) -> range:
        first, step, count = self.slice_axis(grid)
        if self.is_laminography:
            return range(count)
        picked, columns = slice(views.start, views.stop), np.linspace(0, self.columns - 1, 9)
        pixels = np.array(list(itertools.product(columns, (rows[0], rows[-1]), [1]))).T
        x, y, z = (self.pixel_frames[picked] @ pixels).swapaxes(0, 1)
        slopes = (z / np.hypot(x, y).clip(1e-30)).clip(-_STEEPEST_SLOPE, _STEEPEST_SLOPE)
        sources, reach = self.vectors().sources[picked, :, None], grid.width / math.sqrt(2)
        away = np.hypot(sources[:, 0], sources[:, 1])
        ends = np.array([sources[:, 2] + slopes * (away + side) for side in (-reach, reach)])
        low, high = (np.array([ends.min(), ends.max()]) - first) / step
        return range(math.floor(low) - 1, math.ceil(high) + 2)

    def obliquity(self, rows: range) -> Floats:
        """(row, column): a ray's length over that of its shadow on a level plane, in view 0."""
        x, y, z = self.rays_to(rows, range(self.columns), 0)
        return np.hypot(1, z / np.hypot(x, y))

    def rays_to(self, rows: Sequence[int], columns: Sequence[int], views: int | slice) -> Floats:
        """(3, row, column) for each view: the vectors from the source to those pixels."""
        across, up, first = np.moveaxis(self.pixel_frames[views], -1, 0)[..., None, None]
        return first + across * np.array(columns) + up * np.array(rows)[:, None]

    def in_words(self) -> str:
        heights, ways = self.axis_heights, []
        if self.travels:
            steps = np.flatnonzero(abs(np.diff(np.sort(heights))) > self.row_spacing / 100)
            turns = abs(np.diff(np.unwrap(self.angles_deg, period=360))).sum() / 360
            kind = f"a helix of {turns:.3g} turns"
            if len(steps) < self.views / 4:
                kind = f"{len(steps) + 1} stacked circles"
            ways.append(f"on {kind}, from z = {heights.min():.4g} to {heights.max():.4g} mm")
        if self.is_laminography:
            ways.append(f"in a laminography, {self.elevation_deg:.3g}° out of the slices' plane")
        ways = ways or ["on a circle"]
        if 0.005 < self.elevation_deg <= STEEPEST_CIRCLE_DEG:
            ways.append(f"tilted by {self.elevation_deg:.3g}°")
        if self.panel_roll_deg > 0.005:
            ways.append(f"with the panel rolled by {self.panel_roll_deg:.3g}°")
        return f"A cone beam {', '.join(ways)}"
