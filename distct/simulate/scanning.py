"""Scan a phantom: its line integrals, their noise, and the true slices."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.geometry import Block, Floats, Grid, PanelBeam, Trajectory
from distct.operators.factory import standalone_operator
from distct.operators.packed import width_for
from distct.operators.setup import Setup
from distct.parameters import Parameterised, parameter
from distct.simulate import noise
from distct.simulate.physics import Stack
from distct.simulate.pictures import Picture
from distct.simulate.shapes import Shapes

Phantom = Shapes | Picture

SMALLER = "Choose a smaller size, or fewer views, columns or slices."
# Measured peaks: of a reading while its row is made, and of a point while its slice is drawn.
_BYTES_PER_READING, _BYTES_PER_POINT = 112, 24
_COPIES = 3  # of finished rows or slices, as they are stacked, scaled and stored
_SAMPLES = 4  # points along a pixel's side
_VIEWS_AT_ONCE = 16  # A stack's fine matrix is used only once, so it is built in pieces.


@dataclass(frozen=True, kw_only=True)
class Noise(Parameterised):
    """The kinds of noise to add to a simulated scan. By default there is none."""

    name: ClassVar[str] = "noise"
    rnl: float = parameter(0.0, "Gaussian, with |e| / |y| exactly this in each row.", at_least=0)
    sigma: float = parameter(0.0, "Gaussian, with this deviation.", at_least=0)
    photons: float | None = parameter(
        None, "Poisson, with this many in the open beam.", at_least=1, at_most=1e15
    )
    electronic_variance: float = parameter(10.0, "Of Gaussian noise on those counts.", at_least=0)
    seed: int = parameter(0, "Of the noise.", at_least=0, at_most=2**53)

    def added_to(self, lines: Stack, row: int) -> Stack:
        """One row's line integrals with noise, which is seeded by `row` and not by its slab."""
        rng = np.random.default_rng([self.seed, row])
        if self.photons is not None:
            lines = noise.counting(lines, self.photons, self.electronic_variance, rng)
        if self.sigma:
            lines = noise.gaussian(lines, self.sigma, rng)
        return noise.relative(lines, self.rnl, rng) if self.rnl else lines


@dataclass(frozen=True, kw_only=True)
class Rendering(Parameterised):
    """How a phantom becomes line integrals."""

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

    def __post_init__(self) -> None:
        depth = len(self.phantom.slices) if isinstance(self.phantom, Picture) else 1
        if depth not in (1, self.slices):
            raise InputError(f"The image has {depth:,} slices, so slices can't be {self.slices:,}.")

    def scanned_by(self, geometry: Trajectory) -> Self:
        """The same, on a grid that states its slices if they don't follow that beam's rows."""
        if geometry.slices_follow_rows(self.grid):
            return self
        return replace(self, grid=replace(self.grid, slices=self.slices))

    @property
    def _drawn_on(self) -> Grid:
        """The grid that is projected, where the data are not exact."""
        if self.rendering.data == "matrix":
            return self.grid
        if self.grid.size > (most := checks.MAX_GRID_SIZE // 2):
            raise InputError(f"Data from a grid twice as fine need a size of at most {most:,}.")
        return self.grid.resized(None, self.grid.pixel_size / 2)

    def truth_bytes(self, slices: int) -> int:
        """The most that `truth` takes for so many slices."""
        pixels = self.grid.size**2
        points = pixels if isinstance(self.phantom, Picture) else pixels * self._samples**2
        return points * _BYTES_PER_POINT + 4 * _COPIES * slices * pixels

    def scanning_bytes(self, geometry: Trajectory, rows: int) -> int:
        """The most that scanning so many rows takes. A scan past the limits is refused."""
        total = geometry.rows_for(self.slices)
        checks.require_scan_size(geometry.views, total, geometry.columns, SMALLER)
        readings = geometry.views * geometry.columns * (_BYTES_PER_READING + 4 * _COPIES * rows)
        if self.rendering.data == "exact" and isinstance(self.phantom, Shapes):
            return readings
        ends = range(rows), range(total - rows, total)
        slices = max(
            width_for(rows), *(len(geometry.slices_crossed(self._drawn_on, e)) for e in ends)
        )
        return readings + self.truth_bytes(0) + 4 * _COPIES * slices * self._drawn_on.size**2

    @property
    def _samples(self) -> int:
        return 1 if self.rendering.data == "matrix" else _SAMPLES

    def truth(self, geometry: Trajectory | None, slices: range) -> Stack:
        """The phantom's slices. A cone says where they lie."""
        return self._drawn(geometry, slices, self.grid, self._samples)

    def sinogram(self, geometry: Trajectory, model: str, rows: range) -> Stack:
        """The clean (view, row, column) sinogram of those rows."""
        if self.rendering.data == "exact" and isinstance(self.phantom, Shapes):
            if geometry.crosses_slices:
                chords = self.phantom.sinogram(PanelBeam.required(geometry), self.grid, rows)
            else:
                heights = self._heights(geometry, rows, self.grid)
                chords = np.stack([self.phantom.chords(geometry, self.grid, z) for z in heights], 1)
            return chords * np.float32(self.rendering.attenuation)
        fine = self._drawn_on
        block = Block(geometry.slices_crossed(fine, rows), rows)
        if self.rendering.data == "matrix":
            operator = standalone_operator(Setup(geometry, self.grid, model), block)
            return operator.project(self.truth(geometry, block.slices))
        volume = self._drawn(geometry, block.slices, fine, samples=2)
        step = geometry.views if geometry.crosses_slices else _VIEWS_AT_ONCE
        subsets = (geometry[k : k + step] for k in range(0, geometry.views, step))
        operators = (standalone_operator(Setup(subset, fine), block) for subset in subsets)
        return np.concatenate([operator.project(volume) for operator in operators])

    def _heights(self, geometry: Trajectory | None, slices: range, grid: Grid) -> Floats:
        if geometry and geometry.crosses_slices:
            return geometry.slice_heights(grid, slices)
        return (np.array(slices) - (self.slices - 1) / 2) * self.grid.pixel_size

    def _drawn(self, geometry: Trajectory | None, slices: range, grid: Grid, samples: int) -> Stack:
        if isinstance(self.phantom, Picture):
            finer = (grid.slices or 1) // (self.grid.slices or 1)
            drawn = [self.phantom.draw(grid, index // finer) for index in slices]
        else:
            drawn = [
                self.phantom.draw(grid, z, samples) for z in self._heights(geometry, slices, grid)
            ]
        return np.array(drawn) * np.float32(self.rendering.attenuation)


def with_noise(clean: Stack, rows: range, settings: Noise) -> Stack:
    """The (view, row, column) sinogram of those `rows`, with noise added."""
    if settings == Noise(seed=settings.seed):
        return clean
    return np.stack([settings.added_to(clean[:, k], row) for k, row in enumerate(rows)], axis=1)
