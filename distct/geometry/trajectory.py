"""What every beam can say about its rays. Code outside this package asks only these questions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.geometry.grid import Grid
from distct.geometry.types import EVERY_VIEW, Block, Floats, Sampling, Vectors
from distct.geometry.value import BeamValue


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trajectory(BeamValue, ABC):
    """Where the rays of each view run.

    The defaults describe a stack, whose rays stay in their slice: row r shows slice r alone.

    Attributes:
        crosses_slices: Whether a ray passes through more than one slice.
    """

    crosses_slices: ClassVar[bool] = False

    @abstractmethod
    def vectors(self) -> Vectors:
        """The source, the detector's centre and its two steps in each view."""

    @abstractmethod
    def with_pitch(self, pitch: float) -> Self:
        """The same scanner, with pixels of the same shape that are `pitch` mm wide."""

    @abstractmethod
    def with_columns(self, kept: Sampling) -> Self:
        """The same scanner, cropped or binned to those columns."""

    def with_rows(self, kept: Sampling) -> Self:
        """The same scanner, cropped or binned to those rows."""
        return self

    if TYPE_CHECKING:

        @property
        def angles_deg(self) -> Floats:
            """The table's angle in each view. Some beams hold it, and others derive it."""

    @property
    def orbit(self) -> "CircularBeam | None":
        """This beam, if it turns on a circle. Analytic inverses and an axis exist only then."""
        return None

    @property
    def turntable(self) -> "CircularBeam | None":
        """This beam, if it has angles and a centre to set, even where it is tilted or rises."""
        return None

    def require_turntable(self) -> "CircularBeam":
        """The `turntable`, or an error for a beam that is placed by vectors."""
        if self.turntable is None:
            kind = type(self).__name__
            raise InputError(f"A {kind} has no centre to set. Move its detector_centers instead.")
        return self.turntable

    def require_orbit(self, needed_by: str) -> "CircularBeam":
        """The `orbit`, or an error that says who needed one."""
        if self.orbit is None:
            raise InputError(
                f"{needed_by} needs a parallel or fan beam, not a {type(self).__name__}. "
                "Choose an algebraic method, such as sbir with its own start."
            )
        return self.orbit

    def require_turning(self, needed_by: str) -> None:
        """Refuse a beam that filtered back projection can't serve."""
        self.require_orbit(needed_by)

    @property
    def ray_spacing(self) -> float:
        """The distance between neighbouring rays at the axis: pitch / magnification."""
        to_detector, to_axis = self._source_distances()
        pitches = np.hypot(*self.vectors().column_steps[:, :2].T)
        return float(np.median(pitches * to_axis / to_detector))

    @property
    def row_spacing(self) -> float:
        """The same between rows. A stack's scan may state another distance for its slices."""
        return self.ray_spacing

    @property
    def magnification(self) -> float:
        """A detector row's height over that of its slice."""
        return 1.0

    @property
    def length_unit(self) -> str:
        """Lengths are in mm, unless the beam was given none."""
        return "mm"

    def projections(self) -> Floats:
        """Each view's 2 x 3 projection matrix, which takes (x, y, 1) to (column * depth, depth).

        The depth is 1 on the axis and 0 at the source. The kernels see every beam in this form:
        the ray to column u is the line (row 0 - u * row 1) . (x, y, 1) = 0.
        """
        sources, centers, steps, _ = self.vectors()
        across, depth = -_cross_product(sources, centers - sources), _cross_product(sources, steps)
        matrices = np.stack([across + (self.columns - 1) / 2 * depth, depth], axis=1)
        return matrices / depth[:, 2, None, None]

    def ray_lines(self, columns: Floats) -> Floats:
        """(view, *columns.shape, 3): times (x, y, 1), it gives that point's distance from a ray."""
        across, depth = self.projections().swapaxes(0, 1).reshape(2, -1, *[1] * columns.ndim, 3)
        lines = across - columns[..., None] * depth
        return lines / np.hypot(lines[..., :1], lines[..., 1:2])

    def pixel_projections(self, grid: Grid) -> Floats:
        """`projections` for points given as (image column, image row, 1) from the grid's corner."""
        step, half = grid.pixel_size, grid.width / 2
        return self.projections() @ np.array([[step, 0, -half], [0, -step, half], [0, 0, 1]])

    def shadow(self, grid: Grid) -> tuple[float, float]:
        """The lowest and the highest column that the grid projects to, in any view."""
        corners = np.vstack([grid.size * np.array([[0, 1, 0, 1], [0, 0, 1, 1]]), np.ones(4)])
        scaled, depth = (self.pixel_projections(grid) @ corners).swapaxes(0, 1)
        if depth.min() <= 0:
            raise InputError(
                f"A grid {grid.width:g} mm wide reaches the X-ray source. Make its size or its "
                "pixel size smaller, or check the distances and the pitch."
            )
        return float((scaled / depth).min()), float((scaled / depth).max())

    @property
    def row_count(self) -> int | None:
        """How many rows a scan must have. A stack may have any number."""
        return None

    def rows_for(self, slices: int) -> int:
        """How many rows a scan of so many slices has."""
        return self.row_count or slices

    @property
    def travels(self) -> bool:
        """Whether source and detector move along z, so that a slice is seen by only some views."""
        return False

    @property
    def lists_heights(self) -> bool:
        """Whether it was given with each view's own height."""
        return False

    @property
    def is_laminography(self) -> bool:
        """Whether the rays cross the slices steeply."""
        return False

    @property
    def axis_heights(self) -> Floats:
        """The z on the axis that each view projects nearest to the middle of its detector."""
        return np.zeros(self.views)

    @property
    def views_per_voxel(self) -> float:
        """How many views usually see a voxel."""
        return self.views

    def slices_follow_rows(self, grid: Grid) -> bool:
        """Whether the volume has a slice for each row, where that row's rays pass the axis."""
        return True

    def slice_axis(self, grid: Grid) -> Sampling:
        """The z of the first slice, the distance between slices, and their number.

        A stack's scan says where its slices lie, and how many it has.
        """
        return Sampling(0.0, self.ray_spacing, grid.slices or 1)

    def slice_heights(self, grid: Grid, slices: range | None = None) -> Floats:
        """The z of those slices in mm, or of all that the volume has."""
        first, step, count = self.slice_axis(grid)
        return first + step * np.array(range(count) if slices is None else slices)

    def completed(self, grid: Grid) -> Grid:
        """`grid`, with the slices that the views see if it states none and they follow no rows."""
        return grid

    def require_clear_of(self, grid: Grid) -> None:
        """Refuse a grid that reaches the source."""
        self.shadow(grid)

    def in_words(self) -> str:
        """What kind of scan it is."""
        return f"A {self.beam} beam"

    @property
    def midplane(self) -> "Trajectory":
        """The beam of the rays that stay level with their source, or the fan most like it."""
        return self

    def fitted_to(self, rows: int, row_pitch: float | None) -> Self:
        """This beam for a sinogram of so many rows, each `row_pitch` mm high if that is given."""
        return self

    def z_axis(self, rows: int, row_pitch: float | None) -> tuple[float, float]:
        """The distance between the slices of such a sinogram, and its row at z = 0."""
        if row_pitch is None:
            return self.ray_spacing, (rows - 1) / 2
        return checks.positive("row_pitch", row_pitch) / self.magnification, (rows - 1) / 2

    def slices_crossed(self, grid: Grid, rows: range, views: range = EVERY_VIEW) -> range:
        """The slices that the rays to `rows` pass through, in those views."""
        return rows

    def rows_reached(self, grid: Grid, slices: range) -> range:
        """The rows that `slices` project to, on a detector that goes on for ever."""
        return slices

    def block(self, grid: Grid, slices: range, *, closed: bool, spare: int = 0) -> Block:
        """`slices` with the rows and views whose rays cross them.

        If `closed`, the block also takes in all the other slices that those rays cross. In a
        laminography those are the grid's slices, and `spare` more beyond each end.
        """
        return Block(slices, slices)

    def central_rows(self, rows: int) -> range:
        """Those of a detector's rows that can each be taken for a sinogram of `midplane`."""
        return range(rows)

    def most_central(self, rows: NDArray[np.intp], count: int) -> NDArray[np.intp]:
        """At least `count` of `rows`, such that none is further from the midplane than need be."""
        return rows

    def default_grid(self) -> Grid:
        """A pixel for each column, as wide as the rays are apart at the axis."""
        if self.columns > checks.MAX_GRID_SIZE:
            raise InputError(
                f"The detector has {self.columns:,} columns, and a grid at most "
                f"{checks.MAX_GRID_SIZE:,} pixels a side. Join columns with --bin (bin= in Python)."
            )
        return Grid(self.columns, self.ray_spacing)

    def _source_distances(self) -> tuple[Floats, Floats]:
        """To the detector and to the axis, square to the detector, and times the pitch."""
        sources, centers, steps, _ = self.vectors()
        depth = _cross_product(sources, steps)
        return (depth[:, :2] * centers[:, :2]).sum(axis=1) + depth[:, 2], depth[:, 2]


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


def _cross_product(sources: Floats, vectors: Floats) -> Floats:
    """The coefficients of (x, y, 1) in the z of the cross product (point - source) x vector."""
    normals = vectors[:, 1::-1] * [1, -1]
    return np.column_stack([normals, -(normals * sources[:, :2]).sum(axis=1)])
