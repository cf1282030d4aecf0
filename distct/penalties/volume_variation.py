"""Total variation across slices as well as within them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.operators import packed
from distct.operators.packed import Packed, PerLane
from distct.operators.partition import Partition
from distct.penalties.base import Bounds, FusedPenalty, FusedStep

# The duals are int8: on castings, floats gave the same images to 0.02 dB.
# Over-relaxed, they may pass their bound, so this many steps of the 127 reach it.
_STEPS_TO_BOUND = 64
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # The fractions of its multiples spread most evenly.


@dataclass(frozen=True)
class VolumeTV(FusedPenalty):
    """`ReweightedTV`, with differences to all six neighbours. The lanes must be one problem.

    Attributes:
        reweighting: As in `ReweightedTV`.
        z_scale: The factor of differences along z: a pixel's width over a slice's thickness.
        slices: How many this part has. Any further lanes are spare.
    """

    reweighting: float
    z_scale: float
    slices: int

    def fused_step(
        self,
        blank: Packed,
        partition: Partition,
        alpha: PerLane,
        step: PerLane,
        contrast: PerLane,
        bounds: Bounds,
    ) -> FusedStep:
        return _Step(self, blank, partition, alpha, step, contrast, bounds)


class _Step:
    def __init__(
        self,
        penalty: VolumeTV,
        blank: Packed,
        partition: Partition,
        alpha: PerLane,
        step: PerLane,
        contrast: PerLane,
        bounds: Bounds,
    ) -> None:
        self.partition, self.bounds, (groups, *_, width) = partition, bounds, blank.shape
        radius = alpha * np.sqrt(0.5)  # Each pair of neighbours is counted twice.
        unit = np.where(radius > 0, radius / _STEPS_TO_BOUND, 1)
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
        self.relief = packed.zeros(*blank.shape, dtype=np.int8)

    def take(
        self, image: Packed, ahead: Packed, relaxation: float, taken: int, *, has_edges: bool
    ) -> tuple[PerLane, PerLane]:
        kernel, team, (groups, size, _, width) = (
            kernels.variation_3d,
            self.partition.team,
            image.shape,
        )
        self.constants[kernels.primal_dual.RELAXATION] = relaxation
        by_group = np.hstack([self.scales, self.reweighting * has_edges], dtype=np.float32)
        arrays, settings = (image, ahead, self.duals), (self.constants, by_group)
        sums = packed.zeros(size, 2, width)

        halos = self._halos(self.duals[0, ..., kernel.DOWN, 0], self.duals[-1, ..., kernel.UP, -1])

        def descend(rows: slice) -> None:
            place = groups, size, rows.start, rows.stop
            kernel.descend(*arrays, *place, *settings, halos, *self.bounds, sums)

        team.share(descend, size)
        ends = (np.stack([image[end, ..., end], ahead[end, ..., end]]) for end in (0, -1))
        image_halos, ahead_halos = self._halos(*ends)

        # Rounding would swallow the small steps that flatten a gentle slope, so it is dithered.
        dither = 0.98 * (taken * _GOLDEN_RATIO % 1 - 0.5)

        def ascend(rows: slice) -> None:
            place = groups, size, rows.start, rows.stop
            kernel.ascend(*arrays, self.relief, *place, *settings, image_halos, ahead_halos, dither)

        team.share(ascend, size)
        moved, energy = sums.sum(axis=0, dtype=np.float64)
        return moved, energy

    def _halos(self, bottom: NDArray[np.generic], top: NDArray[np.generic]) -> Packed:
        """Those from below and from above, in turn for each pixel, in one lane."""
        return np.stack(self.partition.halos(bottom, top), axis=-1, dtype=np.float32)[..., None]
