"""The system matrix for users: NumPy arrays in and out."""

import numpy as np
import psutil
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from distct import checks, kernels
from distct.caching import cached_property
from distct.errors import InputError
from distct.geometry import Block, Grid, Trajectory
from distct.operators.base import Operator
from distct.operators.factory import standalone_operator
from distct.operators.matrix import MatrixSpec
from distct.operators.setup import Setup


class Projector:
    """The matrix that takes a slice on `grid` to its sinogram, or a cone's volume to its views.

    It is stored on first use if it fits in memory; otherwise its weights are found on the fly.

    Args:
        geometry: The beam.
        grid: The pixels of a slice, and perhaps a cone's slices. By default, the geometry's own.
        model: What an entry of the matrix is: "line" for the ray's length in the pixel (Siddon's
            weights), "area" for the pixel's area inside the beam to the detector cell, or "strip"
            for that area over the beam's width. A panel that is not upright always gets Joseph's.
    """

    def __init__(self, geometry: Trajectory, grid: Grid | None = None, model: str = "line") -> None:
        grid = Trajectory.required(geometry).default_grid() if grid is None else grid
        self._geometry, self._setup = geometry, Setup(geometry, grid, model)

    @property
    def geometry(self) -> Trajectory:
        """The beam."""
        return self._geometry

    @property
    def grid(self) -> Grid:
        """The pixels of a slice."""
        return self._setup.grid

    @property
    def model(self) -> str:
        """The name of the weight model."""
        return self._setup.model

    def forward(self, volume: ArrayLike) -> NDArray[np.float32]:
        """Project `volume`: (y, x) to (view, column), or (z, y, x) to (view, row, column)."""
        array = self._checked("volume", volume, (self.grid.size,) * 2, stack_axis=0)
        sinogram = self._operator.project(array if array.ndim == 3 else array[None])
        return sinogram if array.ndim == 3 else sinogram[:, 0]

    def adjoint(self, sinogram: ArrayLike) -> NDArray[np.float32]:
        """Back-project `sinogram`, which has the axes that `forward` gives, by the transpose."""
        array = self._checked("sinogram", sinogram, self._setup.sinogram_shape, stack_axis=1)
        volume = self._operator.back_project(array if array.ndim == 3 else array[:, None])
        return volume if array.ndim == 3 else volume[0]

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix, with a row for each (view, column) and a column for each (y, x)."""
        if self.geometry.crosses_slices:
            raise InputError("A cone has no matrix for one slice. Use forward and adjoint instead.")
        spec = MatrixSpec(self._setup)
        if 8 * spec.expected_bytes() > psutil.virtual_memory().total:
            raise InputError("This matrix is too large to list. Use forward and adjoint instead.")
        entries = spec.entries()
        rays, pixels = np.empty((2, len(entries.pixel)), np.int64)
        kernels.tiled.list_coordinates(entries, rays, pixels)
        shape = (self.geometry.views * self.geometry.columns, self.grid.size**2)
        entry, following = np.nonzero(entries.weight.reshape(-1, 2))
        places = (rays[entry] + following, pixels[entry])
        return scipy.sparse.csr_array((entries.weight[entries.weight != 0], places), shape=shape)

    def __repr__(self) -> str:
        return f"Projector({self.geometry!r}, {self.grid!r}, model={self.model!r})"

    @cached_property
    def _operator(self) -> Operator:
        slices, rows = (range(count or 1) for count in self._counts)
        return standalone_operator(self._setup, Block(slices, rows))

    @property
    def _counts(self) -> tuple[int | None, int | None]:
        """How many slices a volume must have, and rows a sinogram. A stack may have any number."""
        geometry = self._setup.geometry
        return geometry.row_count and geometry.slice_axis(self.grid).number, geometry.row_count

    def _checked(
        self, name: str, values: ArrayLike, shape: tuple[int, int], stack_axis: int
    ) -> NDArray[np.generic]:
        array = checks.real_array(name, values)
        found = list(array.shape)
        slices = found.pop(stack_axis) if array.ndim == 3 else 1
        if tuple(found) != shape:
            stacked = [*map(str, shape[:stack_axis]), "slices", *map(str, shape[stack_axis:])]
            raise InputError(
                f"The {name} has shape {array.shape}; this projector takes {shape} "
                f"or ({', '.join(stacked)})."
            )
        if self._counts[stack_axis] not in (None, slices):
            count, rows = self._counts
            own = f"{rows} rows and {'as many' if count == rows else count} slices"
            raise InputError(f"This cone has {own}, not {slices}.")
        return array
