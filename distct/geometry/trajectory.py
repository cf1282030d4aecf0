"""What every beam can say about its rays. Code outside this package asks only these questions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.geometry.grid import Grid
from distct.identity import BEAMS, Form, Text

if TYPE_CHECKING:
    from distct.geometry.circular import CircularBeam

Floats = NDArray[np.float64]

EVERY_VIEW = range(checks.MAX_VIEWS)


class Vectors(NamedTuple):
    """Where the scanner stands in each view. Each array is (view, 3): x, y and z in mm.

    Attributes:
        sources: The focal spots. Parallel rays have none, and give the way towards it instead.
        detector_centers: The middles of the detector.
        column_steps: From one column to the next.
        row_steps: From one row to the next. It is zero where each slice has its own source.
    """

    sources: Floats
    detector_centers: Floats
    column_steps: Floats
    row_steps: Floats


class Sampling(NamedTuple):
    """`number` of a detector's rows or columns, which lie `step` apart from `first` on."""

    first: float
    step: float
    number: int

    def offset_in(self, total: int) -> float:
        """How far their middle lies from that of all the `total` rows or columns."""
        return self.first + self.step * (self.number - 1) / 2 - (total - 1) / 2


@dataclass(frozen=True)
class Block:
    """Slices that are computed together, and the rows and views that they are made from.

    Where rays leave the volume through its top or bottom, the slices go on past it.
    """

    slices: range
    rows: range
    views: range = EVERY_VIEW


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trajectory(ABC):
    """Where the rays of each view run. It compares by value, and `[views]` selects views.

    The defaults describe a stack, whose rays stay in their slice: row r shows slice r alone.

    Attributes:
        beam: Its name in files and stores.
        per_view: The fields that hold an entry for each view, unless they are None.
        crosses_slices: Whether a ray passes through more than one slice.
        columns: How many columns the detector has.
    """

    beam: ClassVar[str]
    per_view: ClassVar[tuple[str, ...]]
    crosses_slices: ClassVar[bool] = False
    columns: int

    def __post_init__(self) -> None:
        self._set("columns", checks.count("columns", self.columns, checks.MAX_DETECTOR_SIDE))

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
    def views(self) -> int:
        """How many views there are."""
        return len(getattr(self, self.per_view[0]))

    @property
    def orbit(self) -> "CircularBeam | None":
        """This beam, if it turns on a circle. Analytic inverses and an axis exist only then."""
        return None

    @property
    def turntable(self) -> "CircularBeam | None":
        """This beam, if it has angles and a centre to set, even where it is tilted or rises."""
        return None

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

    @property
    def travels(self) -> bool:
        """Whether source and detector move along z, so that a slice is seen by only some views."""
        return False

    @property
    def is_laminography(self) -> bool:
        """Whether the rays cross the slices steeply."""
        return False

    @property
    def views_a_voxel(self) -> float:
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

    def block(self, grid: Grid, slices: range, *, closed: bool) -> Block:
        """`slices` with the rows and views whose rays cross them.

        If `closed`, the block also takes in all the other slices that those rays cross.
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

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments and `beam`, fit for JSON."""
        return {"beam": self.beam} | self._arguments

    @property
    def identity(self) -> Text:
        """What stands for the beam in a store's `input_digest`."""
        return self._form.text(self, **self._arguments)

    @property
    def _form(self) -> Form:
        return BEAMS.get(self.beam) or Form(self.beam)

    @property
    def _arguments(self) -> dict[str, Any]:
        return {key: np.asarray(value).tolist() for key, value in self._form.stored(self).items()}

    def __getitem__(self, views: Any) -> Self:
        """The beam of some views, which are picked as from a NumPy array."""
        picked = np.atleast_1d(np.arange(self.views)[views])
        tables = {name: getattr(self, name) for name in self.per_view}
        return replace(self, **{k: v[picked] for k, v in tables.items() if v is not None})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trajectory) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.beam, self.views, self.columns))

    def __repr__(self) -> str:
        arguments = (f"{k}={value!r}" for k, value in self._arguments.items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _source_distances(self) -> tuple[Floats, Floats]:
        """To the detector and to the axis, square to the detector, and times the pitch."""
        sources, centers, steps, _ = self.vectors()
        depth = _cross_product(sources, steps)
        return (depth[:, :2] * centers[:, :2]).sum(axis=1) + depth[:, 2], depth[:, 2]

    def _freeze_vectors(self, length: int) -> None:
        """Check and copy the fields `per_view`, which each hold a vector for each view."""
        for name in self.per_view:
            self._set(name, vectors := checks.frozen_array(name, getattr(self, name)))
            if vectors.ndim != 2 or vectors.shape != (self.views, length):
                raise InputError(
                    f"{name} has shape {vectors.shape}. {', '.join(self.per_view)} must each "
                    f"have the shape (views, {length}), with as many views."
                )
        checks.count("The number of sources", self.views, checks.MAX_VIEWS)

    def _freeze_per_view(self, name: str) -> None:
        """Check and copy a field that holds a number for each view, if it is given."""
        if getattr(self, name) is not None:
            self._set(name, values := checks.frozen_array(name, getattr(self, name)))
            if values.shape != (self.views,):
                raise InputError(
                    f"{name} must be one number for each of the {self.views} views, but it has "
                    + (f"{len(values)}." if values.ndim == 1 else f"the shape {values.shape}.")
                )

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


def require_trajectory(geometry: object) -> Trajectory:
    if not isinstance(geometry, Trajectory):
        raise InputError(f"geometry must be a beam such as FanBeam, not {geometry!r}.")
    return geometry


def _cross_product(sources: Floats, vectors: Floats) -> Floats:
    """The coefficients of (x, y, 1) in the z of the cross product (point - source) x vector."""
    normals = vectors[:, 1::-1] * [1, -1]
    return np.column_stack([normals, -(normals * sources[:, :2]).sum(axis=1)])
