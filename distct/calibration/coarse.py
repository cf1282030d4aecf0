"""A small copy of the whole scan, for findings that need a rough reconstruction."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.geometry import Block, Grid, Trajectory
from distct.kernels.constants import GROUP_LANES
from distct.methods.auto import Auto
from distct.methods.cross_validation import FOLDS, alpha_from_noise, initial_alpha
from distct.methods.problem import Problem
from distct.methods.solvers.primal_dual import Objective, StepSchedule, primal_dual
from distct.operators.base import Operator
from distct.operators.cache import memory_cache
from distct.operators.factory import make_operator
from distct.operators.packed import Packed, unpack_slices
from distct.operators.partition import Partition
from distct.operators.setup import Setup
from distct.operators.thread_pool import ThreadPool
from distct.penalties import ReweightedTV

# A coarse volume usually has the voxels of a cube of this side, so its work does not grow with the
# scan.
SIDE = 80
_OBJECTIVE = Objective(ReweightedTV(1.0), schedule=StepSchedule(4, 1.5, step_ratio=0.015))
_STEPS = 24  # Shapes are there by then, though not their finest detail.
_STEPS_IF_CUT = 64  # What lies past the detector fills in slowly.


def coarsening(size: float, slices: float, side: int = SIDE) -> int:
    """How many pixels to join, so that a grid of that shape has at most a cube of `side` voxels."""
    return next(k for k in itertools.count(1) if (size / k) ** 2 * max(slices / k, 1) <= side**3)


@dataclass(frozen=True)
class CoarseScan:
    """Some of the views and rows, in binned columns. `sinogram` is (view, row, column).

    `grid` is the one to reconstruct on, if not the geometry's own. `pool` has the threads.
    """

    geometry: Trajectory
    sinogram: NDArray[np.float32]
    grid: Grid | None = None
    pool: ThreadPool = field(default_factory=ThreadPool)

    @cached_property
    def operator(self) -> Operator:
        """It takes all the slices that the rays cross to the rows."""
        setup = Setup(self.geometry, self.grid or self.geometry.default_grid())
        rows = range(self.sinogram.shape[1])
        block = Block(self.geometry.slices_crossed(setup.grid, rows), rows)
        return self._operator_for(setup, block)

    @cached_property
    def volume(self) -> NDArray[np.float32]:
        """The rough volume of its own sinogram."""
        return self.reconstruct(self.sinogram)

    def predicted_for(self, geometry: Trajectory) -> NDArray[np.float32]:
        """What other views, on the same detector, would show of that volume."""
        setup = replace(self.operator.setup, geometry=geometry)
        return self._operator_for(setup, self.operator.block).project(self.volume)

    def reconstruct(self, sinogram: NDArray[np.float32]) -> NDArray[np.float32]:
        """A rough volume (z, y, x) from this scan's `sinogram`, or from a corrected one."""
        problem = Problem(self.operator, self.operator.pack_sinogram(sinogram)).without_air()
        plane = Problem.of(
            problem.setup.midplane, sinogram[:, _fullest_rows(sinogram)], memory_cache()
        )
        alpha = initial_alpha(plane)[0] * np.sqrt(problem.setup.curvature / plane.setup.curvature)
        steps = primal_dual(problem, _OBJECTIVE, np.full(problem.width, alpha))
        return self._unpacked(next(itertools.islice(steps, _STEPS, None)).image)

    def held_out_error(self) -> float | None:
        """|predicted - measured| / |measured| in views that a rough volume was not made from."""
        is_held = np.arange(self.geometry.views) % FOLDS == FOLDS // 2
        measured = float(np.linalg.norm(self.sinogram[is_held]))
        if self.geometry.views_per_voxel < FOLDS or not measured:
            return None
        weights = np.tile((~is_held).astype(np.float32)[:, None, None, None], GROUP_LANES)
        problem = Problem(self.operator, self.operator.pack_sinogram(self.sinogram), weights)
        alpha = alpha_from_noise(Auto.name, problem.setup, self.sinogram, None).alpha or 0.0
        steps = _STEPS_IF_CUT if problem.setup.is_past_detector else _STEPS
        image = Auto(alpha=alpha, iterations=steps).solve(problem).image
        residual = self.operator.project(self._unpacked(image)) - self.sinogram
        return float(np.linalg.norm(residual[is_held])) / measured

    def _operator_for(self, setup: Setup, block: Block) -> Operator:
        partition = Partition(setup.joins_slices, self.pool)
        return make_operator(setup, block, memory_cache(), partition)

    def _unpacked(self, image: Packed) -> NDArray[np.float32]:
        return unpack_slices(image, range(len(self.operator.block.slices)))


def _fullest_rows(sinogram: NDArray[np.float32]) -> list[int]:
    return [int(sinogram.sum(axis=(0, 2)).argmax())]
