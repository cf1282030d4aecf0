"""Where the rays of each view run."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.geometry.grid import Grid

Floats = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Beam(ABC):
    """A value that compares, slices by view, and prints as the call that rebuilds it."""

    beam: ClassVar[str]
    columns: int

    def __post_init__(self) -> None:
        self._set("columns", checks.count("columns", self.columns, checks.MAX_DETECTOR_SIDE))

    if TYPE_CHECKING:

        @property
        def angles_deg(self) -> Floats:
            """A field of circular beams, and derived in others."""

    @property
    @abstractmethod
    def views(self) -> int:
        """How many views there are."""

    @property
    @abstractmethod
    def ray_spacing(self) -> float:
        """The distance between neighbouring rays at the axis: pitch / magnification."""

    @abstractmethod
    def cameras(self) -> Floats:
        """A 2 x 3 matrix for each view that takes (x, y, 1) to (column * depth, depth).

        The depth is 1 on the axis and 0 at the source. This one form serves every kernel:
        the ray to column u is the line (row 0 - u * row 1) . (x, y, 1) = 0.
        """

    @abstractmethod
    def with_pitch(self, pitch: float) -> Self:
        """The same scanner, with pixels of the same shape that are `pitch` mm wide."""

    def pixel_cameras(self, grid: Grid) -> Floats:
        """`cameras` for points given as (image column, image row, 1), from the grid's corner."""
        step, half = grid.pixel_size, grid.width / 2
        return self.cameras() @ np.array([[step, 0, -half], [0, -step, half], [0, 0, 1]])

    def shadow(self, grid: Grid) -> tuple[float, float]:
        """The lowest and the highest column that the grid projects to, in any view."""
        corners = grid.size * np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
        scaled, depth = (self.pixel_cameras(grid) @ np.vstack([corners, np.ones(4)])).swapaxes(0, 1)
        if depth.min() <= 0:
            raise InputError(
                f"A grid {grid.width:g} mm wide reaches the X-ray source. Make its size or its "
                "pixel size smaller, or check the distances and the pitch."
            )
        return float((scaled / depth).min()), float((scaled / depth).max())

    def most_crossed(self, grid: Grid, rows: int) -> int:
        """The most slices that the rays to so many neighbouring rows pass through."""
        return rows

    def default_grid(self) -> Grid:
        if self.columns > checks.MAX_GRID_SIZE:
            raise InputError(
                f"The detector has {self.columns:,} columns, and a grid at most "
                f"{checks.MAX_GRID_SIZE:,} pixels a side. Join columns with --bin (bin= in Python)."
            )
        return Grid(self.columns, self.ray_spacing)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments and `beam`, fit for JSON."""
        arguments = {name: np.asarray(value).tolist() for name, value in self._arguments().items()}
        return {"beam": self.beam, **arguments}

    def __getitem__(self, views: Any) -> Self:
        picked = np.atleast_1d(np.arange(self.views)[views])
        per_view = {k: v[picked] for k, v in self._arguments().items() if isinstance(v, np.ndarray)}
        return replace(self, **per_view)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Beam) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.beam, self.views, self.columns))

    def __repr__(self) -> str:
        arguments = (
            f"{name}={value!r}" for name, value in self.to_dict().items() if name != "beam"
        )
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CircularBeam(Beam):
    """A straight detector that turns about the axis."""

    angles_deg: Floats
    pitch: float = 1.0
    center: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        angles = np.atleast_1d(checks.frozen_array("angles_deg", self.angles_deg))
        if angles.ndim != 1:
            raise InputError(f"angles_deg must be one angle a view, not of shape {angles.shape}.")
        checks.count("The number of angles in angles_deg", len(angles), checks.MAX_VIEWS)
        self._set("angles_deg", angles)
        self._set("pitch", checks.positive("pitch", self.pitch))
        if self.center is not None:
            self._set("center", checks.finite("center", self.center))
        if not -0.5 <= self.axis_column <= self.columns - 0.5:
            raise InputError(
                f"center = {self.axis_column:g} is off the detector. Give the column that the "
                f"axis projects to, from 0 to {self.columns - 1}."
            )

    @property
    def views(self) -> int:
        return len(self.angles_deg)

    @property
    def axis_column(self) -> float:
        """`center`, with the default filled in."""
        return (self.columns - 1) / 2 if self.center is None else self.center

    @property
    @abstractmethod
    def convergence(self) -> float:
        """1 / the distance from the source to the axis."""

    def with_pitch(self, pitch: float) -> Self:
        return replace(self, pitch=pitch)

    def fan_angles(self, columns: Floats | None = None) -> Floats:
        """The angle in radians between each column's ray and the ray through the axis."""
        offsets = (np.arange(self.columns) if columns is None else columns) - self.axis_column
        return np.arctan(offsets * self.ray_spacing * self.convergence)

    def cameras(self) -> Floats:
        angles = np.deg2rad(self.angles_deg)
        cos, sin, ones = np.cos(angles), np.sin(angles), np.ones(self.views)
        across = np.stack([cos, sin, 0 * ones], axis=1) / self.ray_spacing
        depth = np.stack([-sin * self.convergence, cos * self.convergence, ones], axis=1)
        return np.stack([across + self.axis_column * depth, depth], axis=1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParallelBeam(CircularBeam):
    """Parallel rays. At angle t the columns grow along (cos t, sin t).

    `pitch` is the width of a column in mm. `center` is the 0-based column that the axis
    projects to; None is the middle one.
    """

    beam: ClassVar[str] = "parallel"

    @property
    def ray_spacing(self) -> float:
        return self.pitch

    @property
    def convergence(self) -> float:
        return 0.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FanBeam(CircularBeam):
    """Rays from a point at `source_to_axis` * (sin t, -cos t) to a flat detector.

    The columns, `pitch` and `center` are as in `ParallelBeam`. Distances are in mm.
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
    def convergence(self) -> float:
        return 1 / self.source_to_axis


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VectorBeam(Beam):
    """Fans placed freely. Each array holds one (x, y) in mm for each view.

    `sources` are the focal spots, `detector_centers` the middles of the detector, and
    `column_steps` lead from one column to the next.
    """

    beam: ClassVar[str] = "vector"
    VECTORS: ClassVar[tuple[str, ...]] = ("sources", "detector_centers", "column_steps")
    sources: Floats
    detector_centers: Floats
    column_steps: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.VECTORS:
            vectors = checks.frozen_array(name, getattr(self, name))
            self._set(name, vectors)
            if vectors.ndim != 2 or vectors.shape != (self.views, 2):
                raise InputError(
                    f"{name} has shape {vectors.shape}. {', '.join(self.VECTORS)} must each "
                    "have the shape (views, 2)."
                )
        checks.count("The number of sources", self.views, checks.MAX_VIEWS)
        to_detector, to_axis = self._depths()
        if len(blind := np.flatnonzero(to_detector * to_axis <= 0)):
            raise InputError(
                f"In view {blind[0]} the detector does not face the source across the axis. "
                "Check its source, detector centre and column step."
            )

    @property
    def views(self) -> int:
        return len(self.sources)

    @property
    def angles_deg(self) -> Floats:
        """The angle of the `FanBeam` whose source lies in the same direction."""
        return np.rad2deg(np.arctan2(self.sources[:, 0], -self.sources[:, 1])) % 360

    @property
    def ray_spacing(self) -> float:
        to_detector, to_axis = self._depths()
        return float(np.median(np.hypot(*self.column_steps.T) * to_axis / to_detector))

    def cameras(self) -> Floats:
        across = -self._cross_with(self.detector_centers - self.sources)
        depth = self._cross_with(self.column_steps)
        cameras = np.stack([across + (self.columns - 1) / 2 * depth, depth], axis=1)
        return cameras / depth[:, 2, None, None]

    def with_pitch(self, pitch: float) -> Self:
        own = np.median(np.hypot(*self.column_steps.T))
        return replace(self, column_steps=self.column_steps * pitch / own)

    def _cross_with(self, vectors: Floats) -> Floats:
        """The coefficients of (x, y, 1) in the cross product (point - source) x vector."""
        normals = vectors[:, ::-1] * [1, -1]
        return np.column_stack([normals, -(normals * self.sources).sum(axis=1)])

    def _depths(self) -> tuple[Floats, Floats]:
        """From the source to the detector and to the axis, square to the detector, to scale."""
        depth = self._cross_with(self.column_steps)
        return (depth[:, :2] * self.detector_centers).sum(axis=1) + depth[:, 2], depth[:, 2]
