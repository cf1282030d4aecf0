"""Randomised corrections of an analytic image (Trinca and Zhong)."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from distct import kernels
from distct.methods.analytic import FBP, Direct
from distct.methods.base import Footprint
from distct.methods.loop import Iterative
from distct.methods.problem import Problem, Step, Stop
from distct.operators import packed
from distct.operators.cache import CacheSpecs
from distct.operators.ray_matrix import RayMatrixSpec, RayPairsSpec, Rays
from distct.operators.setup import Setup
from distct.parameters import parameter
from distct.statistics.air import passes_clear, reads_zero

_HELD_OUT_SHARE = 1 / 16  # of the rays. More give a steadier residual, but leave fewer to fit.
# The residual is measured so many times if `iterations` is given. Otherwise it is measured after
# each of these counts of corrections for each ray.
_RECORDED, _SEARCHED = 10, np.geomspace(1 / 32, 16, 19)
_PATIENCE = 8  # Early stopping waits so many measurements after the lowest residual.
_RUN_ON = 2  # The image is taken so many later, since the residual favours coarse detail.
_PAIRS_PER_RAY, _MOST_PAIRS = 8, 2**21  # A longer table repeats less, but takes more memory.


@dataclass(frozen=True, kw_only=True)
class RandomRayCorrection(Iterative):
    """What `ray-scale` and `ray-pair` share: the start, the random order and the stop.

    The residual is measured on a random share of the rays. With no `iterations` given, those rays
    are held out of the corrections, and their residual says when to stop.
    """

    needs_orbit: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(5.2, 4.6)
    iterations: int | None = parameter(
        None, "Corrections; none: until held-out rays stop improving.", at_least=0, at_most=10**10
    )
    initial: Literal["fbp", "direct"] = parameter("fbp", "The image to correct.")
    seed: int = parameter(0, "Of the random order.", at_least=0)

    @abstractmethod
    def _rule_and_pairs(self, problem: Problem) -> tuple[int, Rays]:
        """Which correction of `kernels.rays` to apply, and to which rays in turn."""

    def cache_specs(self, setup: Setup) -> CacheSpecs:
        return (RayMatrixSpec(setup),)

    def recorded_iterations(self, setup: Setup) -> NDArray[np.int64]:
        if self.iterations is None:
            return np.unique(np.append(0, _SEARCHED * _ray_count(setup)).astype(np.int64))
        return np.unique(np.linspace(0, self.iterations, _RECORDED + 1).astype(np.int64))

    def steps(self, problem: Problem) -> Iterator[Step]:
        matrix, measured = problem.rays, problem.sinogram.reshape(-1, problem.width)
        start = (FBP() if self.initial == "fbp" else Direct()).solve(problem).image
        support = matrix.carved_support(passes_clear(problem.sinogram) & problem.is_kept)
        image = packed.combine(1, start * support, 0, start, (0, np.inf))

        shuffled = np.random.default_rng([self.seed, 1]).permutation(len(measured))
        held_out = np.sort(shuffled[: max(round(_HELD_OUT_SHARE * len(measured)), 1)])
        usable = (~reads_zero(problem.sinogram) & problem.is_kept).reshape(measured.shape)
        is_kept = problem.is_kept.reshape(measured.shape)[held_out]
        expected = measured[held_out] * is_kept
        usable[held_out] &= self.iterations is not None
        rule, pairs = self._rule_and_pairs(problem)

        if rule == kernels.rays.WEIGHTED_PAIR:
            # Clipping the start adds to its total, which pairs only move about.
            wanted = problem.total(expected)
            projected = problem.total(matrix.integrals(image, held_out) * is_kept)
            scale = np.where(np.minimum(wanted, projected) > 0, packed.ratio(wanted, projected), 1)
            image *= scale.astype(np.float32)

        best = _EarlyStopping(image, self.iterations is None)
        cursors, flags = np.zeros(problem.width, np.int64), packed.zeros(problem.width)
        has_no_rays = ~usable.any(axis=0) | (len(pairs) == 0)
        for count in np.diff(self.recorded_iterations(problem.setup), prepend=0):
            to_apply = np.where(has_no_rays | best.settled, 0, count)
            if to_apply.any():
                arguments = pairs, measured, usable, cursors, to_apply, flags, flags, image
                kernels.rays.correct(matrix, rule, *arguments)
            has_no_rays |= to_apply > 0
            error = problem.norm(matrix.integrals(image, held_out) * is_kept - expected)
            best.offer(image, error)
            error = packed.ratio(error, problem.norm(expected))
            reason = np.where(has_no_rays, Stop.NO_USABLE_RAYS, Stop.HELD_OUT_MISFIT)
            yield Step(best.image, error, has_no_rays | best.settled, reason)


class _EarlyStopping:
    """Each lane's image just after its lowest residual, or, if not `choosing`, the latest."""

    def __init__(self, image: packed.Packed, choosing: bool) -> None:
        self.choosing, self.image = choosing, image.copy() if choosing else image
        self._errors: list[packed.PerLane] = []
        self.settled = np.zeros(image.shape[-1], np.bool_)

    def offer(self, image: packed.Packed, error: packed.PerLane) -> None:
        """Take note of an image and the norm of its held-out residual."""
        if self.choosing:
            self._errors.append(error)
            lowest = np.argmin(self._errors, axis=0)
            age = len(self._errors) - 1 - lowest
            np.copyto(self.image, image, where=(lowest > 0) & (age <= _RUN_ON))
            self.settled = age >= _PATIENCE


@dataclass(frozen=True, kw_only=True)
class RayScale(RandomRayCorrection):
    """Correct an analytic image by making one random ray after another fit.

    The pixels of ray i are multiplied by y_i / a_i.x. From Trinca and Zhong.
    """

    name: ClassVar[str] = "ray-scale"

    def _rule_and_pairs(self, problem: Problem) -> tuple[int, Rays]:
        rays = np.random.default_rng(self.seed).permutation(problem.rays.rays_that_hit)
        return kernels.rays.SCALE, np.column_stack([rays, rays])


@dataclass(frozen=True, kw_only=True)
class RayPair(RandomRayCorrection):
    """Correct an analytic image by making the ratios of random pairs of rays fit.

    For disjoint rays with integrals l1, l2 and q = y1 / y2, move t = (q l2 - l1) / (1 + q) from
    the second to the first: x_j *= 1 +- t a_ij / sum_k a_ik^2 x_k, or as published, 1 +- t / l.
    From Trinca and Zhong.
    """

    name: ClassVar[str] = "ray-pair"
    weighted: bool = parameter(True, "Weigh by the ray's length in each pixel; false diverges.")

    def cache_specs(self, setup: Setup) -> CacheSpecs:
        return RayMatrixSpec(setup), self._table(setup)

    def _table(self, setup: Setup) -> RayPairsSpec:
        return RayPairsSpec(setup, min(_PAIRS_PER_RAY * _ray_count(setup), _MOST_PAIRS), self.seed)

    def _rule_and_pairs(self, problem: Problem) -> tuple[int, Rays]:
        rule = kernels.rays.WEIGHTED_PAIR if self.weighted else kernels.rays.PAIR
        return rule, problem.operator.cache(self._table(problem.setup))


def _ray_count(setup: Setup) -> int:
    return setup.geometry.views * setup.geometry.columns
