"""Cut a dataset into slabs of rows, each of which a task can load for itself."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import dask.local
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import DataNode
from numpy.typing import NDArray

from distct.geometry import EVERY_VIEW, Block
from distct.io.outages import outlasting_outages
from distct.kernels.constants import GROUP_LANES

Pieces = list[tuple[Any, tuple[slice, ...]]]  # chunks' keys, each with the region that is wanted


@dataclass(frozen=True)
class Rows:
    """Some rows of a dataset's variables: as values, or as the piece of a graph that reads them."""

    indices: range
    values: Mapping[str, NDArray[Any]]
    graph: Mapping[Any, Any]
    pieces: Mapping[str, Pieces]
    axes: Mapping[str, int]

    def load(self) -> dict[str, NDArray[Any]]:
        return next(loaded_in_turn([self]))

    @property
    def _keys(self) -> list[Any]:
        return [key for pieces in self.pieces.values() for key, _ in pieces]

    def _joined(self, chunks: Mapping[Any, Any]) -> dict[str, NDArray[Any]]:
        read = {
            name: np.concatenate([np.asarray(chunks[k])[at] for k, at in pieces], self.axes[name])
            for name, pieces in self.pieces.items()
        }
        return {**self.values, **read}

    def in_pieces(self, name: str) -> Iterator[NDArray[Any]]:
        """One variable's rows, a chunk at a time, for a caller that has no room for them twice."""
        if name in self.values:
            yield self.values[name]
        for key, at in self.pieces.get(name, ()):
            read = functools.partial(dask.local.get_sync, cull(self.graph, [key])[0], key)
            yield np.asarray(outlasting_outages("The scan", read))[at]


def loaded_in_turn(runs: Iterable[Rows]) -> Iterator[dict[str, NDArray[Any]]]:
    """What one run needs of the next, as a filter across rows does, is computed only once."""
    known: dict[Any, DataNode] = {}
    for rows, following in itertools.pairwise([*runs, Rows(range(0), {}, {}, {}, {})]):
        graph = cull({**rows.graph, **known}, rows._keys)[0]
        shared = [key for key in graph if key in following.graph]
        read = functools.partial(dask.local.get_sync, graph, keys := [*rows._keys, *shared])
        chunks = dict(zip(keys, outlasting_outages("The scan", read), strict=True))
        known, loaded = {key: DataNode(key, chunks[key]) for key in shared}, rows._joined(chunks)
        del graph, read, chunks
        yield loaded
        del loaded


class RowSplitter:
    """Gives the `Rows` of any range, for the variables that have rows."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        self.variables = {
            str(k): v.variable for k, v in dataset.data_vars.items() if "row" in v.dims
        }
        lazy: dict[str, da.Array] = {
            name: variable.data.rechunk(
                {k: -1 for k, dim in enumerate(variable.dims) if dim != "row"}
            )
            for name, variable in self.variables.items()
            if isinstance(variable.data, da.Array)
        }
        self.graph = {key: task for array in lazy.values() for key, task in array.dask.items()}
        # Chunks persisted on a cluster can be reached only through their client.
        if any(type(task).__name__ == "Future" for task in self.graph.values()):
            lazy = {}
        self.axes = {name: self.variables[name].get_axis_num("row") for name in lazy}
        self.keys = {name: list(flatten(array.__dask_keys__())) for name, array in lazy.items()}
        self.edges = {name: np.cumsum([0, *a.chunks[self.axes[name]]]) for name, a in lazy.items()}

    def __getitem__(self, rows: range) -> Rows:
        values = {
            name: variable.isel(row=slice(rows.start, rows.stop)).values
            for name, variable in self.variables.items()
            if name not in self.keys
        }
        pieces = {name: self._pieces(name, rows) for name in self.keys}
        keys = [key for found in pieces.values() for key, _ in found]
        return Rows(rows, values, cull(self.graph, keys)[0], pieces, self.axes)

    def chunks(self, block: Block) -> list[Rows]:
        """A block's readings, cut where the chunks of rows are, to be loaded one after another."""
        rows, views = block.rows, block.views
        if views != EVERY_VIEW:
            some = self.dataset.isel(view=slice(views.start, views.stop))
            return RowSplitter(some).chunks(replace(block, views=EVERY_VIEW)) if views else []
        # A sinogram in memory has no chunks, and is cut into the groups that it is packed in.
        edges = self.edges.get("sinogram", range(0, rows.stop, GROUP_LANES))
        cuts = sorted({rows.start, rows.stop, *(int(edge) for edge in edges if int(edge) in rows)})
        return [self[range(*pair)] for pair in itertools.pairwise(cuts)]

    def _pieces(self, name: str, rows: range) -> Pieces:
        edges, lead = self.edges[name], (slice(None),) * self.axes[name]
        first, stop = edges.searchsorted(rows.start, "right") - 1, edges.searchsorted(rows.stop)
        return [
            (
                self.keys[name][k],
                (*lead, slice(max(rows.start - edges[k], 0), rows.stop - edges[k])),
            )
            for k in range(first, stop)
        ]
