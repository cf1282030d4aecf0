"""From a lazy scan to a scan store."""

import functools
from collections.abc import Sequence

import xarray as xr

from distct.cluster.plan import require_room
from distct.cluster.rows import Rows, RowSplitter, slab_range
from distct.cluster.runner import Runner, Task, Worker
from distct.jobs import resuming, staging
from distct.jobs.progress import Progress, followed, require_all
from distct.jobs.source import inputs_of, reading_bytes
from distct.store import access
from distct.store.layout import Layout
from distct.store.scan import acquisition_of, rows_a_chunk, scan_layout
from distct.store.slabs import Slabs


class ImportJob:
    """Making one checks the output, and touches nothing. It must be locked for `run`."""

    def __init__(
        self,
        scan: xr.Dataset,
        output: str,
        *,
        overwrite: bool = False,
        task_bytes: int | None = None,
        remedy: str = "Its rows are read whole, so only a file with fewer views takes less.",
    ) -> None:
        self.output, self.inputs, self.remedy = output, inputs_of(scan), remedy
        self.task_bytes = task_bytes or reading_bytes(scan)
        angles = acquisition_of(scan).geometry.angles_deg.tolist()
        self.scan = scan.assign_attrs(
            selection={"angles_deg": angles, **resuming.selection_of(scan)},
            input_digest=resuming.data_digest(scan),
        )
        self.held = access.check_target(output, "scan", overwrite=overwrite, inputs=self.inputs)
        if self.held is not None:
            resuming.require_same(output, self.held, self._layout().attrs)

    def _layout(self) -> Layout:
        chunks, sizes = self.scan["sinogram"].chunksizes.get("row"), self.scan.sizes
        height = max(chunks) if chunks else rows_a_chunk(sizes["view"], sizes["column"])
        return scan_layout(self.scan, self.held["slab_height"] if self.held else height)

    def check(self, workers: Sequence[Worker]) -> None:
        """Refuse a job that does not fit those workers, or the disk."""
        require_room(self.task_bytes, workers, self.remedy)
        access.require_space(self.output, self._layout().nbytes)

    def run(self, runner: Runner, progress: Progress) -> xr.Dataset:
        self.check(runner.workers())
        layout, total = self._layout(), self.scan.sizes["row"]
        height = layout.attrs["slab_height"]
        if self.held is None or not access.is_laid_out(self.output):
            slabs = resuming.begin(self.output, layout)
        else:
            slabs = Slabs.of(self.output)
        left = resuming.unfinished(slabs, resuming.states(slabs, runner, progress), progress)
        ranges = {index: slab_range(index, height, total) for index in left}
        with staging.transposed(
            self.scan, self.output, runner, progress, wanted=bool(left)
        ) as scan:
            rows = RowSplitter(scan)

            def task(index: int) -> Task:
                write = functools.partial(_write_rows, rows[ranges[index]], slabs, index)
                return Task("import_rows", index, write, memory=self.task_bytes)

            steps, done = {k: len(ranges[k]) for k in left}, slabs.count - len(left)
            ended = followed(runner, map(task, left), steps, progress, "Rows", self.output, done)
            require_all({one.index: one.error for one in ended if one.error}, height, total)
        return access.open_store(self.output)


def _write_rows(rows: Rows, slabs: Slabs, index: int, _: object) -> None:
    if slabs.record(index) is None:
        slabs.write(index, rows.load())
