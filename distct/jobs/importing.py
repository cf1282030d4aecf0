"""From a lazy scan to a scan store."""

import functools

import xarray as xr

from distct.cluster.rows import Rows, split_rows
from distct.cluster.runner import Runner, Task
from distct.jobs.progress import Progress, run_slabs
from distct.store import access
from distct.store.scan import rows_a_chunk, scan_layout
from distct.store.slabs import write_slab


def write_scan(scan: xr.Dataset, output: str, runner: Runner, progress: Progress) -> xr.Dataset:
    """`output` must have passed `access.check_target`."""
    chunks = scan["sinogram"].chunksizes.get("row")
    height = max(chunks) if chunks else rows_a_chunk(scan.sizes["view"], scan.sizes["column"])
    access.clear(output)
    scan_layout(scan, height).create(output)
    tasks = (
        Task("import_rows", index, functools.partial(_write_rows, rows, output, index))
        for index, rows in enumerate(split_rows(scan, height))
    )
    run_slabs(runner, tasks, scan.sizes["row"], height, progress, "Rows")
    return access.open_store(output)


def _write_rows(rows: Rows, output: str, index: int, _: object) -> None:
    write_slab(output, index, rows.load())
