"""What `run` needs of a job. `VolumeJob` and `ImportJob` are the two kinds."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import xarray as xr

from distct.arithmetic import slab_range
from distct.caching import cached_property
from distct.diagnostics import Diagnostic, collecting, recording
from distct.io.paths import PathLike
from distct.io.store.layout import Layout
from distct.io.store.shards import Shards
from distct.pipeline import resuming
from distct.pipeline.dataset_source import DatasetSource
from distct.pipeline.omissions import left_out_by_selection
from distct.pipeline.output import Output, StoreOutput
from distct.pipeline.source import ScanSource
from distct.runtime.rows import RowSplitter
from distct.runtime.runner import Outcome, Runner, Worker


class Job(ABC):
    """Making one recalls an earlier run, checks all that needs no cluster, and touches nothing.

    Attributes:
        kind: The kind of store that it makes.
        source: Where its readings come from.
        scan: The scan, as far as it has been calibrated.
        slices: The slices or rows that it makes.
        height: How many of them a slab has, once there is a plan.
        title: What the progress bar calls the work.
    """

    kind: ClassVar[str]
    scan: xr.Dataset
    slices: range
    height: int
    title: str

    def __init__(
        self,
        scan: xr.Dataset | ScanSource,
        output: PathLike | None,
        overwrite: bool,
        other_inputs: Iterable[str] = (),
    ) -> None:
        self.source = scan if isinstance(scan, ScanSource) else DatasetSource(scan)
        inputs = [*self.source.paths, *other_inputs]
        self.remote_inputs = inputs if self.source.scan["sinogram"].chunks else []
        self.output = (
            Output() if output is None else StoreOutput(output, self.kind, inputs, overwrite)
        )
        self.source.recall(self.output)
        with recording() as self._own_diagnostics:
            self._adopt(self.source.scan)
            self._own_diagnostics += left_out_by_selection(self.source.scan, self.source.full_scan)
        if self.output.path and self.output.held:
            resuming.require_same(self.output.path, self.output.held, self._provenance())

    @abstractmethod
    def _adopt(self, scan: xr.Dataset) -> None:
        """Take the scan, and derive from it all that depends on its calibration."""

    @abstractmethod
    def _provenance(self) -> dict[str, Any]:
        """The settings that a store records, and that a run which goes on with it must share."""

    @abstractmethod
    def plan(self, workers: Sequence[Worker]) -> Layout:
        """Plan with what is known so far, and give the result's layout. Refuse what can't fit."""

    @abstractmethod
    def solve(self, left: list[int], shards: Shards | None, runner: Runner) -> Iterable[Outcome]:
        """Make those slabs of the latest plan, and give each one's outcome as it ends."""

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """All that is known so far to bear on the result."""
        return [*self.source.diagnostics, *self._own_diagnostics]

    def slices_of(self, index: int) -> range:
        return slab_range(index, self.height, len(self.slices))

    def seconds_for(self, slabs: list[int]) -> float | None:
        """How long the latest plan expects their tasks to take, if it can say."""
        return None

    def slabs_left(self, runner: Runner) -> list[int] | None:
        """Those that an earlier run did not finish, or None if there was none."""
        if not (self.output.path and self.output.is_begun):
            return None
        shards = Shards.of(self.output.path)
        found = resuming.states(shards, runner, self._input_checksum())
        resuming.report(found, runner)
        return resuming.unfinished(shards, found)

    def _input_checksum(self) -> resuming.InputChecksum | None:
        """Where finished slabs are to be checked against their rows, what finds those rows' sum."""
        return None

    def calibrate(self, runner: Runner) -> None:
        """Find what is not yet known, and take the scan as that and any staging have left it."""
        if self.source.readers or not self.source.is_calibrated:
            self.source.calibrate(runner)
            with collecting():  # It would only repeat itself.
                self._adopt(self.source.scan)
        vars(self).pop("rows", None)

    def tune(self, runner: Runner) -> None:
        """Decide from the calibrated scan whatever all slabs must have in common."""

    def preview(self, shards: Shards, runner: Runner) -> None:
        """Write a first look into the store, if the latest plan is long."""

    @cached_property
    def rows(self) -> RowSplitter:
        return RowSplitter(self.scan)
