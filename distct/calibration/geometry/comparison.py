"""A coarse volume's views beside the measured ones: what a geometry leaves unexplained."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.caching import cached_property
from distct.calibration.coarse import SIDE, CoarseScan, coarsening
from distct.calibration.geometry.extent import grid_holding_object
from distct.calibration.geometry.roll import FEWEST_COLUMNS, detector_of
from distct.calibration.sample import Sample
from distct.calibration.thumbnails import Projections, Thumbnails, batches_of, row_shifts_of
from distct.constants import FEWEST_TELLING_VIEWS
from distct.errors import InputError
from distct.geometry import Grid, Trajectory
from distct.kernels.constants import GROUP_LANES
from distct.operators.thread_pool import ThreadPool
from distct.preprocess.roll import RolledDetector
from distct.statistics.air import is_truncated, shadow_of

RESIDUAL = "residual"  # This is the code of what is said of the comparison.
CHECK_KEY = "misfit"  # Stores hold the last check's value under this key.
FEWEST_TO_JUDGE = 16  # With fewer views, a coarse volume settles too slowly to judge a geometry.
POOR = 2  # So many times the usual residual shows that something is wrong.
_FLATTEST = 1.6  # A volume of few slices may be this many times as wide.
# In pixels. The first blur hides what coarse voxels can't show. Taking the second away leaves the
# edges, without the slow errors of exposure, scatter and beam hardening.
_NARROW, _WIDE = 1.3, 5
_NOISE_MARGIN = 1.25  # The flat's noise, and the long tail of few counts, add to what is measured.
_OVER_NOISE = 1.5  # In very noisy sound scans, the residual was up to about as large as the noise.
_USUAL, _USUAL_IF_CUT = 0.1, 0.15  # Of random sound scans, about one in a hundred leaves more.
_PATCHED = 0.2  # A pixel of which more was filled in is not compared.


@dataclass(frozen=True)
class Comparison:
    """A coarse scan, and how well its own volume accounts for it.

    Attributes:
        scan: It holds the values of `thumbnails`.
        thumbnails: The coarse views.
        noise: The standard deviation of one of their readings.
        side: Their volume has at most the voxels of a cube of this side.
    """

    scan: CoarseScan
    thumbnails: Thumbnails
    noise: float
    side: int

    @classmethod
    def of(
        cls, thumbnails: Thumbnails, geometry: Trajectory, pool: ThreadPool, side: int = SIDE
    ) -> Self:
        """Make the thumbnails coarse. `geometry` is that of their views, in the scan's pixels."""
        small = _coarsened(thumbnails, geometry, side)
        beam = geometry.with_columns(small.columns).with_rows(small.rows)
        grid = Grid(beam.columns, beam.ray_spacing)
        if beam.is_laminography:
            grid = replace(grid, slices=grid.size)
        elif orbit := beam.midplane.orbit:
            grid = grid_holding_object(
                small.values, orbit, beam.default_grid(), may_be_truncated=True
            )
            shadowed = np.flatnonzero(shadow_of(small.values).any(axis=(0, 1)))
            reach = abs(shadowed - orbit.axis_column).max(initial=0)  # It may pass the grid's side.
            grid = replace(grid, size=max(grid.size, 2 * int(reach + 1)))
        joined = small.columns.step / thumbnails.columns.step
        joined *= small.rows.step / thumbnails.rows.step if beam.crosses_slices else 1
        return cls(
            CoarseScan(beam, small.values, grid, pool), small, thumbnails.noise / joined**0.5, side
        )

    @cached_property
    def predicted(self) -> Projections:
        return self.scan.operator.project(self.scan.volume)

    @cached_property
    def residual_edges(self) -> Projections:
        """The edges of the measured views, less those of the predicted ones."""
        return self.edges(self.difference(self.scan.sinogram, self.predicted))

    @cached_property
    def signal(self) -> float:
        """The root mean square of the measured edges."""
        return rms(self.edges(self.scan.sinogram)) or 1.0

    @cached_property
    def residual(self) -> float:
        """The share of the measured edges that neither the volume nor the noise accounts for."""
        excess = rms(self.residual_edges) ** 2 - (_NOISE_MARGIN * self.edge_noise) ** 2
        return float(np.sqrt(max(excess, 0)) / self.signal)

    @property
    def is_cut(self) -> bool:
        """Whether the object runs off the detector, so that the grid may not hold all of it."""
        return is_truncated(self.scan.sinogram)

    @property
    def usual_residual(self) -> float:
        """Sound scans like this one seldom leave more."""
        return max(_USUAL_IF_CUT if self.is_cut else _USUAL, self.noise_limit / 2)

    @property
    def noise_limit(self) -> float:
        """The residual that noise could account for, since the penalty also wears edges down."""
        return _OVER_NOISE * self.edge_noise / self.signal

    @cached_property
    def edge_noise(self) -> float:
        """What is left of the noise in the `edges`."""
        impulse = np.zeros((1, min(self.scan.sinogram.shape[1], 15), 63), np.float32)
        impulse[0, impulse.shape[1] // 2, 31] = self.noise
        return float(np.linalg.norm(self.edges(impulse)))

    def difference(self, measured: Projections, predicted: Projections) -> Projections:
        """It is zero where nothing was measured."""
        return (measured - predicted) * (self.thumbnails.patched < _PATCHED)

    def blurred(self, views: Projections) -> Projections:
        """Those views, without what is too fine for the volume to show."""
        axes = (1, 2) if self.scan.geometry.crosses_slices else (2,)
        return scipy.ndimage.gaussian_filter(views, _NARROW, mode="nearest", axes=axes)

    def edges(self, views: Projections) -> Projections:
        """The `blurred` views, without what changes slowly along a row."""
        smooth = self.blurred(views)
        return smooth - scipy.ndimage.gaussian_filter1d(smooth, _WIDE, mode="nearest", truncate=3)


def comparison_of(
    sample: Sample, roll_deg: float, polynomial: tuple[float, ...] = ()
) -> Comparison | None:
    """The comparison under the sample's geometry, or None if the scan is unfit for one.

    The views are first freed of that roll, and of beam hardening by that polynomial.
    """
    geometry, small = sample.geometry, sample.thumbnails
    if geometry.views_per_voxel < FEWEST_TELLING_VIEWS or geometry.columns < FEWEST_COLUMNS:
        return None
    if geometry.is_laminography or not np.isfinite(small.values).all() or small.values.max() <= 0:
        return None
    latest = sample.once(_latest)
    key = geometry, row_shifts_of(sample.reader), roll_deg, polynomial
    if key not in latest:
        small = small.unrolled(detector_of(sample.raw, roll_deg)).linearised(polynomial)
        latest.clear()
        try:
            comparison = Comparison.of(small, geometry[small.views], sample.pool)
            latest[key] = comparison if np.isfinite(comparison.residual) else None
        except InputError:  # No grid as wide as the detector fits inside the source's orbit.
            latest[key] = None
    return latest[key]


def other_batches(
    sample: Sample,
    comparison: Comparison,
    geometry: Trajectory,
    detector: RolledDetector,
    polynomial: tuple[float, ...] = (),
) -> Iterator[tuple[Thumbnails, Projections]]:
    """Batch by batch, the views that did not make the volume: as measured, and as predicted."""
    for batch in range(1, batches_of(sample.geometry)):
        small = Thumbnails.read(sample.reader, batch).unrolled(detector).linearised(polynomial)
        small = _coarsened(small, geometry[sample.thumbnails.views], comparison.side)
        yield small, comparison.scan.predicted_for(small.geometry(geometry))


def _latest(_: Sample) -> dict[object, Comparison | None]:
    """Holds the last comparison, which most findings in turn will ask for."""
    return {}


def _coarsened(thumbnails: Thumbnails, geometry: Trajectory, side: int) -> Thumbnails:
    """So coarse that their volume has at most the voxels of a cube of that side."""
    _, rows, columns = thumbnails.values.shape
    least = ceil_div(columns, int(_FLATTEST * side))
    if not geometry.crosses_slices:
        return thumbnails.subsampled(1, GROUP_LANES).binned(1, least)
    slices = max(rows, rows * geometry.views / geometry.views_per_voxel / 2)
    joined = max(least, coarsening(columns, slices, side))
    return thumbnails.binned(min(joined, rows), joined)


def rms(values: NDArray[Any]) -> float:
    return float(np.sqrt(np.square(values, dtype=np.float64).mean()))
