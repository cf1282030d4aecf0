"""The system matrix for users: NumPy arrays in and out."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import psutil
from numpy.typing import ArrayLike, NDArray

from distct import checks, kernels
from distct.errors import InputError
from distct.geometry import Beam, Block, ConeBeam, Grid
from distct.operators import cone, slab
from distct.operators.matrix import Matrix, MatrixRecipe
from distct.operators.slab import Slab
from distct.operators.tables import Setup, build_afresh
from distct.operators.turns import FEW_SLICES, QuarterTurns

if TYPE_CHECKING:
    import scipy.sparse


class Projector:
    """The matrix that takes a slice on `grid` to its sinogram, or a cone's volume to its views.

    It is stored on first use if it fits in memory; otherwise its weights are found on the fly.
    `model` is "line" (the ray's length in the pixel), "area" (the pixel's area inside the
    beam to the detector cell) or "strip" (that area over the beam's width).
    """

    def __init__(self, geometry: Beam, grid: Grid | None = None, model: str = "line") -> None:
        if grid is None and isinstance(geometry, Beam):
            grid = geometry.default_grid()
        self._setup = Setup(geometry, grid, model)

    @property
    def geometry(self) -> Beam:
        return self._setup.geometry

    @property
    def grid(self) -> Grid:
        return self._setup.grid

    @property
    def model(self) -> str:
        return self._setup.model

    def forward(self, volume: ArrayLike) -> NDArray[np.float32]:
        """(y, x) to (view, column), or (z, y, x) to (view, row, column)."""
        array = _with_shape("volume", volume, self._image_shape, stack_axis=0)
        stack = array.reshape(-1, *self._image_shape)
        if isinstance(self.geometry, ConeBeam):
            sinogram = cone.project(self._setup, _block(self.geometry, len(stack)), stack)
        elif len(stack) in FEW_SLICES and self._turns:
            sinogram = np.ascontiguousarray(self._turns.forward(stack).swapaxes(0, 1))
        else:
            sinogram = project(self._matrix, stack)
        return sinogram if array.ndim == 3 else sinogram[:, 0]

    def adjoint(self, sinogram: ArrayLike) -> NDArray[np.float32]:
        """The exact transpose of `forward`."""
        array = _with_shape("sinogram", sinogram, self._sinogram_shape, stack_axis=1)
        stack = array.swapaxes(0, 1) if array.ndim == 3 else array[None]
        if isinstance(self.geometry, ConeBeam):
            matrix = cone.ConeMatrix(self._setup, block := _block(self.geometry, len(stack)))
            image = matrix.adjoint(cone.pack_rows(stack.swapaxes(0, 1)))
            volume = cone.unpack_slices(image, block.slices)
        elif len(stack) in FEW_SLICES and self._turns:
            volume = self._turns.adjoint(stack)
        else:
            volume = _slab_by_slab(self._matrix.adjoint, stack, self._image_shape)
        return volume if array.ndim == 3 else volume[0]

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """The matrix, with a row for each (view, column) and a column for each (y, x)."""
        import scipy.sparse

        if isinstance(self.geometry, ConeBeam):
            raise InputError("A cone has no matrix for one slice. Use forward and adjoint instead.")
        recipe = MatrixRecipe(self._setup)
        if 8 * recipe.expected_bytes() > psutil.virtual_memory().total:
            raise InputError("This matrix is too large to list. Use forward and adjoint instead.")
        entries = recipe.entries()
        rays, pixels = np.empty((2, len(entries.pixel)), np.int64)
        kernels.tiled.list_coordinates(entries, rays, pixels)
        shape = (self.geometry.views * self.geometry.columns, self.grid.size**2)
        entry, following = np.nonzero(entries.weight.reshape(-1, 2))
        places = (rays[entry] + following, pixels[entry])
        return scipy.sparse.csr_array((entries.weight[entries.weight != 0], places), shape=shape)

    def __repr__(self) -> str:
        return f"Projector({self.geometry!r}, {self.grid!r}, model={self.model!r})"

    @cached_property
    def _matrix(self) -> Matrix:
        fits = MatrixRecipe(self._setup).expected_bytes() < psutil.virtual_memory().available / 4
        return build_afresh(MatrixRecipe(replace(self._setup, stored=fits)))

    @cached_property
    def _turns(self) -> QuarterTurns | None:
        return QuarterTurns.of(self._matrix, self.geometry)

    @property
    def _image_shape(self) -> tuple[int, int]:
        return self.grid.size, self.grid.size

    @property
    def _sinogram_shape(self) -> tuple[int, int]:
        return self.geometry.views, self.geometry.columns


def project(matrix: Matrix, volume: NDArray[np.generic]) -> NDArray[np.float32]:
    """(z, y, x) to (view, row, column)."""
    by_row = _slab_by_slab(matrix.forward, volume, (len(matrix.all_views), matrix.table.columns))
    return np.ascontiguousarray(by_row.swapaxes(0, 1))


def _block(geometry: ConeBeam, slices: int) -> Block:
    if slices != geometry.rows:
        raise InputError(f"This cone has {geometry.rows} rows and as many slices, not {slices}.")
    return Block(range(slices), range(slices))


def _with_shape(
    name: str, values: ArrayLike, shape: tuple[int, int], stack_axis: int
) -> NDArray[np.generic]:
    array = checks.real_array(name, values)
    found = tuple(n for axis, n in enumerate(array.shape) if array.ndim != 3 or axis != stack_axis)
    if found != shape:
        stacked = [*map(str, shape[:stack_axis]), "slices", *map(str, shape[stack_axis:])]
        raise InputError(
            f"The {name} has shape {array.shape}; this projector takes {shape} "
            f"or ({', '.join(stacked)})."
        )
    return array


def _slab_by_slab(
    apply: Callable[[Slab], Slab], stack: NDArray[np.generic], shape: tuple[int, int]
) -> NDArray[np.float32]:
    results = np.empty((len(stack), *shape), np.float32)
    for start in range(0, len(stack), slab.WIDTHS[-1]):
        part = slice(start, start + slab.WIDTHS[-1])
        slab.unpack(apply(slab.pack(stack[part])), results[part])
    return results
