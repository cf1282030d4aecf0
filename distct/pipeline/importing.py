"""From a lazy scan to a scan store."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import xarray as xr

from distct.diagnostics import to_attrs
from distct.io.paths import PathLike
from distct.io.store.layout import Layout
from distct.io.store.scan import geometry_of, rows_per_chunk, scan_layout
from distct.io.store.shards import Shards
from distct.pipeline import resuming
from distct.pipeline.job import Job
from distct.pipeline.source import ScanSource
from distct.runtime.planner import require_room
from distct.runtime.rows import Rows
from distct.runtime.runner import Outcome, Runner, Task, Worker


class ImportJob(Job):
    """A slab's task takes `task_bytes`, and `remedy` tells how to make that less."""

    kind: ClassVar[str] = "scan"
    title = "Rows"

    def __init__(
        self,
        scan: xr.Dataset | ScanSource,
        output: PathLike,
        *,
        overwrite: bool = False,
        task_bytes: int | None = None,
        remedy: str = "Its rows are read whole, so only a file with fewer views takes less.",
    ) -> None:
        super().__init__(scan, output, overwrite)
        self.task_bytes, self.remedy = task_bytes or self.source.reading_bytes, remedy

    def _adopt(self, scan: xr.Dataset) -> None:
        angles = geometry_of(scan).angles_deg.tolist()
        selection = {"angles_deg": angles, **resuming.selection_of(scan)}
        self.scan = scan.assign_attrs(selection=selection, **self.source.digests())
        self.slices, chunks = (
            range(scan.sizes["row"]),
            scan["sinogram"].variable.chunksizes.get("row"),
        )
        own = max(chunks) if chunks else rows_per_chunk(scan.sizes["view"], scan.sizes["column"])
        self.height = self.output.held["slab_height"] if self.output.held else own

    def _provenance(self) -> dict[str, Any]:
        return dict(self._layout().attrs)

    def _layout(self) -> Layout:
        return scan_layout(self.scan.assign_attrs(to_attrs(self.diagnostics)), self.height)

    def plan(self, workers: Sequence[Worker]) -> Layout:
        require_room(self.task_bytes, workers, self.remedy)
        self.output.require_room(layout := self._layout())
        return layout

    def solve(self, left: list[int], shards: Shards | None, runner: Runner) -> Iterable[Outcome]:
        def task(index: int) -> Task:
            write = functools.partial(_write_rows, self.rows[self.slices_of(index)], shards, index)
            return Task("import_rows", index, write, memory=self.task_bytes)

        return runner.run(map(task, left))


def _write_rows(rows: Rows, shards: Any, index: int, _: object) -> None:
    if shards.record(index) is None:
        shards.write(index, rows.load())
