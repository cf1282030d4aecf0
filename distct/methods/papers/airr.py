"""Algebraic iterative reconstruction-reprojection (Pour Yazdanpanah et al.)."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from distct import kernels
from distct.arithmetic import ceil_div
from distct.geometry.coverage import halved_steps
from distct.methods.base import Footprint
from distct.methods.loop import Iterative, iterations_parameter
from distct.methods.papers.shearlets import Shearlets
from distct.methods.problem import Problem, Step
from distct.methods.simultaneous import DiscrepancyPrinciple, floored_inverse, kappa_parameter
from distct.operators import packed
from distct.operators.cache import CacheSpecs
from distct.operators.matrix import Matrix, MatrixSpec
from distct.operators.packed import Packed
from distct.operators.setup import Setup
from distct.parameters import parameter

_RELAXATION = 1.9  # SIRT converges for anything below 2, and is quickest near it.


@dataclass(frozen=True, kw_only=True)
class AIRR(Iterative):
    """Algebraic reconstruction-reprojection: SIRT, shearlet shrinkage, and twice the views.

    Each round runs non-negative SIRT until the measured views fit to their noise, shrinks the
    image's shearlet coefficients, and reprojects it with the angular step halved. A SIRT step is
    x <- max(x + 1.9 V A'W (y - Ax), 0), with V and W the inverse column and row sums, and y the
    measured and the reprojected views. From Pour Yazdanpanah, Regentova and Bebis.
    """

    name: ClassVar[str] = "airr"
    needs_orbit: ClassVar[bool] = True
    footprint: ClassVar[Footprint] = Footprint(7.2, 7.2)
    iterations: int = iterations_parameter(5, "Rounds.")
    sirt_iterations: int = iterations_parameter(200, "The most in round 1; halved as views double.")
    shrinkage: float = parameter(2.0, "Scales the shearlet thresholds; 0 is off.", at_least=0)
    noise: float | Literal["auto"] = parameter("auto", "The deviation of a reading.", at_least=0)
    kappa: float = kappa_parameter()
    ray_weight: float = parameter(
        0.0, "Weigh rays by exp(-ray_weight y): 1 trusts bright, -1 dark.", at_least=-1, at_most=1
    )

    def cache_specs(self, setup: Setup) -> CacheSpecs:
        return (MatrixSpec(_setups_with_doubled_views(setup)[-1]),)

    def steps(self, problem: Problem) -> Iterator[Step]:
        setups, measured = _setups_with_doubled_views(problem.setup), problem.sinogram
        image = problem.operator.blank_image()
        matrix = problem.operator.cache(MatrixSpec(setups[-1]))
        shearlets, level = _shearlets(problem.setup.grid.size), 0
        while True:
            sinogram = matrix.forward(image, np.arange(setups[level].geometry.views))
            yield Step(image, problem.relative_norm(problem.residual_of(sinogram[: len(measured)])))
            np.copyto(sinogram[: len(measured)], measured, where=problem.is_kept)
            self._fit(problem, matrix, sinogram, image)
            for lane in np.flatnonzero((problem.data_norm > 0) & (self.shrinkage > 0)):
                denoised = shearlets.denoise(image[..., lane].copy(), self.shrinkage)
                image[..., lane] = denoised.clip(min=0)
            level = min(level + 1, len(setups) - 1)

    def _fit(self, problem: Problem, matrix: Matrix, sinogram: Packed, image: Packed) -> None:
        """Run SIRT on `image` in place. The measured views come first in `sinogram`."""
        views, measured = np.arange(len(sinogram)), len(problem.sinogram)
        row_scales = floored_inverse(problem, matrix.row_sums(views))
        if problem.ray_weights is not None:
            row_scales = row_scales * np.ones(problem.width, np.float32)
            row_scales[:measured] *= problem.is_kept
        discrepancy = DiscrepancyPrinciple(problem, row_scales[:measured], self.noise, self.kappa)
        column_scales = _RELAXATION * floored_inverse(problem, matrix.column_sums(views))
        exponent = -np.float32(self.ray_weight) * sinogram.clip(min=0)
        weights = np.exp(exponent - exponent.max(axis=(0, 1)))  # Above 1, steps would overshoot.
        running = np.ones(problem.width, np.bool_)
        for _ in range(ceil_div(self.sirt_iterations * measured, len(sinogram))):
            residual = sinogram - matrix.forward(image, views)
            weighted = residual * row_scales
            running &= ~discrepancy.reached(residual[:measured], weighted[:measured])
            if not running.any():
                break
            change = matrix.adjoint(weighted * weights * running, views)
            kernels.updates.add_weighted(image, change, column_scales, 0.0, packed.length(image))


def _setups_with_doubled_views(setup: Setup) -> list[Setup]:
    """The setup, and then with twice the views, up to about one view for each pixel across.

    Each one's views begin with those of the one before, so the last one's matrix serves all.
    """
    setups, geometry = [setup], setup.geometry.require_orbit(AIRR.name)
    while geometry.views * np.sqrt(2) < setup.grid.size:
        angles, shifts = halved_steps(geometry.angles_deg), geometry.shifts
        shifts = None if shifts is None else np.pad(shifts, (0, len(angles) - len(shifts)))
        geometry = replace(geometry, angles_deg=angles, shifts=shifts)
        setups.append(replace(setup, geometry=geometry))
    return setups


_shearlets = functools.lru_cache(maxsize=1)(Shearlets)
