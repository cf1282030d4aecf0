"""From a path to a lazy scan."""

import uuid
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.formats.raw import RawScan
from distct.formats.registry import read_raw
from distct.geometry import beam_from_dict
from distct.preprocess.flat_field import line_integrals
from distct.store import access
from distct.store.access import PathLike
from distct.store.scan import ROWS_A_CHUNK, make_scan


def open_scan(path: PathLike, *, center: float | None = None) -> xr.Dataset:
    """Open a scan in any known format. `center` is the column that the axis projects to."""
    located = access.locate(path)
    if access.header_of(located):
        scan = access.open_store(located, "scan")
    else:
        raw = read_raw(Path(located))
        rows = raw.frames.shape[1]
        name = f"read_rows-{uuid.uuid4().hex}"
        graph = {
            (name, 0, index, 0): (_read_rows, raw, slice(first, first + ROWS_A_CHUNK))
            for index, first in enumerate(range(0, rows, ROWS_A_CHUNK))
        }
        chunks = da.core.normalize_chunks((-1, ROWS_A_CHUNK, -1), raw.frames.shape)
        scan = make_scan(da.Array(graph, name, chunks, np.float32), raw.geometry)
        scan.attrs["input"] = located
    if center is not None:
        scan.attrs["geometry"] = {**scan.attrs["geometry"], "center": center}
        beam_from_dict({**scan.attrs["geometry"], "angles_deg": [0]})
    return scan


def _read_rows(raw: RawScan, rows: slice) -> NDArray[np.float32]:
    values = raw.frames.read(rows=rows)
    if raw.values == "line-integrals":
        return values.astype(np.float32)
    flats, darks = (None if f is None else f.read(rows=rows) for f in (raw.flats, raw.darks))
    return line_integrals(values, flats, darks)
