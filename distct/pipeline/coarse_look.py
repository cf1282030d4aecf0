"""A coarse look at the object, from which a plan learns how much work it needs, and where."""

import functools
import statistics
import timeit
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.caching import cached_property
from distct.calibration.coarse import CoarseScan, coarsening
from distct.calibration.geometry.central_sinograms import FAINT_ROW
from distct.calibration.geometry.extent import grid_holding_object
from distct.calibration.geometry.laminography_extent import setup_holding_object
from distct.geometry import Sampling, Trajectory
from distct.io.store.scan import geometry_of
from distct.methods import Method
from distct.methods.solvers.active_set import active_shares
from distct.operators.base import Operator
from distct.operators.setup import Setup
from distct.pipeline.source import ScanSource
from distct.pipeline.tuning import COARSE_VIEWS
from distct.runtime.plan import Workload
from distct.runtime.rows import Rows, RowSplitter
from distct.sampling import downsampled, regular_sample, stratified_sample

_SIDE = 64  # The coarse volume has at most the voxels of such a cube.
_CENTRAL_ROWS = 4
_TIMED_PASSES = 15
# Waiting for memory and for other threads adds this slowness, however quick the processor is.
_WAITING = 0.45


@dataclass(frozen=True)
class CoarseLook:
    """A few of a scan's views and rows, with all columns. `read` gives them, on any machine."""

    geometry: Trajectory
    read: Callable[[], NDArray[np.float32]]

    @classmethod
    def of(cls, source: ScanSource) -> Self:
        """Files are read directly, since their scan would read every view and row."""
        scan, readers = source.scan[["sinogram"]], list(source.readers.values())
        geometry = readers[0].raw.geometry if len(readers) == 1 else geometry_of(scan)
        height = readers[0].raw.frames.shape[1] if len(readers) == 1 else scan.sizes["row"]
        step = ceil_div(round(geometry.views_per_voxel), COARSE_VIEWS) or 1
        rows = regular_sample(height, _SIDE)
        some = geometry[::step].with_rows(Sampling(rows.start, rows.step, len(range(height)[rows])))
        if len(readers) == 1:
            return cls(some, functools.partial(readers[0].read_subsampled, step, rows))
        small = scan.isel(view=slice(None, None, step), row=rows)
        return cls(
            some, functools.partial(_sinogram, RowSplitter(small)[range(small.sizes["row"])])
        )

    @cached_property
    def _sinogram(self) -> NDArray[np.float32]:
        return np.nan_to_num(self.read(), posinf=0, neginf=0)

    def likely_tuned(self, setup: Setup, method: Method) -> tuple[Setup, Method]:
        """What tuning will make of them, as far as that takes no calibration and no trials."""
        signal = np.linalg.norm(self._sinogram, axis=(0, 2))
        rows = np.flatnonzero(signal >= FAINT_ROW * signal.max())
        rows = stratified_sample(self.geometry.most_central(rows, _CENTRAL_ROWS), _CENTRAL_ROWS)
        central = self._sinogram[:, rows]
        joined = max(round(setup.geometry.ray_spacing / self.geometry.ray_spacing), 1)
        method = method.likely_choice(setup, downsampled(central, joined, 2).swapaxes(0, 1))
        if method.iterates and setup.geometry.is_laminography:
            return setup_holding_object(self._coarse(setup), setup), method
        if method.iterates and (orbit := self.geometry.midplane.orbit):
            widest = method.widest_outline(setup)
            grid = grid_holding_object(
                central, orbit, setup.grid, may_be_truncated=True, widest_outline=widest
            )
            return replace(setup, grid=grid), method
        return setup, method

    def workload(self, setup: Setup, _: object = None) -> Workload:
        """What a solver will meet on that setup's grid. Finer texture would add active voxels."""
        coarse = self._coarse(setup)
        small, slices = coarse.operator.setup, coarse.operator.block.slices
        volume = scipy.ndimage.median_filter(coarse.volume, (1, 3, 3))
        across, up = small.grid.pixel_size, small.slice_spacing
        shares = active_shares(volume, across / setup.grid.pixel_size, up / setup.slice_spacing)
        heights = small.geometry.slice_heights(small.grid, slices)
        return Workload(heights, shares, _slowness(coarse.operator))

    def _coarse(self, setup: Setup) -> CoarseScan:
        grid, columns = setup.grid, self.geometry.columns
        rays_per_pixel = grid.pixel_size / self.geometry.ray_spacing
        width, height = (n * rays_per_pixel for n in (grid.size, grid.slices or grid.size))
        joined = min(coarsening(width, height, _SIDE), columns)
        geometry = self.geometry.with_columns(Sampling(0, 1, columns).joined(joined))
        small = downsampled(self._sinogram, joined, 2)
        return CoarseScan(geometry, small, grid.resized(None, geometry.ray_spacing))


def _slowness(operator: Operator) -> float:
    """This machine's time for a pass, over the one that the operator's cost states."""
    matrix, image = operator.matrix, operator.blank_image()
    times = timeit.repeat(
        lambda: matrix.adjoint(matrix.forward(image), out=image), number=1, repeat=_TIMED_PASSES
    )
    return _WAITING + statistics.median(times) / operator.cost.seconds_per_pass


def _sinogram(rows: Rows) -> NDArray[np.float32]:
    return rows.load()["sinogram"]
