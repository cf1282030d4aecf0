"""Weighted least squares, with its steps fused into one pass over the sinograms."""

from dataclasses import dataclass

import numpy as np

from distct import kernels
from distct.methods.data_terms.base import DataTerm, DualStep
from distct.methods.problem import Problem
from distct.methods.ray_noise import ray_variances
from distct.operators import packed
from distct.operators.packed import Packed


@dataclass(frozen=True)
class LeastSquares(DataTerm):
    """f(r) = r' W r / 2, where W is the inverse of the noise's covariance.

    Attributes:
        coupling: The noise's power at f cycles a column is 1 + 4 coupling sin^2(pi f). Above 0, W
            discounts fine detail. From -1/4 to 0, neighbouring columns correlate positively.
        weighs_rays: Whether a ray that is noisier than the usual one counts for less.
        model_variances: What the model's own error adds to each ray's relative variance.
    """

    coupling: float = 0.0
    weighs_rays: bool = False
    model_variances: Packed | None = None

    def dual_step(self, problem: Problem, step_sizes: Packed) -> DualStep:
        return _Step(self, problem, step_sizes)


class _Step(DualStep):
    """The stationary noise goes into the filter. A ray's variance beyond it needs an auxiliary."""

    def __init__(self, term: LeastSquares, problem: Problem, step_sizes: Packed) -> None:
        super().__init__(problem, step_sizes)
        frequency = problem.preconditioner.frequency
        noise_power = 1 + 4 * term.coupling * np.sin(np.pi * frequency) ** 2
        self.response = (step_sizes / (1 + step_sizes * noise_power)).astype(np.float32)
        self.coupling, self.model_variances = term.coupling, term.model_variances
        self.variances = ray_variances(problem) if term.weighs_rays else None
        if term.model_variances is not None:
            self.variances = term.model_variances + (
                1 if self.variances is None else self.variances
            )
        self.auxiliary = [] if self.variances is None else [packed.zeros(*self.duals.shape)]

    def evidence_weights(self) -> Packed | None:
        """The model's error does not average out as noise does, so such rays count less."""
        if self.variances is None or self.model_variances is None:
            return super().evidence_weights()
        return np.sqrt(self.variances - self.model_variances) / self.variances

    def warm_start(self, projected: Packed) -> None:
        super().warm_start(projected)
        if self.variances is not None:
            excess = np.maximum(self.variances - 1, 0)
            projected -= np.multiply(self.duals, excess, out=self.auxiliary[0])

    def update(self, projected: Packed, relaxation: float) -> None:
        def step(
            slope: Packed, data: Packed, duals: Packed, residual: Packed, *noise: Packed
        ) -> None:
            kernel, rays, columns = kernels.primal_dual, packed.length(slope), slope.shape[-2]
            arrays = slope, data, duals, residual
            kernel.data_slope(*arrays, rays // columns, columns, self.coupling, relaxation)
            if noise and relaxation:  # A warm start sets the auxiliary itself.
                kernel.absorb_noise(
                    slope, duals, noise[0], noise[1], rays, self.auxiliary_step, relaxation
                )

        self.gradient, pool = projected, self.problem.operator.partition.pool
        noise = () if self.variances is None else (self.variances, *self.auxiliary)
        pool.in_parts(step, projected, self.problem.data, self.duals, self.residual, *noise)
