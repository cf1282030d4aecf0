"""What a worker does for one slab: read its rows, reconstruct them, and write its shard."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import Block
from distct.io.store.shards import Parts, Shards, checksum
from distct.io.store.volume import coarser_levels
from distct.methods.base import Method
from distct.methods.problem import Problem
from distct.operators.packed import unpack_slices
from distct.operators.tables import Fetch, Setup
from distct.pipeline.stages import glimpse_of
from distct.runtime.events import Glimpse
from distct.runtime.rows import Rows


@dataclass(frozen=True)
class SlabWork:
    """What the slabs of one volume have in common.

    Attributes:
        setup: Its grid is the one to compute on.
        method: The method, with nothing left undecided.
        size: How many pixels a side to keep, from the middle of that grid.
        height: How many slices a slab has.
        shards: The store, or None to send the slabs back.
    """

    setup: Setup
    method: Method
    size: int
    height: int
    shards: Shards | None

    def run(
        self, index: int, kept: range, block: Block, rows: Rows, fetch: Fetch
    ) -> Parts | Glimpse | None:
        """Compute `block` from `rows`, and keep the slices `kept` as slab number `index`."""
        if self.shards is None:
            return self._solve(kept, block, rows.load(), fetch)
        if self.shards.record(index) is not None:  # Its worker died before it could report.
            return None
        input_checksum = checksum(loaded := rows.load())
        parts = self._solve(kept, block, loaded, fetch)
        levels = coarser_levels(parts["mu"], self.height)
        self.shards.write(index, {**parts, **levels}, input_checksum)
        middle = len(kept) // 2
        residuals = parts["residual"][middle] if "residual" in parts else ()
        return glimpse_of(parts["mu"][middle], residuals)

    def _solve(
        self, kept: range, block: Block, rows: dict[str, NDArray[Any]], fetch: Fetch
    ) -> Parts:
        solution = self.method.solve(problem_from(rows, self.setup, block, fetch))
        middle, first = middle_of(self.setup.grid.size, self.size), kept.start - block.slices.start
        lanes = np.arange(len(kept)) % len(solution.stops)
        mu = unpack_slices(solution.image[..., middle, middle, :], range(first, first + len(kept)))
        parts: dict[str, NDArray[Any]] = {"mu": mu, "stop_reason": solution.stops[lanes]}
        if len(solution.residuals):
            parts["residual"] = solution.residuals.T[lanes]
            parts["iterations_run"] = solution.iterations[lanes]
        if "repairs" in rows:
            own_rows = np.array(kept) - block.rows.start
            parts["repairs"] = rows["repairs"].take(own_rows, 0, mode="clip")
        return parts


def problem_from(rows: dict[str, Any], setup: Setup, block: Block, fetch: Fetch) -> Problem:
    """This takes `sinogram` and `prior` out of `rows`, so that they are freed once packed."""
    require_finite(rows["sinogram"])
    problem = Problem.of(setup, rows.pop("sinogram"), fetch, block)
    if "prior" not in rows:
        return problem
    return replace(problem, prior=problem.operator.pack_volume(np.nan_to_num(rows.pop("prior"))))


def middle_of(computed_size: int, size: int) -> slice:
    """The pixels to keep along a side of a grid that was widened to hold the object."""
    margin = (computed_size - size) // 2
    return slice(margin, margin + size)


def require_finite(sinogram: NDArray[Any]) -> None:
    if not np.isfinite([sinogram.min(), sinogram.max()]).all():
        raise InputError(
            f"The sinogram holds {np.count_nonzero(~np.isfinite(sinogram)):,} NaN or infinite "
            "values. Replace them, or read the scan from a file with open_scan, which repairs them."
        )
