"""A job in miniature. It calls the kernels that the job will call, and so compiles them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.calibration.coarse import CoarseScan
from distct.io.store.scan import make_scan
from distct.kernels.constants import GROUP_LANES
from distct.methods import registry
from distct.methods.base import Method
from distct.operators import packed
from distct.operators.setup import Setup
from distct.pipeline.reconstruct import VolumeJob, reconstruct
from distct.runtime.runner import InlineRunner

_COLUMNS, _VIEWS_SOLVED = 24, 24
_MOST_STEPS = 50  # By then a solver has called the kernels that it keeps for a settled image.
_MOST_VIEWS = 400  # Half as many still count as many, where a method chooses by their number.
_RADIUS, _NOISE = 0.35, 0.01  # of the detector's width, and of the highest reading


def load_first_kernel(_: object) -> None:
    """Every job packs arrays, so this shows at once whether the cache is empty."""
    packed.pack(np.zeros((1, 1, 1), np.float32))


@dataclass(frozen=True)
class WarmUp:
    """The job's beam and method, on a few pixels of a cylinder.

    Attributes:
        setup: The job's own, made coarse.
        method: The job's own.
        height: The slices of a slab, which in a stack decide the number of lanes.
        calibrates: Whether the job has yet to calibrate its scan.
    """

    setup: Setup
    method: Method
    height: int
    calibrates: bool

    @classmethod
    def of(cls, job: VolumeJob) -> Self:
        """The job must have a plan."""
        setup, method = job.tuned()
        beam = setup.geometry[:: math.ceil(setup.geometry.views / _MOST_VIEWS)]
        small = replace(setup, geometry=beam).binned(ceil_div(beam.columns, _COLUMNS))
        return cls(small, method, len(job.slices_of(0)), not job.source.is_calibrated)

    def calls(self) -> list[Callable[[], None]]:
        """They call different kernels, and come in the order in which the job needs those."""
        projects = self.calibrates or (self.setup.joins_slices and self.method.iterates)
        return [*[self._project] * projects, self._reconstruct]

    def _project(self) -> None:
        scan = CoarseScan(self.setup.geometry, self._sinogram(min(self.height, GROUP_LANES)))
        scan.operator.project(scan.operator.back_project(scan.sinogram))

    def _reconstruct(self) -> None:
        """The method may choose by the number of views, but fewer do for solving."""
        scan, runner = make_scan(self._sinogram(self.height), self.setup.geometry), InlineRunner()
        grid, model = self.setup.grid, self.setup.model
        (job := VolumeJob(scan, self.method, grid=grid, model=model)).tune(runner)
        method = job.tuned()[1]
        if method.settings().get("iterations", 0) > _MOST_STEPS:
            method = registry.get(method.name, **method.settings() | {"iterations": _MOST_STEPS})
        few = scan.isel(view=slice(None, None, ceil_div(scan.sizes["view"], _VIEWS_SOLVED)))
        reconstruct(few, method, grid=grid, model=model, client=runner)

    def _sinogram(self, rows_of_a_stack: int) -> NDArray[np.float32]:
        beam = self.setup.geometry
        aside = np.linspace(-0.5, 0.5, beam.columns) / _RADIUS
        shape = beam.views, beam.rows_for(rows_of_a_stack), beam.columns
        noise = np.random.default_rng(0).normal(0, _NOISE, shape)
        return (np.sqrt(np.maximum(1 - aside**2, 0)) + noise).astype(np.float32)
