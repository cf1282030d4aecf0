"""What a worker does for one slab: read its rows, reconstruct them, write its shard."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.cluster.rows import Rows
from distct.errors import InputError
from distct.methods.base import Method, Problem
from distct.operators import slab
from distct.operators.tables import Fetch, Setup
from distct.store.slabs import Parts, write_slab
from distct.store.volume import coarser_levels


@dataclass(frozen=True)
class SlabWork:
    setup: Setup
    method: Method
    size: int  # of the slices kept, from the middle of the setup's grid
    height: int
    output: str | None

    def run(self, rows: Rows, index: int, fetch: Fetch) -> Parts:
        """The slab's part of each variable, unless it goes to a store."""
        parts = self.solve(rows.load(), fetch)
        if self.output is None:
            return parts
        write_slab(self.output, index, {**parts, **coarser_levels(parts["mu"], self.height)})
        return {}

    def solve(self, rows: Parts, fetch: Fetch) -> Parts:
        sinogram = rows["sinogram"]
        require_finite(sinogram)
        prior = slab.pack(np.nan_to_num(rows["prior"])) if "prior" in rows else None
        solution = self.method.solve(
            Problem(self.setup, slab.pack(sinogram.swapaxes(0, 1)), fetch, prior)
        )
        count, margin = sinogram.shape[1], (self.setup.grid.size - self.size) // 2
        kept = slice(margin, margin + self.size)
        mu = np.empty((count, self.size, self.size), np.float32)
        parts: dict[str, NDArray[Any]] = {
            "mu": slab.unpack(np.ascontiguousarray(solution.image[kept, kept]), mu),
            "stop_reason": solution.stops[:count],
        }
        if len(solution.residuals):
            parts["residual"] = solution.residuals.T[:count]
            parts["iterations_run"] = solution.iterations[:count]
        if "repairs" in rows:
            parts["repairs"] = rows["repairs"]
        return parts


def require_finite(sinogram: NDArray[Any]) -> None:
    if not np.isfinite([sinogram.min(), sinogram.max()]).all():
        raise InputError(
            f"The sinogram holds {np.count_nonzero(~np.isfinite(sinogram)):,} NaN or infinite "
            "values. Replace them, or read the scan from a file with open_scan, which repairs them."
        )
