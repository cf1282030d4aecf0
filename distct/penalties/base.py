"""The two forms in which a solver can take a penalty R. A penalty may offer both."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from distct.operators.packed import Active, Packed, PerLane
from distct.operators.partition import Partition


class SmoothPenalty(ABC):
    """A penalty for solvers that follow its gradient."""

    @abstractmethod
    def value_and_gradient(self, image: Packed) -> tuple[PerLane, Packed]:
        """R(image), summed over each lane, and the gradient of that."""


class StepSettings(NamedTuple):
    """What the primal-dual solver tells a penalty."""

    partition: Partition  # It offers threads, and the halos of a penalty that spans slices.
    support: Packed | None  # The operator's. A step may keep the image at 0 outside it.
    alpha: PerLane
    step: PerLane  # The primal step size. The duals may take half of what that allows.
    contrast: PerLane  # The height of a real edge in each slice.
    bounds: tuple[float, float]  # The least and the greatest value of a pixel.
    # A step must leave the other voxels as they are. The solver may add to it between steps.
    active: Active | None = None


class FusedStep(Protocol):
    """The primal half of a primal-dual step, and the penalty's dual half, in one pass over memory.

    Attributes:
        duals: The penalty's dual variables, with an image's first axis, for checkpoints.
        weight_cut: The per cent by which the solver has lowered each pixel's local weight.
    """

    duals: NDArray[Any]
    weight_cut: NDArray[np.int8]

    def update(
        self, image: Packed, gradient: Packed, relaxation: float, iteration: int, *, reweights: bool
    ) -> tuple[PerLane, PerLane]:
        """Step `image` in place. Gives each lane's squared change, and its squared norm.

        `gradient` is the data term's, and is overwritten with the extrapolated image, 2 new - old.
        `reweights` says whether the image is far enough along for its edges to set local weights.
        """


class FusedPenalty(ABC):
    """A penalty for the primal-dual solver. It keeps its own dual variables."""

    @abstractmethod
    def fused_step(self, blank: Packed, settings: StepSettings) -> FusedStep:
        """Prepare to minimise alpha R plus the data term, for images of the shape of `blank`."""

    def coarser(self) -> Self:
        """The same for pixels that are twice as wide."""
        return self
