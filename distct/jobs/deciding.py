"""What is decided once for a whole volume, from a few of its rows: the grid, and the weight."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.cluster.rows import Rows, split_rows
from distct.cluster.runner import Runner, Task
from distct.geometry import CircularBeam, Grid
from distct.jobs.progress import Progress
from distct.jobs.slab_work import require_finite
from distct.methods.base import Choice, Method
from distct.operators.tables import Fetch, Recipe, Setup
from distct.preprocess.extent import grid_holding_object

_SAMPLE_ROWS = 4
_BLOCK_ROWS, _MOST_BLOCKS = 16, 32
_OBJECT = 0.3  # of the fullest row's signal


@dataclass(frozen=True)
class Decisions:
    computed_size: int  # of the grid that holds the object
    choice: Choice | None = None

    def applied_to(self, setup: Setup, method: Method) -> tuple[Setup, Method]:
        method = method if self.choice is None else method.following(self.choice)
        return replace(setup, grid=Grid(self.computed_size, setup.grid.pixel_size)), method

    def to_attrs(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_attrs(cls, attrs: dict[str, Any]) -> Self:
        return cls(attrs["computed_size"], Choice(**attrs["choice"]) if "choice" in attrs else None)


def decide(
    scan: xr.Dataset,
    setup: Setup,
    method: Method,
    runner: Runner,
    progress: Progress,
    *,
    may_be_cut_off: bool,
) -> Decisions:
    if not method.recipes(setup) or "prior" in scan:
        return Decisions(setup.grid.size)
    # Any rows show whether the object fits. A weight needs rows that are typical of it.
    sample = _sample(scan[["sinogram"]], runner, _MOST_BLOCKS if hasattr(method, "alpha") else 4)
    grid = setup.grid
    if isinstance(setup.geometry, CircularBeam):
        by_view = sample.swapaxes(0, 1)
        grid = grid_holding_object(by_view, setup.geometry, grid, may_be_cut_off=may_be_cut_off)

    choice = None
    if method.undecided:
        run = functools.partial(_run_trials, runner)
        choice = method.choose(replace(setup, grid=grid), sample, run)
        progress.say(choice.reason)
        if not method.following(choice).recipes(setup):
            grid = setup.grid
    if grid != setup.grid:
        progress.say(
            f"The object reaches past the grid. Computing on {grid.size} pixels a side and "
            f"keeping the middle {setup.grid.size}."
        )
    return Decisions(grid.size, choice)


def _run_trials(
    runner: Runner, works: Sequence[Callable[[Fetch], Any]], recipes: tuple[Recipe[Any], ...]
) -> list[Any]:
    return runner.call_all([Task("try_weights", k, work, recipes) for k, work in enumerate(works)])


def _sample(scan: xr.Dataset, runner: Runner, most_blocks: int) -> NDArray[np.float32]:
    """(row, view, column): rows spread over those that hold the object."""
    rows = np.arange(scan.sizes["row"])
    if len(rows) > 1:
        blocks = _spread(np.arange(-(-len(rows) // _BLOCK_ROWS)), most_blocks)
        rows = rows[np.isin(rows // _BLOCK_ROWS, blocks)]
        signal = np.concatenate(_on_rows(scan.isel(row=rows), _BLOCK_ROWS, runner, _signal))
        rows = _spread(rows[signal >= _OBJECT * signal.max()], _SAMPLE_ROWS)
    return np.concatenate(_on_rows(scan.isel(row=rows), 1, runner, _by_row))


def _spread(values: NDArray[Any], most: int) -> NDArray[Any]:
    count = min(most, len(values))
    return values[((np.arange(count) + 0.5) * len(values) / count).astype(int)]


def _on_rows(
    scan: xr.Dataset, height: int, runner: Runner, look: Callable[[Rows, object], Any]
) -> list[Any]:
    parts = enumerate(split_rows(scan, height))
    return runner.call_all([Task("sample_rows", k, functools.partial(look, p)) for k, p in parts])


def _by_row(rows: Rows, _: object) -> NDArray[np.float32]:
    require_finite(sinogram := rows.load()["sinogram"])
    return sinogram.swapaxes(0, 1)


def _signal(rows: Rows, _: object) -> NDArray[np.float64]:
    by_row = np.nan_to_num(rows.load()["sinogram"], posinf=0, neginf=0).swapaxes(0, 1)
    return np.array([np.linalg.norm(row.astype(np.float64)) for row in by_row])
