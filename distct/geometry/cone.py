"""The cone beam on a circle or a helix."""

import contextlib
import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from distct import checks
from distct.caching import cached_property
from distct.errors import InputError
from distct.geometry.circular import FanBeam
from distct.geometry.grid import Grid
from distct.geometry.panel import NEAREST_DEPTH, PanelBeam
from distct.geometry.trajectory import Trajectory
from distct.geometry.types import EVERY_VIEW, Floats, Sampling, Vectors
from distct.geometry.vector_cone import VectorCone

# Within this angle of the midplane, in radians, a row is as good as the sinogram of a fan.
_NEARLY_A_FAN = 0.02


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConeBeam(FanBeam, PanelBeam):
    """A `FanBeam` whose source lights `rows` rows of a flat panel. By default it is on a circle.

    Args:
        columns: How many columns the panel has. At angle t they grow along (cos t, sin t).
        angles_deg: The table's angle in each view, in degrees.
        pitch: The width of a column on the panel, in mm.
        center: The 0-based column that the axis projects to. None is the middle one.
        shifts: Columns that are added to `center`, one for each view.
        source_to_axis: The distance in mm from the focal spot to the axis of rotation.
        source_to_detector: The distance in mm from the focal spot to the panel.
        rows: How many rows the panel has. They grow along z.
        row_pitch: The height of a row in mm. None makes the pixels square.
        center_row: The 0-based row that is level with the source. None is the middle one.
        lift_per_turn: The helical feed: how far source and panel rise in 360 degrees, in mm. They
            are at z = 0 half way between the first and the last angle.
        heights: In place of that, their z in each view, in mm.
        tilt_deg: Lifts the source and lowers the panel, about the point on the axis between them.
        roll_deg: Turns the panel in its own plane about (`center`, `center_row`), so that its
            higher columns sink.
    """

    beam: ClassVar[str] = "cone"
    per_view: ClassVar[tuple[str, ...]] = (*FanBeam.per_view, "heights")
    rows: int
    row_pitch: float | None = None
    center_row: float | None = None
    lift_per_turn: float = 0.0
    heights: Floats | None = None
    tilt_deg: float = 0.0
    roll_deg: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("rows", checks.count("rows", self.rows, checks.MAX_DETECTOR_SIDE))
        if self.row_pitch is not None:
            self._set("row_pitch", checks.positive("row_pitch", self.row_pitch))
        if self.center_row is not None:
            self._set("center_row", checks.finite("center_row", self.center_row))
        for name in ("lift_per_turn", "tilt_deg", "roll_deg"):
            self._set(name, checks.finite(name, getattr(self, name)))
        self._freeze_per_view("heights")
        if abs(self.tilt_deg) >= 90:
            raise InputError(f"tilt_deg must be between -90 and 90, not {self.tilt_deg:g}.")
        if self.lift_per_turn and self.heights is not None:
            raise InputError("Give lift_per_turn or heights, not both.")
        steps = np.diff(self.angles_deg)
        if self.lift_per_turn and (steps > 0).any() and (steps < 0).any():
            raise InputError(
                "With lift_per_turn, the angles must keep rising or keep falling, past 360 degrees "
                "too. Count them on, or give each view's own height in heights."
            )

    @property
    def orbit(self) -> Self | None:  # type: ignore[override]
        return None if self.tilt_deg or self.roll_deg or self._source_heights.any() else self

    @property
    def midplane(self) -> FanBeam:
        return FanBeam(**{one.name: getattr(self, one.name) for one in fields(FanBeam)})

    @property
    def plane_row(self) -> float:
        """`center_row`, with the default filled in."""
        return (self.rows - 1) / 2 if self.center_row is None else self.center_row

    @property
    def row_spacing(self) -> float:
        return self.ray_spacing * (self.row_pitch or self.pitch) / self.pitch

    @property
    def elevation_deg(self) -> float:
        return abs(self.tilt_deg)

    @property
    def lists_heights(self) -> bool:
        return self.heights is not None

    @cached_property
    def _source_heights(self) -> Floats:
        if self.heights is not None:
            return self.heights
        return self.lift_per_turn * (self.angles_deg - self.angles_deg[[0, -1]].mean()) / 360

    @cached_property
    def axis_heights(self) -> Floats:
        return self._source_heights + ((self.rows - 1) / 2 - self.plane_row) * self.row_spacing

    def vectors(self) -> Vectors:
        return self._vectors

    @cached_property
    def _vectors(self) -> Vectors:
        turn = Rotation.from_euler("z", self.angles_deg[:, None].copy(), degrees=True)
        frame = turn * Rotation.from_euler("x", -self.tilt_deg, degrees=True)
        panel = frame * Rotation.from_euler("y", self.roll_deg, degrees=True)
        forward, across = frame.apply([0, 1, 0]), panel.apply([self.pitch, 0, 0])
        up = panel.apply([0, 0, self.row_pitch or self.pitch])
        sources = np.outer(self._source_heights, [0, 0, 1]) - self.source_to_axis * forward
        aside = ((self.columns - 1) / 2 - self.axis_columns[:, None]) * across
        above = ((self.rows - 1) / 2 - self.plane_row) * up
        return Vectors(
            sources, sources + self.source_to_detector * forward + aside + above, across, up
        )

    def to_vectors(self) -> VectorCone:
        """The same scanner as a `VectorCone`, whose views can then be moved one by one."""
        return VectorCone(columns=self.columns, rows=self.rows, **self.vectors()._asdict())

    def __getitem__(self, views: Any) -> Self:
        """The beam of some views, which keep their heights."""
        if self.lift_per_turn:
            return replace(self, lift_per_turn=0.0, heights=self._source_heights)[views]
        return super().__getitem__(views)

    def with_pitch(self, pitch: float) -> Self:
        row_pitch = self.row_pitch and self.row_pitch / self.pitch * pitch
        return replace(self, pitch=pitch, row_pitch=row_pitch)

    def with_row_pitch(self, row_pitch: float) -> Self:
        return replace(self, row_pitch=row_pitch)

    def with_columns(self, kept: Sampling) -> Self:
        """Wider columns leave the rows as high as they were."""
        row_pitch = self.row_pitch if kept.step == 1 else self.row_pitch or self.pitch
        return replace(super().with_columns(kept), row_pitch=row_pitch)

    def with_rows(self, kept: Sampling) -> Self:
        pitch = (self.row_pitch or self.pitch) * kept.step
        center = (self.plane_row - kept.first) / kept.step
        return replace(self, rows=kept.number, row_pitch=pitch, center_row=center)

    def z_axis(self, rows: int, row_pitch: float | None) -> tuple[float, float]:
        if self.orbit is None:
            return super().z_axis(rows, row_pitch)
        return Trajectory.z_axis(self, rows, self.row_pitch)[0], self.plane_row

    def central_rows(self, rows: int) -> range:
        if self.orbit is None:
            return range(rows)
        reach = max(_NEARLY_A_FAN / (self.row_spacing * self.inverse_source_distance), 2)
        middle = min(max(self.plane_row, 0), rows - 1)
        return range(max(round(middle - reach), 0), min(round(middle + reach) + 1, rows))

    def most_central(self, rows: NDArray[np.intp], count: int) -> NDArray[np.intp]:
        if self.orbit is None:
            return rows
        return np.sort(rows[abs(rows - self.plane_row).argsort(kind="stable")[:count]])

    def in_words(self) -> str:
        return PanelBeam.in_words(self) + self._shifts_in_words()

    def is_plain_on(self, grid: Grid) -> bool:
        return self.orbit is not None and self.slices_follow_rows(grid)

    # What follows holds on a plain circle, where slices and rows are stretched about the midplane.
    # The first release cut its slabs by these very ranges.

    def depths(self, grid: Grid) -> tuple[float, float]:
        """The least and the greatest distance of a voxel from the source, with the axis at 1."""
        reach = grid.width / math.sqrt(2) * self.inverse_source_distance
        return max(1 - reach, NEAREST_DEPTH), 1 + reach

    def _shadow_of(self, grid: Grid, slices: range) -> tuple[range, range]:
        if not self.is_plain_on(grid):
            return super()._shadow_of(grid, slices)
        seen = self.rows_reached(grid, slices)
        first = min(max(seen.start, 0), self.rows - 1)
        return range(first, max(min(seen.stop, self.rows), first + 1)), EVERY_VIEW

    def rows_reached(self, grid: Grid, slices: range) -> range:
        if not self.is_plain_on(grid):
            return super().rows_reached(grid, slices)
        return self._scaled(slices, *(1 / depth for depth in self.depths(grid)))

    def slices_crossed(self, grid: Grid, rows: range, views: range = EVERY_VIEW) -> range:
        if not self.is_plain_on(grid):
            return super().slices_crossed(grid, rows, views)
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


def simplified(geometry: Trajectory) -> Trajectory:
    """A `VectorCone` that is on a plain circle becomes that `ConeBeam`. All else stays as it is."""
    if not isinstance(geometry, VectorCone):
        return geometry
    first = geometry[0]
    lengths = np.linalg.norm([first.column_steps, first.row_steps, first.sources], axis=(1, 2))
    # The last digits are only rounding.
    pitch, row_pitch, to_axis, to_detector = (
        float(f"{length:.12g}") for length in (*lengths, lengths[2] * first.magnification)
    )
    columns, rows = geometry.camera_matrices[:, :2, 3].T.round(9)
    with contextlib.suppress(InputError):
        cone = ConeBeam(
            columns=geometry.columns,
            rows=geometry.rows,
            angles_deg=geometry.angles_deg.round(9) % 360,
            pitch=pitch,
            row_pitch=row_pitch,
            center=float(np.median(columns)),
            shifts=columns - np.median(columns) if np.ptp(columns) > 1e-6 else None,
            center_row=rows[0],
            source_to_axis=to_axis,
            source_to_detector=to_detector,
        )
        if np.allclose(cone.vectors(), geometry.vectors(), rtol=1e-9, atol=1e-6 * pitch):
            return cone
    return geometry
