"""Total variation (Rudin, Osher and Fatemi, Physica D 60, 1992), within each slice."""

from dataclasses import dataclass

import numpy as np

from distct import kernels
from distct.operators import packed
from distct.operators.packed import Packed, PerLane
from distct.penalties.base import Bounds, FusedPenalty, FusedStep, SmoothPenalty

NEARLY_PLAIN = 1e-4  # With tau at this share of the image's scale, Huber's TV acts like plain TV.
_LEAST_TAU = 1e-18  # The kernel divides by tau.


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

    def fused_step(
        self, blank: Packed, alpha: PerLane, step: PerLane, contrast: PerLane, bounds: Bounds
    ) -> FusedStep:
        return _fused_step(blank, alpha, step, bounds, self.tau, 0 * contrast, symmetric=False)


@dataclass(frozen=True)
class ReweightedTV(FusedPenalty):
    """R(x) = sum w |grad x|, with differences to all four neighbours, and w low at edges.

    w follows the image as it forms (Candes, Wakin and Boyd, J. Fourier Anal. Appl. 14, 2008).

    Attributes:
        reweighting: An edge that rises by the full contrast in one pixel has w = 1 / (1 + this).
    """

    reweighting: float

    def fused_step(
        self, blank: Packed, alpha: PerLane, step: PerLane, contrast: PerLane, bounds: Bounds
    ) -> FusedStep:
        # The kernel measures an edge by central differences, which span two pixels.
        per_rise = packed.ratio(self.reweighting / 2, contrast)
        return _fused_step(blank, alpha, step, bounds, 0.0, per_rise, symmetric=True)


def _fused_step(
    blank: Packed,
    alpha: PerLane,
    step: PerLane,
    bounds: Bounds,
    tau: PerLane | float,
    reweighting: PerLane,
    *,
    symmetric: bool,
) -> FusedStep:
    # Differences to four neighbours count each pair of pixels twice.
    share, size = 0.5 if symmetric else 1.0, blank.shape[-2]
    dual_step = share / (16 * step)  # |grad|^2 is at most 8, and the data take half of the step.
    radius, smoothing = alpha * np.sqrt(share), dual_step * tau / np.sqrt(share) + 1e-30
    by_lane = [step, dual_step, dual_step * symmetric, radius, smoothing, np.ones_like(step)]
    constants, planes = np.array(by_lane, np.float32), packed.length(blank) // size**2
    duals = packed.zeros(*blank.shape[:-1], 4, blank.shape[-1])
    sums = packed.zeros(2, blank.shape[-1])

    def take_step(
        image: Packed, ahead: Packed, relaxation: float, *, has_edges: bool
    ) -> tuple[PerLane, PerLane]:
        constants[-1], at_edges = relaxation, (reweighting * has_edges).astype(np.float32)
        kernels.primal_dual.update_image(
            image, ahead, duals, planes, size, constants, at_edges, *bounds, sums
        )
        return sums[0].astype(np.float64), sums[1].astype(np.float64)

    return take_step
