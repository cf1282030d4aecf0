"""Scan a phantom: its line integrals, their noise, and the true slices."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.geometry import Beam, Block, ConeBeam, Grid
from distct.methods.parameters import Parameterised, parameter
from distct.operators.cone import project
from distct.operators.projector import Projector
from distct.operators.slab import width_for
from distct.operators.tables import Setup
from distct.simulate import noise
from distct.simulate.pictures import Picture
from distct.simulate.shapes import Shapes

Phantom = Shapes | Picture
Stack = NDArray[np.float32]

SMALLER = "Choose a smaller size, or fewer views, columns or slices."
# Measured peaks: of a reading while its row is made, and of a point while its slice is drawn.
_BYTES_A_READING, _BYTES_A_POINT = 112, 24
_COPIES = 3  # of finished rows or slices, as they are stacked, scaled and stored
_SAMPLES = 4  # points along a pixel's side


@dataclass(frozen=True, kw_only=True)
class Noise(Parameterised):
    name: ClassVar[str] = "noise"
    rnl: float = parameter(0.0, "Gaussian, with |e| / |y| exactly this in each row.", at_least=0)
    sigma: float = parameter(0.0, "Gaussian, with this deviation.", at_least=0)
    photons: float | None = parameter(
        None, "Poisson, with this many in the open beam.", at_least=1, at_most=1e15
    )
    electronic_variance: float = parameter(10.0, "Of Gaussian noise on those counts.", at_least=0)
    seed: int = parameter(0, "Of the noise.", at_least=0, at_most=2**53)

    def added_to(self, lines: Stack, row: int) -> Stack:
        """Each row has its own random numbers, so the grouping of rows changes nothing."""
        rng = np.random.default_rng([self.seed, row])
        if self.photons is not None:
            lines = noise.counting(lines, self.photons, self.electronic_variance, rng)
        if self.sigma:
            lines = noise.gaussian(lines, self.sigma, rng)
        return noise.relative(lines, self.rnl, rng) if self.rnl else lines


@dataclass(frozen=True, kw_only=True)
class Rendering(Parameterised):
    name: ClassVar[str] = "a phantom"
    data: Literal["exact", "fine", "matrix"] = parameter(
        "exact", "From exact chords, a grid twice as fine, or the reconstruction's own matrix."
    )
    attenuation: float = parameter(1.0, "The mu that a phantom's value of 1 stands for.", above=0)


@dataclass(frozen=True)
class Specimen:
    """A phantom that fills a grid, cut into `slices` slices one pixel apart."""

    phantom: Phantom
    grid: Grid
    slices: int
    rendering: Rendering
    cone: ConeBeam | None = None  # It says where the slices lie.

    def __post_init__(self) -> None:
        depth = len(self.phantom.slices) if isinstance(self.phantom, Picture) else 1
        if depth not in (1, self.slices):
            raise InputError(f"The image has {depth:,} slices, so slices can't be {self.slices:,}.")

    @property
    def _drawn_on(self) -> Grid:
        """The grid that is projected, where the data are not exact."""
        if self.rendering.data == "matrix":
            return self.grid
        if self.grid.size > (most := checks.MAX_GRID_SIZE // 2):
            raise InputError(f"Data from a grid twice as fine need a size of at most {most:,}.")
        return Grid(2 * self.grid.size, self.grid.pixel_size / 2)

    def truth_bytes(self, slices: int) -> int:
        """The most that `truth` takes for so many slices."""
        pixels = self.grid.size**2
        points = pixels if isinstance(self.phantom, Picture) else pixels * self._samples**2
        return points * _BYTES_A_POINT + 4 * _COPIES * slices * pixels

    def scanning_bytes(self, geometry: Beam, rows: int) -> int:
        """The most that scanning so many rows takes. A scan past the limits is refused."""
        checks.readings(geometry.views, self.slices, geometry.columns, SMALLER)
        readings = geometry.views * geometry.columns * (_BYTES_A_READING + 4 * _COPIES * rows)
        if self.rendering.data == "exact" and isinstance(self.phantom, Shapes):
            return readings
        slices = max(geometry.most_crossed(self.grid, rows), width_for(rows))
        return readings + self.truth_bytes(0) + 4 * _COPIES * slices * self._drawn_on.size**2

    @property
    def _samples(self) -> int:
        return 1 if self.rendering.data == "matrix" else _SAMPLES

    def truth(self, rows: Iterable[int]) -> Stack:
        return self._drawn(rows, self.grid, self._samples)

    def scanner(self, geometry: Beam, model: str = "line") -> Callable[[range], Stack]:
        """What gives the clean (view, row, column) sinogram of any rows."""
        if isinstance(geometry, ConeBeam):
            return functools.partial(replace(self, cone=geometry)._cone_rows, geometry, model)
        if self.rendering.data == "matrix":
            projector = Projector(geometry, self.grid, model)
            return lambda rows: projector.forward(self.truth(rows))
        if self.rendering.data == "exact" and isinstance(self.phantom, Shapes):
            return functools.partial(self._chords, self.phantom, geometry)
        fine = self._drawn_on
        return lambda rows: _projected(geometry, fine, self._drawn(rows, fine, samples=2))

    def _cone_rows(self, geometry: ConeBeam, model: str, rows: range) -> Stack:
        if self.rendering.data == "exact" and isinstance(self.phantom, Shapes):
            chords = self.phantom.cone_chords(geometry, self.grid, rows)
            return chords * np.float32(self.rendering.attenuation)
        block = Block(geometry.crossed(self.grid, rows), rows)
        if self.rendering.data == "matrix":
            return project(Setup(geometry, self.grid, model), block, self.truth(block.slices))
        fine = self._drawn_on
        return project(Setup(geometry, fine), block, self._drawn(block.slices, fine, samples=2))

    def _height(self, row: int) -> float:
        if self.cone is not None:
            return (row - self.cone.plane_row) * self.cone.slice_spacing
        return (row - (self.slices - 1) / 2) * self.grid.pixel_size

    def _drawn(self, rows: Iterable[int], grid: Grid, samples: int) -> Stack:
        if isinstance(self.phantom, Picture):
            slices = [self.phantom.draw(grid, row) for row in rows]
        else:
            slices = [self.phantom.draw(grid, self._height(row), samples) for row in rows]
        return np.array(slices) * np.float32(self.rendering.attenuation)

    def _chords(self, shapes: Shapes, geometry: Beam, rows: range) -> Stack:
        lines = [shapes.chords(geometry, self.grid, self._height(row)) for row in rows]
        return np.stack(lines, axis=1) * np.float32(self.rendering.attenuation)


def _projected(geometry: Beam, grid: Grid, volume: Stack) -> Stack:
    """A few views at a time, since the matrix is used only once."""
    parts = (geometry[first : first + 16] for first in range(0, geometry.views, 16))
    return np.concatenate([Projector(part, grid).forward(volume) for part in parts])


def with_noise(clean: Stack, rows: range, model: Noise) -> Stack:
    if model == replace(Noise(), seed=model.seed):
        return clean
    return np.stack([model.added_to(clean[:, k], row) for k, row in enumerate(rows)], axis=1)
