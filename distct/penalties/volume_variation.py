"""Total variation across slices as well as within them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.constants import golden_ratio

from distct import kernels
from distct.operators import packed
from distct.operators.packed import Packed, PerLane
from distct.penalties.base import FusedPenalty, FusedStep, StepSettings

# The duals are int8: on castings, floats gave the same images to 0.02 dB.
# Their bound is this integer, which leaves room for over-relaxation to overshoot it.
_INTEGER_BOUND = 64
MOST_Z_SCALE = 2.0  # With more, the steps would be tiny.


@dataclass(frozen=True)
class VolumeTV(FusedPenalty):
    """`ReweightedTV`, with differences to all six neighbours. The lanes must be one problem.

    Attributes:
        reweighting: As in `ReweightedTV`.
        z_scale: The factor of differences along z: a pixel's width over a slice's thickness.
        slices: How many this rank has. Any further lanes are spare.
    """

    reweighting: float
    z_scale: float
    slices: int

    def fused_step(self, blank: Packed, settings: StepSettings) -> FusedStep:
        return _Step(self, blank, settings)

    def coarser(self) -> Self:
        return replace(self, z_scale=min(2 * self.z_scale, MOST_Z_SCALE))


class _Step:
    def __init__(self, penalty: VolumeTV, blank: Packed, settings: StepSettings) -> None:
        partition, _support, alpha, step, contrast, self.bounds, active = settings
        self.active = np.ones(blank.shape[:-1], np.bool_) if active is None else active
        self.partition, (groups, *_, width) = partition, blank.shape
        radius = alpha * np.sqrt(0.5)  # Each pair of neighbours is counted twice.
        unit = np.where(radius > 0, radius / _INTEGER_BOUND, 1)
        # |grad|^2 is up to 16 + 8 z_scale^2, and the data take half of the step.
        dual_step = 1 / (2 * (16 + 8 * penalty.z_scale**2) * step * unit)
        by_lane = [step, 0 * step, unit, dual_step, dual_step, radius / unit]
        self.constants = np.array(by_lane, np.float32)

        z = np.arange(groups * width).reshape(groups, width)
        top = penalty.slices - 1 if partition.is_highest else z.size
        rise, fall = z < top, (z <= top) & ((z > 0) | (not partition.is_lowest))
        self.scales = penalty.z_scale * np.stack([rise, fall], axis=1)
        # The kernel measures an edge by central differences, which span two pixels.
        self.reweighting = packed.ratio(penalty.reweighting / 2, contrast)[:, None]
        self.duals = packed.zeros(*blank.shape[:-1], 6, width, dtype=np.int8)
        self.weight_cut = packed.zeros(*blank.shape, dtype=np.int8)

    def update(
        self, image: Packed, gradient: Packed, relaxation: float, iteration: int, *, reweights: bool
    ) -> tuple[PerLane, PerLane]:
        kernel, pool = kernels.variation_3d, self.partition.pool
        _, size, _, width = image.shape
        self.constants[kernels.primal_dual.RELAXATION] = relaxation
        by_group = np.hstack([self.scales, self.reweighting * reweights], dtype=np.float32)
        arrays, settings = (image, gradient, self.duals), (self.constants, by_group)
        sums = packed.zeros(size, 2, width)

        halos = self._halos(self.duals[0, ..., kernel.DOWN, 0], self.duals[-1, ..., kernel.UP, -1])

        def descend(rows: slice) -> None:
            place = self.active, rows.start, rows.stop
            kernel.descend(*arrays, *place, *settings, halos, *self.bounds, sums)

        pool.share(descend, size)
        ends = (np.stack([image[end, ..., end], gradient[end, ..., end]]) for end in (0, -1))
        beyond, extrapolated = self._halos(*ends)

        # Rounding would swallow the small steps that flatten a gentle slope, so it is dithered.
        # The fractions of the golden ratio's multiples spread most evenly.
        dither = 0.98 * (iteration * golden_ratio % 1 - 0.5)

        def ascend(rows: slice) -> None:
            place = self.active, rows.start, rows.stop
            kernel.ascend(*arrays, self.weight_cut, *place, *settings, beyond, extrapolated, dither)

        pool.share(ascend, size)
        moved, energy = sums.sum(axis=0, dtype=np.float64)
        return moved, energy

    def _halos(self, bottom: NDArray[np.generic], top: NDArray[np.generic]) -> Packed:
        """Those from below and from above, in turn for each pixel, in one lane."""
        return np.stack(self.partition.halos(bottom, top), axis=-1, dtype=np.float32)[..., None]
