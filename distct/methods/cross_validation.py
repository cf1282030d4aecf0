"""Cross-validation: choose the alpha whose image best predicts views that were held out of it.

Each lane holds one trial: a detector row, the views that it holds out, and an alpha.
"""

import functools
from dataclasses import replace
from itertools import islice

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.arithmetic import parabola_minimum
from distct.geometry import Floats
from distct.methods.base import Choice, Trials
from distct.methods.problem import Problem
from distct.methods.solvers.coarse_start import coarse_to_fine, coarser_setups, specs_of_all_grids
from distct.methods.solvers.primal_dual import Objective
from distct.operators.cache import Cache, build_afresh
from distct.operators.packed import PerLane
from distct.operators.setup import Setup
from distct.operators.thread_pool import ThreadPool
from distct.statistics.noise import noise_in_shadow, roughness

_FEWEST_DIRECTIONS = 6  # With fewer, holding one out changes the problem too much.
_SAME_DIRECTION = 0.3  # of the usual gap: a view this near another would give its readings away.
FOLDS = 8  # As in k-fold cross-validation: one direction in so many is held out.
_ALPHAS, _SPACING = 8, 1.8  # How many alphas a round tries, and the ratio between neighbours.
_TRIALS, _TRIALS_OF_ONE_ROW = 4, 2  # Folds tried for each alpha: more are steadier, but slower.
# So many further rounds may follow, while the error falls below this share from alpha to alpha.
_MOST_WIDENINGS, _STILL_FALLING = 3, 0.998
_MODEL_ERROR = 0.002  # of the peak: no model fits real data better, however quiet they are.
_TRIAL_STEPS, _STEPS_PER_SPARSITY = 50, 35  # With few views, the penalty takes longer to fill in.
_STEPS_FROM_COARSE = 12  # It has filled in on the coarser grids already.
# By sparsity: against known objects, the truest image came from an alpha about this much above the
# one that predicts best, where the error of prediction is within a per cent or two of its least.
_TRUER_IMAGE = {0.25: 1.9, 0.4: 1.6}
# With few views, trials from a coarse start settle further, and favour a larger alpha themselves.
_TRUER_FROM_COARSE = _TRUER_IMAGE | {0.7: 1.25}
_MOST_WITH_INSERTS = 1.2  # times `initial_alpha`
# On circles, these two give about the alpha that cross-validation does, in clean and noisy scans.
_OVER_NOISE, _MISFIT_OF_VOXELS = 1.15, 0.004


def direction_numbers(angles_deg: Floats) -> NDArray[np.int64]:
    """Number the views by the way that they look. Opposite and repeated views share a number."""
    order = np.argsort(angles_deg % 180, kind="stable")
    gaps = np.diff(angles_deg[order] % 180, append=angles_deg[order[0]] % 180 + 180)
    parted = gaps > _SAME_DIRECTION * np.quantile(gaps, 0.75) + 1e-6
    numbers = np.empty(len(order), np.int64)
    numbers[order] = (np.cumsum(parted) - parted) % max(parted.sum(), 1)
    return numbers


def initial_alpha(problem: Problem) -> PerLane:
    """An alpha about as large as the noise's back projection, which the penalty must hold back."""
    noise = np.hypot(roughness(problem.sinogram), _MODEL_ERROR * problem.peak(problem.sinogram))
    return noise * np.sqrt(problem.setup.curvature)


def alpha_from_noise(
    name: str, setup: Setup, sample: NDArray[np.float32], error: float | None
) -> Choice:
    """For a cone that has no rows which pass as fans. `error` is that of a rough volume."""
    noise = np.hypot(noise_in_shadow(sample), _MISFIT_OF_VOXELS * sample.max())
    alpha = float(f"{_OVER_NOISE * noise * np.sqrt(setup.curvature):.4g}")
    reason = f"Set alpha={alpha:g} from the noise."
    if error is not None:
        reason += f" A coarse volume predicts held-out views to {100 * error:.2f} %."
    return Choice(name, alpha, error, reason)


