"""The penalty of prior image constrained compressed sensing (Chen, Tang and Leng, 2008)."""

from dataclasses import dataclass

from distct.operators import packed
from distct.operators.packed import Packed, PerLane
from distct.penalties.base import SmoothPenalty


@dataclass(frozen=True)
class PriorImageTV(SmoothPenalty):
    """R(x) = share TV(x - prior) + (1 - share) TV(x), where TV is `variation`."""

    variation: SmoothPenalty
    prior: Packed
    share: float

    def value_and_gradient(self, image: Packed) -> tuple[PerLane, Packed]:
        own, gradient = self.variation.value_and_gradient(image)
        apart, towards_prior = self.variation.value_and_gradient(image - self.prior)
        packed.combine(self.share, towards_prior, 1 - self.share, gradient, out=gradient)
        return self.share * apart + (1 - self.share) * own, gradient
