"""The beam hardening of a part with inserts, from each ray's path through either material.

As in Joseph and Spital (J. Comput. Assist. Tomogr. 2, 1978), a segmented image gives the paths.
No spectrum is known, so what a ray loses is fitted as a sum of a few convex terms.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from distct.geometry import Floats
from distct.methods.problem import Problem
from distct.operators.packed import Packed

_LOSSES = 4  # So many of the terms are losses to hardening. The two after them are linear.
_SURFACE_ERROR = 0.3  # columns: how far the segmented surface of the main material may be off


class Paths(NamedTuple):
    """The projections of a segmented image. Like the readings, they have no unit.

    Attributes:
        main: That of the whole part, as if it were all of the main material.
        excess: That of what the inserts attenuate beyond this.
        edges: That of the inserts' finest detail, which the image has too sharp or too soft.
    """

    main: Packed
    excess: Packed
    edges: Packed


def without_hardening(problem: Problem, paths: Paths, variances: Packed, noise: float) -> Packed:
    """The problem's readings, made linear in both paths. Each material keeps its mean level.

    `variances` are what the inserts add to each ray's, over that of the `noise`.
    """
    partition, is_kept = problem.operator.partition, problem.is_kept

    def sums(view: int) -> Floats:
        """The normal equations, and below them the two sums that set the levels."""
        main = paths.main[view]
        is_used = (main > 0) & is_kept[view]
        is_used[..., ::2, :] = False  # Every other column is enough.
        used = Paths(*(one[view][is_used] for one in paths))
        terms = np.array([*_terms(used), problem.sinogram[view][is_used]], np.float64)
        trust = 1 / (1 + variances[view][is_used])
        at_surface = np.square(_SURFACE_ERROR * np.gradient(main, axis=-2)[is_used])
        weights = 1 / (noise**2 / trust + at_surface)
        return np.vstack([terms * weights, used.main * trust, used.excess]) @ terms.T

    views = range(len(problem.sinogram))
    own = np.zeros((_LOSSES + 6, _LOSSES + 4)) + sum(partition.pool.map(sums, views))
    factors = _factors(np.sum(partition.gather(own), axis=0)).astype(np.float32)
    corrected = np.zeros_like(problem.sinogram)

    def correct(view: int) -> None:
        terms = _terms(Paths(*(one[view] for one in paths)))
        corrected[view] = problem.sinogram[view] - sum(map(np.multiply, factors, terms))

    partition.pool.map(correct, views)
    return corrected


def _terms(paths: Paths) -> list[Packed]:
    """Each material hardens the beam for itself, and an insert also for the main material.

    A thick insert has used the soft photons up, so two of the losses level off.
    """
    main, excess, edges = paths
    losses = [-main * main, -excess * excess, np.log1p(excess) - excess]
    return [*losses, -main * excess / (1 + excess), main, excess, edges]


def _factors(sums: Floats) -> Floats:
    """Those of the losses, and of the linear terms that make up for their means."""
    normal, levels = sums[:-2], sums[-2:]
    values, vectors = np.linalg.eigh(normal)
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    least = np.where(np.arange(len(root) - 1) < _LOSSES, 0, -np.inf)
    fit = scipy.optimize.lsq_linear(root[:, :-1], root[:, -1], (least, np.inf), "bvls")
    losses = fit.x[:_LOSSES]
    means = np.linalg.lstsq(levels[:, _LOSSES : _LOSSES + 2], levels[:, :_LOSSES] @ losses)[0]
    return np.r_[losses, -means]