def search_alpha(
    name: str, objective: Objective, setup: Setup, sample: NDArray[np.float32], trials: Trials
) -> Choice:
    """Choose alpha for the method `name` by cross-validation on `sample`: (row, view, column).

    Each round tries a geometric series of alphas, at first about `initial_alpha`, and measures |Ax
    - y| / |y| over the held-out views. If the best is at an end of the series, the next round goes
    on from there. `trials` runs the reconstructions, which minimise `objective`.
    """
    guesses = initial_alpha(Problem.of(setup, sample.swapaxes(0, 1), build_afresh))
    guess = float(np.median(guesses[: len(sample)]))
    direction = direction_numbers(setup.geometry.angles_deg)
    if guess == 0:
        return Choice(name, 0.0, None, "The scan is blank, so there is no weight to choose.")
    if direction.max() + 1 < _FEWEST_DIRECTIONS:
        reason = f"With too few views to hold any out, alpha={guess:.4g} was set from the noise."
        return Choice(name, float(f"{guess:.4g}"), None, reason)

    folds = min(FOLDS, direction.max() + 1)
    repeats = range(_TRIALS if len(sample) > 1 else _TRIALS_OF_ONE_ROW)
    rows = sample[[trial % len(sample) for trial in repeats]]
    held_folds = [folds // 4, 3 * folds // 4, folds // 2, 0]
    held = np.array([direction % folds == held_folds[trial] for trial in repeats])
    measured = float(np.square(rows[held], dtype=np.float64).sum()) or 1.0

    errors: dict[float, float] = {}  # by the power of the spacing
    powers = np.arange(_ALPHAS) - (_ALPHAS - 1) / 2
    trial, place = np.divmod(np.arange(len(rows) * _ALPHAS), _ALPHAS)
    specs = specs_of_all_grids(setup, objective)
    for _ in range(1 + _MOST_WIDENINGS):
        alphas = guess * _SPACING ** powers[place]
        works = [
            functools.partial(
                _held_out_errors, objective, setup, alphas[k], rows[trial[k]], held[trial[k]]
            )
            for k in np.arange(len(alphas)).reshape(-1, trials.width)
        ]
        squares = np.concatenate(trials.run(works, specs)).reshape(len(rows), -1).sum(axis=0)
        errors |= dict(zip(powers, np.sqrt(squares / measured), strict=True))
        best = min(errors, key=errors.__getitem__)
        outward = (best == max(errors)) - 1 * (best == min(errors))
        if not outward or errors[best] > _STILL_FALLING * errors[best - outward]:
            break
        powers = best + outward * np.arange(1, _ALPHAS + 1)

    factors = _TRUER_FROM_COARSE if coarser_setups(setup, objective) else _TRUER_IMAGE
    truer = np.interp(setup.sparsity, list(factors), list(factors.values()))
    lowest = best + parabola_minimum([errors.get(best + step, np.nan) for step in (-1, 0, 1)])
    factor = truer * _SPACING**lowest
    if setup.main_mu:  # The trials take an insert's streaks for noise, but the solver will not.
        factor = min(factor, _MOST_WITH_INSERTS)
    alpha = float(f"{factor * guess:.4g}")
    reason = f"Chose alpha={alpha:g}. Held-out views are predicted to {100 * errors[best]:.2f} %."
    return Choice(name, alpha, float(errors[best]), reason)


def _held_out_errors(
    objective: Objective,
    setup: Setup,
    alphas: Floats,
    rows: NDArray[np.float32],
    held: NDArray[np.bool_],
    pool: ThreadPool,
    cache: Cache,
) -> Floats:
    """For each lane, the squared residual of the views that it holds out."""
    problem = Problem.of(setup, rows.swapaxes(0, 1), cache, pool=pool)
    held_out = np.ascontiguousarray(held.T[:, None], np.float32)
    steps = coarse_to_fine(replace(problem, ray_weights=1 - held_out), objective, alphas)
    count = round(_TRIAL_STEPS + _STEPS_PER_SPARSITY * min(setup.sparsity, 1))
    count = _STEPS_FROM_COARSE if coarser_setups(setup, objective) else count
    image = next(islice(steps, count, None)).image
    residual = (problem.matrix.forward(image) - problem.data) * held_out
    if setup.deblurred:  # The error is that of the readings as they were measured.
        residual = scipy.ndimage.gaussian_filter1d(residual, setup.deblurred, axis=1)
    return problem.dot(residual, residual)
