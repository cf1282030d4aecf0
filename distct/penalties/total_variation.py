"""Total variation (Rudin, Osher and Fatemi, Physica D 60, 1992), within each slice."""

import itertools
from dataclasses import dataclass

import numpy as np

from distct import kernels
from distct.arithmetic import ceil_div
from distct.kernels.constants import TILE_SIDE
from distct.operators import packed
from distct.operators.matrix import whole_support
from distct.operators.packed import Packed, PerLane
from distct.penalties.base import FusedPenalty, FusedStep, SmoothPenalty, StepSettings

Span = tuple[int, int]

NEARLY_PLAIN = 1e-4  # With tau at this share of the image's scale, Huber's TV acts like plain TV.
_LEAST_TAU = 1e-18  # The kernels divide by tau.
# In a cone and in `auto`, duals are int16, which halves their memory and its traffic. Their bound
# is this integer, which leaves room for over-relaxation to overshoot it.
_INTEGER_BOUND = 8192


@dataclass(frozen=True)
class HuberTV(SmoothPenalty, FusedPenalty):
    """R(x) = sum huber(|grad x|), with forward differences.

    Attributes:
        tau: huber(t) is t^2 / (2 tau) below this, and t - tau / 2 above.
        isotropic: If false, the differences along x and y are penalised apart. The primal-dual
            solver ignores this.
    """

    tau: PerLane | float = 0.0
    isotropic: bool = True

    def value_and_gradient(self, image: Packed) -> tuple[PerLane, Packed]:
        *_, rows, columns, width = image.shape
        row_values, gradient = packed.zeros(*image.shape[:-2], width), packed.zeros(*image.shape)
        taus = packed.per_lane(np.maximum(self.tau, _LEAST_TAU), image)
        for plane in np.ndindex(image.shape[:-3]):
            buffers = packed.zeros(columns, width), row_values[plane], gradient[plane]
            kernels.variation.huber(image[plane], rows, columns, taus, self.isotropic, *buffers)
        return packed.total(row_values), gradient

    def fused_step(self, blank: Packed, settings: StepSettings) -> FusedStep:
        return _Step(blank, settings, self.tau, None)


@dataclass(frozen=True)
class ReweightedTV(FusedPenalty):
    """R(x) = sum w |grad x|, with differences to all four neighbours, and w low at edges.

    w follows the image as it forms (Candes, Wakin and Boyd, J. Fourier Anal. Appl. 14, 2008).

    Attributes:
        reweighting: An edge that rises by the full contrast in one pixel has w = 1 / (1 + this).
    """

    reweighting: float

    def fused_step(self, blank: Packed, settings: StepSettings) -> FusedStep:
        return _Step(blank, settings, 0.0, self.reweighting)


class _Step:
    """With no `reweighting` it takes forward differences, and with one those to all four sides."""

    def __init__(
        self, blank: Packed, settings: StepSettings, tau: PerLane | float, reweighting: float | None
    ) -> None:
        symmetric, reweighting = reweighting is not None, reweighting or 0.0
        partition, support, alpha, step, contrast, self.bounds, _active = settings
        share = 0.5 if symmetric else 1.0  # Differences to four neighbours count each pair twice.
        radius, is_int16 = alpha * np.sqrt(share), partition.joins_lanes or symmetric
        unit = np.where(is_int16 & (radius > 0), radius / _INTEGER_BOUND, 1)
        dual_step = share / (16 * step) / unit  # |grad|^2 is up to 8, and the data take half.
        smoothing = dual_step * np.maximum(tau, _LEAST_TAU) / np.sqrt(share)
        by_lane = [step, 0 * step, unit, dual_step, dual_step * symmetric, radius / unit, smoothing]
        self.constants, self.pool = np.array(by_lane, np.float32), partition.pool
        # The kernel measures an edge by central differences, which span two pixels.
        self.reweighting = packed.ratio(reweighting / 2, contrast).reshape(-1, blank.shape[-1])
        shape = *blank.shape[:-1], 4, blank.shape[-1]
        self.duals = packed.zeros(*shape, dtype=np.int16 if is_int16 else np.float32)
        self.support = whole_support(blank, blank.shape[-2]) if support is None else support
        self.weight_cut = packed.zeros(*blank.shape, dtype=np.int8)

    def update(
        self, image: Packed, gradient: Packed, relaxation: float, iteration: int, *, reweights: bool
    ) -> tuple[PerLane, PerLane]:
        self.constants[kernels.primal_dual.RELAXATION] = relaxation
        at_edges, size = (self.reweighting * reweights).astype(np.float32), image.shape[-2]
        whole = image, gradient, self.duals, self.weight_cut
        arrays = [one.reshape(len(at_edges), -1, image.shape[-1]) for one in whole]
        sums = packed.zeros(len(at_edges), size, 2, image.shape[-1])

        def step_rows(work: tuple[int, Span, Span]) -> None:
            k, image_rows, dual_rows = work
            own = arrays[0][k], arrays[1][k], arrays[2][k], arrays[3][k], self.support
            settings = self.constants, at_edges[k], *self.bounds
            kernels.primal_dual.update_image(*own, size, image_rows, dual_rows, *settings, sums[k])

        # Threads take bands of rows. The duals on both sides of a seam wait for both bands.
        count = min(ceil_div(self.pool.threads, len(sums)), ceil_div(size, TILE_SIDE))
        spans = [(band.start, band.stop) for band in packed.even_runs(size, count)]
        bands = [((a, b), (a + (a > 0), b - (b < size))) for a, b in spans]
        self.pool.map(step_rows, [(k, *band) for k in range(len(sums)) for band in bands])
        for k, (seam, _) in itertools.product(range(len(sums)), spans[1:]):
            step_rows((k, (seam, seam), (seam - 1, seam + 1)))
        moved, energy = sums.reshape(-1, *sums.shape[2:]).sum(axis=0, dtype=np.float64)
        return moved, energy
