"""A small copy of the whole scan, for findings that need a rough reconstruction."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.caching import cached_property
from distct.geometry import Block, Sampling, Trajectory
from distct.io.row_reader import RowReader
from distct.kernels import GROUP_LANES
from distct.methods.cross_validation import rule_of_thumb
from distct.methods.primal_dual import Objective, Pace, primal_dual
from distct.methods.problem import Problem
from distct.operators.base import Operator
from distct.operators.factory import make_operator
from distct.operators.packed import unpack_slices
from distct.operators.tables import Setup, remembering
from distct.penalties import ReweightedTV

_MOST_VIEWS, _MOST_VOXELS = 36, 80**3  # So the work does not grow with the scan.
_OBJECTIVE = Objective(ReweightedTV(1.0), pace=Pace(plain_steps=4, relaxation=1.5))
_STEPS = 20  # Shapes are there by then, though not their finest detail.


@dataclass(frozen=True)
class CoarseScan:
    """Some of the views and rows, in binned columns. `sinogram` is (view, row, column)."""

    geometry: Trajectory
    sinogram: NDArray[np.float32]

    @classmethod
    def of_files(cls, reader: RowReader, geometry: Trajectory) -> Self:
        """Read it. `geometry` is that of the whole scan."""
        views, rows, columns = reader.raw.frames.shape
        for step in itertools.count(1):  # A stack's rows say the same wherever they are.
            row_step = min(step, rows) if geometry.crosses_slices else ceil_div(rows, GROUP_LANES)
            if (columns // step) ** 2 * (rows // row_step) <= _MOST_VOXELS:
                break
        kept = range(rows)[(rows - 1) % row_step // 2 :: row_step]
        view_step, width = ceil_div(views, _MOST_VIEWS), columns // step
        lines = reader.thinned(view_step, slice(kept.start, kept.stop, kept.step))
        binned = lines[..., : width * step].reshape(*lines.shape[:2], width, step).mean(axis=-1)
        geometry = geometry[::view_step].with_columns(Sampling((step - 1) / 2, step, width))
        return cls(geometry.with_rows(Sampling(kept.start, kept.step, len(kept))), binned)

    @cached_property
    def operator(self) -> Operator:
        """It takes all the slices that the rays cross to the rows."""
        grid, rows = self.geometry.default_grid(), range(self.sinogram.shape[1])
        block = Block(self.geometry.slices_crossed(grid, rows), rows)
        return make_operator(Setup(self.geometry, grid), block, remembering())

    def reconstruct(self, sinogram: NDArray[np.float32]) -> NDArray[np.float32]:
        """A rough volume (z, y, x) from this scan's `sinogram`, or from a corrected one."""
        plane = Problem.of(
            self.operator.setup.midplane, sinogram[:, _fullest(sinogram)], remembering()
        )
        rows = self.operator.pack_sinogram(sinogram)
        problem = Problem(self.operator.without_air(rows), rows)
        alpha = np.full(problem.width, rule_of_thumb(plane)[0])
        steps = primal_dual(problem, _OBJECTIVE, alpha)
        image = next(itertools.islice(steps, _STEPS, None)).image
        return unpack_slices(image, range(len(self.operator.block.slices)))


def _fullest(sinogram: NDArray[np.float32]) -> list[int]:
    return [int(sinogram.sum(axis=(0, 2)).argmax())]
