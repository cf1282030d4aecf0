"""What a worker does for one slab: read its rows, reconstruct them, write its shard."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.cluster.rows import Rows
from distct.errors import InputError
from distct.jobs.progress import Glimpse
from distct.methods.base import Method, Problem
from distct.operators import slab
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

    def run(self, rows: Rows, index: int, fetch: Fetch) -> Parts | Glimpse | None:
        """The slab's part of each variable, unless it goes to a store."""
        if self.slabs is None:
            return self.solve(rows.load(), fetch)
        if self.slabs.record(index) is not None:  # Its worker died before it could report.
            return None
        source = checksum(loaded := rows.load())
        parts = self.solve(loaded, fetch)
        self.slabs.write(index, {**parts, **coarser_levels(parts["mu"], self.height)}, source)
        middle = len(parts["mu"]) // 2
        return Glimpse.of(
            parts["mu"][middle], parts["residual"][middle] if "residual" in parts else ()
        )

    def solve(self, rows: dict[str, NDArray[Any]], fetch: Fetch) -> Parts:
        """It takes the large arrays out of `rows`, so that they are freed once packed."""
        require_finite(rows["sinogram"])
        count = rows["sinogram"].shape[1]
        prior = slab.pack(np.nan_to_num(rows.pop("prior"))) if "prior" in rows else None
        solution = self.method.solve(
            Problem(self.setup, slab.pack(rows.pop("sinogram").swapaxes(0, 1)), fetch, prior)
        )
        margin = (self.setup.grid.size - self.size) // 2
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
