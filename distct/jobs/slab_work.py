"""What a worker does for one slab: read its rows, reconstruct them, write its shard."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.cluster.rows import Rows
from distct.errors import InputError
from distct.geometry import Block, ConeBeam
from distct.jobs.progress import Glimpse
from distct.methods.base import Method, Problem
from distct.methods.cone import ConeProblem
from distct.operators import cone, slab
from distct.operators.cone import unpack_slices
from distct.operators.tables import Fetch, Setup
from distct.store.slabs import Parts, Slabs, checksum
from distct.store.volume import coarser_levels


@dataclass(frozen=True)
class SlabWork:
    setup: Setup
    method: Method
    size: int  # of the slices kept, from the middle of the setup's grid
    height: int
    slabs: Slabs | None

    def run(
        self, index: int, kept: range, block: Block, rows: Rows, fetch: Fetch
    ) -> Parts | Glimpse | None:
        """The slab's part of each variable, unless it goes to a store."""
        if self.slabs is None:
            return self._solve(kept, block, rows.load(), fetch)
        if self.slabs.record(index) is not None:  # Its worker died before it could report.
            return None
        source = checksum(loaded := rows.load())
        parts = self._solve(kept, block, loaded, fetch)
        self.slabs.write(index, {**parts, **coarser_levels(parts["mu"], self.height)}, source)
        middle = len(kept) // 2
        return Glimpse.of(
            parts["mu"][middle], parts["residual"][middle] if "residual" in parts else ()
        )

    def _solve(
        self, kept: range, block: Block, rows: dict[str, NDArray[Any]], fetch: Fetch
    ) -> Parts:
        """It takes the large arrays out of `rows`, so that they are freed once packed."""
        require_finite(rows["sinogram"])
        solution = self.method.solve(
            problem_of(self.setup, block, rows.pop("sinogram"), rows.pop("prior", None), fetch)
        )
        margin, first = (self.setup.grid.size - self.size) // 2, kept.start - block.slices.start
        middle, lanes = (
            slice(margin, margin + self.size),
            np.arange(len(kept)) % len(solution.stops),
        )
        parts: dict[str, NDArray[Any]] = {
            "mu": unpack_slices(
                solution.image[..., middle, middle, :], range(first, first + len(kept))
            ),
            "stop_reason": solution.stops[lanes],
        }
        if len(solution.residuals):
            parts["residual"] = solution.residuals.T[lanes]
            parts["iterations_run"] = solution.iterations[lanes]
        if "repairs" in rows:
            parts["repairs"] = rows["repairs"].take(
                np.array(kept) - block.rows.start, 0, mode="clip"
            )
        return parts


def problem_of(
    setup: Setup, block: Block, sinogram: NDArray[Any], prior: NDArray[Any] | None, fetch: Fetch
) -> Problem:
    """`sinogram` is (view, row, column), and `prior` (row, y, x)."""
    if isinstance(setup.geometry, ConeBeam):
        return ConeProblem(setup, cone.pack_rows(sinogram), fetch, block=block)
    packed_prior = None if prior is None else slab.pack(np.nan_to_num(prior))
    return Problem(setup, slab.pack(sinogram.swapaxes(0, 1)), fetch, packed_prior)


def require_finite(sinogram: NDArray[Any]) -> None:
    if not np.isfinite([sinogram.min(), sinogram.max()]).all():
        raise InputError(
            f"The sinogram holds {np.count_nonzero(~np.isfinite(sinogram)):,} NaN or infinite "
            "values. Replace them, or read the scan from a file with open_scan, which repairs them."
        )
