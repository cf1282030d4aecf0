"""Choose a penalty's weight by how well the image predicts views that it was not made from.

Each lane of a slab holds one trial: a row, the views that it leaves out, and a weight.
"""

import functools
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from distct.geometry.beams import Floats
from distct.methods.base import Choice, Problem, Trials
from distct.methods.primal_dual import Model, primal_dual, primal_dual_recipes
from distct.operators import slab
from distct.operators.noise import roughness
from distct.operators.slab import PerLane
from distct.operators.tables import Fetch, Setup, build_afresh

FEWEST_DIRECTIONS = 6
_FOLDS = 8
_WEIGHTS, _SPACING, _MOST_WIDENINGS = 8, 1.8, 3
# Against known objects, the truest image came from a weight about this much above the one that
# predicts best, where the error of prediction is still within a per cent or two of its least.
_TRUER_IMAGE = {0.25: 1.9, 0.4: 1.6}  # by sparsity


def directions(angles_deg: Floats) -> NDArray[np.int64]:
    """Number the views by the way that they look. Opposite and repeated views share a number."""
    order = np.argsort(angles_deg % 180, kind="stable")
    gaps = np.diff(angles_deg[order] % 180, append=angles_deg[order[0]] % 180 + 180)
    parted = gaps > 0.3 * np.quantile(gaps, 0.75) + 1e-6
    numbers = np.empty(len(order), np.int64)
    numbers[order] = (np.cumsum(parted) - parted) % max(parted.sum(), 1)
    return numbers


def rule_of_thumb(problem: Problem) -> PerLane:
    """A weight about as large as the noise's back projection, which the penalty must hold back."""
    # No model fits real data better than a few parts in a thousand, however quiet they are.
    noise = np.hypot(roughness(problem.sinogram), 0.002 * slab.peak(problem.sinogram))
    return noise * np.sqrt(problem.curvature)


def search_alpha(
    name: str, model: Model, setup: Setup, sample: NDArray[np.float32], run: Trials
) -> Choice:
    guesses = rule_of_thumb(Problem(setup, slab.pack(sample), build_afresh))
    guess = float(np.median(guesses[: len(sample)]))
    direction = directions(setup.geometry.angles_deg)
    if guess == 0:
        return Choice(name, 0.0, None, "The scan is blank, so there is no weight to choose.")
    if direction.max() + 1 < FEWEST_DIRECTIONS:
        reason = f"With too few views to hold any out, alpha={guess:.4g} was set from the noise."
        return Choice(name, float(f"{guess:.4g}"), None, reason)

    folds = min(_FOLDS, direction.max() + 1)
    trials = range(4 if len(sample) > 1 else 2)
    rows = sample[[trial % len(sample) for trial in trials]]
    left_out = [folds // 4, 3 * folds // 4, folds // 2, 0]
    held = np.array([direction % folds == left_out[trial] for trial in trials])
    measured = float(np.square(rows[held], dtype=np.float64).sum()) or 1.0

    errors: dict[float, float] = {}  # by the power of the spacing
    powers = np.arange(_WEIGHTS) - (_WEIGHTS - 1) / 2
    for _ in range(1 + _MOST_WIDENINGS):
        trial, weight = np.divmod(np.arange(len(rows) * _WEIGHTS), _WEIGHTS)
        alphas = guess * _SPACING ** powers[weight]
        works = [
            functools.partial(_misfits, model, setup, alphas[k], rows[trial[k]], held[trial[k]])
            for k in np.arange(len(alphas)).reshape(-1, run.width)
        ]
        by_lane = np.concatenate(run.run(works, primal_dual_recipes(setup)))
        misfits = by_lane.reshape(len(rows), -1).sum(axis=0)
        errors |= dict(zip(powers, np.sqrt(misfits / measured), strict=True))
        best = min(errors, key=errors.__getitem__)
        outward = (best == max(errors)) - 1 * (best == min(errors))
        if not outward or errors[best] > 0.998 * errors[best - outward]:
            break
        powers = best + outward * np.arange(1, _WEIGHTS + 1)

    truer = np.interp(setup.sparsity, list(_TRUER_IMAGE), list(_TRUER_IMAGE.values()))
    alpha = float(f"{truer * guess * _SPACING ** _lowest_point(errors):.4g}")
    reason = f"Chose alpha={alpha:g}. Held-out views are predicted to {100 * errors[best]:.2f} %."
    return Choice(name, alpha, float(errors[best]), reason)


def _misfits(
    model: Model,
    setup: Setup,
    alphas: Floats,
    rows: NDArray[np.float32],
    held: NDArray[np.bool_],
    fetch: Fetch,
) -> Floats:
    """For each lane, the squared misfit of the views that it holds out."""
    problem, left_out = Problem(setup, slab.pack(rows), fetch), held.T[:, None]
    steps = primal_dual(problem, model, alphas, used=~left_out)
    # The fewer the views, the longer the penalty takes to fill in what they miss.
    count = round(50 + 35 * min(setup.sparsity, 1))
    misfit = np.ascontiguousarray(next(islice(steps, count, None)).misfit * left_out)
    return problem.dot(misfit, misfit)


def _lowest_point(errors: dict[float, float]) -> float:
    """Of the parabola through the least error and those beside it."""
    best = min(errors, key=errors.__getitem__)
    before, least, after = (errors.get(best + step, np.nan) for step in (-1, 0, 1))
    bend = before - 2 * least + after
    return best + (before - after) / (2 * bend) if bend > 0 else best
