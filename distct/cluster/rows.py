"""Cut a dataset into slabs of rows, each of which a task can load for itself."""

from collections.abc import Iterator, Mapping
from typing import Any

import dask
import dask.array as da
import dask.local
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.optimization import cull
from numpy.typing import NDArray


class Rows:
    """Some rows of a dataset's variables: as values, or as the part of a graph that reads them."""

    def __init__(
        self, values: Mapping[str, NDArray[Any]], graph: Mapping[Any, Any], keys: Mapping[str, Any]
    ) -> None:
        self.values, self.graph, self.keys = values, graph, keys

    def load(self) -> dict[str, NDArray[Any]]:
        read = dask.local.get_sync(self.graph, list(self.keys.values())) if self.keys else ()
        return {**self.values, **{k: np.asarray(v) for k, v in zip(self.keys, read, strict=True)}}


def split_rows(dataset: xr.Dataset, height: int) -> Iterator[Rows]:
    """One `Rows` for each `height` rows, of the variables that have rows."""
    variables = {str(k): v.variable for k, v in dataset.data_vars.items() if "row" in v.dims}
    lazy: dict[str, da.Array] = {
        name: variable.data.rechunk([height if dim == "row" else -1 for dim in variable.dims])
        for name, variable in variables.items()
        if isinstance(variable.data, da.Array)
    }
    graph = {key: task for array in lazy.values() for key, task in array.dask.items()}
    blocks = {name: list(flatten(array.__dask_keys__())) for name, array in lazy.items()}
    # Chunks persisted on a cluster can be reached only through their client.
    persisted = any(type(task).__name__ == "Future" for task in graph.values())
    for index, first in enumerate(range(0, dataset.sizes["row"], height)):
        keys = {} if persisted else {name: blocks[name][index] for name in lazy}
        values = {
            name: variable.isel(row=slice(first, first + height)).values
            for name, variable in variables.items()
            if name not in keys
        }
        yield Rows(values, cull(graph, list(keys.values()))[0], keys)
