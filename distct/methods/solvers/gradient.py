"""Solvers that follow the gradient of a smooth penalty.

`gpbb` and `upn` are those of Jensen, Jorgensen, Hansen and Jensen (BIT 52, 2012).

Steps are chosen lane by lane. A search goes on until every live lane accepts; a lane that has
accepted keeps its step, and so gets the same point again.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distct.methods.problem import Problem
from distct.operators import packed
from distct.operators.packed import Packed, PerLane
from distct.penalties import SmoothPenalty

_MOST_BACKTRACKS = 60
# gpbb: Armijo's constant, and how many past values the non-monotone line search compares with.
_SUFFICIENT_DECREASE, _MEMORY = 0.1, 3
# upn: the factors that correct its estimates of the Lipschitz constant L and the strong convexity,
# and the first estimate of that convexity, over L.
_LIPSCHITZ_GROWTH, _CONVEXITY_DECAY, _FIRST_CONVEXITY = 1.3, 0.7, 1e-4
_ROUNDING = 1e-6  # of a value of the objective, in float32


@dataclass(frozen=True)
class Iterate:
    """An image x, with Ax - y and the objective there."""

    x: Packed
    residual: Packed
    value: PerLane
    penalty_gradient: Packed


@dataclass(frozen=True)
class SmoothObjective:
    """f(x) = |Ax - y|^2 / 2 + alpha R(x) for a smooth penalty R, within `bounds`."""

    problem: Problem
    alpha: PerLane
    penalty: SmoothPenalty
    bounds: tuple[float, float]
    data_curvature: PerLane  # an upper bound of |A'A|
    live: NDArray[np.bool_]  # The caller clears lanes that have stopped.

    def at(self, x: Packed, residual: Packed | None = None) -> Iterate:
        if residual is None:
            residual = self.problem.matrix.forward(x) - self.problem.data
        penalty, gradient = self.penalty.value_and_gradient(x)
        penalty = self.problem.operator.partition.sum(penalty)
        value = self.problem.dot(residual, residual) / 2 + self.alpha * penalty
        return Iterate(x, residual, value, gradient)

    def gradient(self, point: Iterate) -> Packed:
        gradient = self.problem.matrix.adjoint(point.residual)
        return packed.combine(1, gradient, self.alpha, point.penalty_gradient, out=gradient)

    def step(self, point: Iterate, gradient: Packed, length: PerLane) -> tuple[Iterate, Packed]:
        """The projected gradient step, and the move that it makes."""
        x = packed.combine(1, point.x, -length, gradient, self.bounds)
        return self.at(x), packed.combine(1, x, -1, point.x)


def descend_penalty(
    problem: Problem, penalty: SmoothPenalty, image: Packed, length: PerLane
) -> None:
    """Step down the penalty alone, so that the pixel that changes most changes by `length`."""
    gradient = penalty.value_and_gradient(image)[1]
    packed.combine(
        1, image, -packed.ratio(length, problem.peak(gradient)), gradient, (0, np.inf), image
    )


# Each yields a point and the norm of the gradient map near it.
Progress = Iterator[tuple[Iterate, PerLane]]


def gpbb(f: SmoothObjective, point: Iterate) -> Progress:
    """Projected gradient with Barzilai-Borwein steps and a non-monotone line search."""
    dot, gradient = f.problem.dot, f.gradient(point)
    length = np.full(f.problem.width, 1 / f.data_curvature)
    recent = deque([point.value], maxlen=_MEMORY)
    while True:
        for _ in range(_MOST_BACKTRACKS):
            new, move = f.step(point, gradient, length)
            decrease = _SUFFICIENT_DECREASE * dot(gradient, move)
            allowed = np.max(recent, axis=0) * (1 + _ROUNDING) + decrease
            rejected = f.live & ~(new.value <= allowed)
            if not rejected.any():
                break
            length = np.where(rejected, length / 4, length)
        moved = dot(move, move)
        yield new, np.sqrt(moved) / length
        new_gradient = f.gradient(new)
        curvature = dot(move, packed.combine(1, new_gradient, -1, gradient, out=gradient))
        length = np.where(f.live & (curvature > 0), packed.ratio(moved, curvature), length)
        point, gradient = new, new_gradient
        recent.append(point.value)


def upn(f: SmoothObjective, point: Iterate, *, strongly_convex: bool) -> Progress:
    """Nesterov's method, with the Lipschitz constant and the convexity estimated on the way."""
    dot, width = f.problem.dot, f.problem.width
    lipschitz = np.full(width, f.data_curvature)
    convexity = _FIRST_CONVEXITY * lipschitz if strongly_convex else np.zeros(width)
    theta, promised = np.ones(width), np.full(width, np.inf)
    lookahead = point
    while True:
        gradient = f.gradient(lookahead)
        for _ in range(_MOST_BACKTRACKS):
            new, move = f.step(lookahead, gradient, 1 / lipschitz)
            moved = dot(move, move)
            bound = lookahead.value * (1 + _ROUNDING) + dot(gradient, move) + lipschitz / 2 * moved
            rejected = f.live & ~(new.value <= bound)
            if not rejected.any():
                break
            lipschitz = np.where(rejected, _LIPSCHITZ_GROWTH * lipschitz, lipschitz)
        gradient_map = lipschitz * np.sqrt(moved)
        yield new, gradient_map

        restart = np.zeros(width, np.bool_)
        if strongly_convex:
            back = packed.combine(1, point.x, -1, lookahead.x, out=move)
            excess = point.value - lookahead.value - dot(gradient, back)
            measurable = excess > _ROUNDING * point.value
            local = packed.ratio(2 * excess, dot(back, back))
            convexity = np.where(measurable, np.minimum(convexity, local), convexity)
            # The gradient map's square must fall by 1 - sqrt(convexity / L) a step.
            restart = gradient_map**2 > promised
            convexity = np.where(restart, _CONVEXITY_DECAY * convexity, convexity)
            fresh = restart | np.isinf(promised)
            slack = 4 * lipschitz / convexity
            promised = np.where(fresh, slack * gradient_map**2, promised)
            promised *= 1 - np.sqrt(convexity / lipschitz)
            theta = np.where(restart, 1, theta)

        linear = theta**2 - convexity / lipschitz
        next_theta = (np.sqrt(linear**2 + 4 * theta**2) - linear) / 2
        momentum = np.where(restart, 0, theta * (1 - theta) / (theta**2 + next_theta))
        # The residual is linear in x, so the look-ahead point needs no projection of its own.
        lookahead = f.at(
            packed.combine(1 + momentum, new.x, -momentum, point.x),
            packed.combine(1 + momentum, new.residual, -momentum, point.residual),
        )
        point, theta = new, next_theta
