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


@dataclass(frozen=True)
class SlabWork:
    setup: Setup
    method: Method
    rows: Rows
    index: int
    output: str | None

    def __call__(self, fetch: Fetch) -> Parts:
        """The slab's part of each variable, unless it goes to a store."""
        parts = solve_rows(self.setup, self.method, self.rows.load(), fetch)
        if self.output is None:
            return parts
        write_slab(self.output, self.index, parts)
        return {}


def solve_rows(setup: Setup, method: Method, rows: Parts, fetch: Fetch) -> Parts:
    sinogram = rows["sinogram"]
    require_finite(sinogram)
    prior = slab.pack(np.nan_to_num(rows["prior"])) if "prior" in rows else None
    count, size = sinogram.shape[1], setup.grid.size
    solution = method.solve(Problem(setup, slab.pack(sinogram.swapaxes(0, 1)), fetch, prior))
    parts: dict[str, NDArray[Any]] = {
        "mu": slab.unpack(solution.image, np.empty((count, size, size), np.float32)),
        "stop_reason": solution.stops[:count],
    }
    if len(solution.residuals):
        parts |= {
            "residual": solution.residuals.T[:count],
            "iterations_run": solution.iterations[:count],
        }
    return parts


def require_finite(sinogram: NDArray[Any]) -> None:
    if not np.isfinite([sinogram.min(), sinogram.max()]).all():
        raise InputError(
            f"The sinogram holds {np.count_nonzero(~np.isfinite(sinogram)):,} NaN or infinite "
            "values. Replace them, or read the scan from a file with open_scan, which repairs them."
        )
