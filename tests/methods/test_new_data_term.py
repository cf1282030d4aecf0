"""A data term that the source has never heard of, against SciPy's minimiser."""

from dataclasses import dataclass

import numpy as np
import pytest

from distct.methods import TV
from distct.methods.data_terms import LeastSquares, ProximalDataTerm
from distct.methods.solvers.primal_dual import Objective, primal_dual
from distct.penalties import HuberTV
from tests.methods.tiny import assert_minimised, measured

DELTA, COUPLING = 0.1, -0.2


@dataclass(frozen=True)
class Huber(ProximalDataTerm):
    """r^2 / 2 up to `delta` and linear beyond, so that an outlier counts for little."""

    delta: float

    def prox(self, problem, residual, step):
        return residual - step * (residual / (1 + step)).clip(-self.delta, self.delta)


class RobustTV(TV):
    data_term = Huber(DELTA)

    def steps(self, problem):
        objective = Objective(HuberTV(self.tau), self.data_term)
        return primal_dual(problem, objective, problem.alpha_per_lane(self.alpha))


class CorrelatedTV(RobustTV):
    data_term = LeastSquares(COUPLING)


def huber(residual):
    gradient = residual.clip(-DELTA, DELTA)
    return np.vdot(gradient, residual - gradient / 2), gradient


def correlated(residual):
    difference = np.diff(np.eye(columns := residual.shape[-1]), axis=0)
    gradient = residual @ np.linalg.inv(np.eye(columns) + COUPLING * difference.T @ difference)
    return np.vdot(gradient, residual) / 2, gradient


@pytest.mark.parametrize(
    ("method", "loss", "beam"),
    [(RobustTV, huber, "stack"), (RobustTV, huber, "cone"), (CorrelatedTV, correlated, "cone")],
)
def test_the_solver_minimises_it(method, loss, beam, client):
    y = measured(beam)
    y *= 1 + (np.random.default_rng(1).random(y.shape) < 0.02)  # outliers
    assert_minimised(method, beam, y, lambda projected: loss(projected - y), client)
