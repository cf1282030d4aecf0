"""A data term f(Ax - y), in the form that the primal-dual solver takes."""

from abc import ABC, abstractmethod

import numpy as np

from distct.methods.problem import Problem
from distct.operators import packed
from distct.operators.packed import Packed


class DualStep(ABC):
    """The data term's half of a primal-dual iteration, with the variables that it keeps.

    The solver moves the duals by `gradient`, filtered along the detector's columns by `response`.

    Attributes:
        response: (frequency, lane): the step sizes of the duals.
        duals: One for each ray. At the solution they are the gradient of f.
        residual: Ax - y.
        gradient: That of the Lagrangian, with respect to the duals.
        auxiliary: Any further sinograms that a checkpoint must hold.
        variances: Each ray's relative noise variance, unless all are alike.
    """

    variances: Packed | None = None

    def __init__(self, problem: Problem, step_sizes: Packed) -> None:
        self.problem, self.response, data = problem, step_sizes.astype(np.float32), problem.data
        self.duals, self.residual = packed.like(data), np.negative(data, out=packed.like(data))
        self.gradient = packed.copy(self.residual)
        self.auxiliary: list[Packed] = []
        # An auxiliary's step size. Its product with the duals' is 0.2, and the image's is 0.5.
        self.auxiliary_step = packed.per_lane(0.2 / step_sizes.max(axis=0), data)

    def evidence_weights(self) -> Packed | None:
        """Factors that give every ray's residual the same noise, unless it has that already."""
        if self.variances is None:
            return None
        deviations = np.sqrt(self.variances, out=packed.like(self.variances))
        return np.reciprocal(deviations, out=deviations)

    def warm_start(self, projected: Packed) -> None:
        """Begin from `duals`, and from the image whose projection is given."""
        np.subtract(projected, self.problem.data, out=self.residual)
        self.update(projected, 0.0)

    @abstractmethod
    def update(self, projected: Packed, relaxation: float) -> None:
        """Turn the extrapolated image's projection into `gradient`, and update `residual`."""


class DataTerm(ABC):
    """A convex function f of the residual. It is a small value that can be sent to a worker."""

    @abstractmethod
    def dual_step(self, problem: Problem, step_sizes: Packed) -> DualStep:
        """`step_sizes` are the largest that converge, by frequency and lane."""


class ProximalDataTerm(DataTerm):
    """A data term that is given by its proximal operator alone.

    It converges soonest if it is scaled so that its second derivative is about 1.
    """

    @abstractmethod
    def prox(self, problem: Problem, residual: Packed, step: Packed) -> Packed:
        """The r that minimises f(r) + |r - residual|^2 / (2 step), with a step for each lane."""

    def dual_step(self, problem: Problem, step_sizes: Packed) -> DualStep:
        return _SplitStep(self, problem, step_sizes)


class _SplitStep(DualStep):
    """Variable splitting: it minimises f(r) subject to r = Ax - y, so any f suits the filter."""

    def __init__(self, term: ProximalDataTerm, problem: Problem, step_sizes: Packed) -> None:
        super().__init__(problem, step_sizes)
        self.prox, self.auxiliary = term.prox, [packed.zeros(*self.duals.shape)]

    def update(self, projected: Packed, relaxation: float) -> None:
        (split,), step = self.auxiliary, self.auxiliary_step
        projected -= self.problem.data
        self.residual += relaxation / 2 * (projected - self.residual)
        change = self.prox(self.problem, split + step * self.duals, step) - split
        projected -= split + 2 * change
        split += relaxation * change
        self.gradient = projected
