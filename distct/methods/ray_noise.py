"""How noisy each ray is, as the data themselves show.

A reading y that was counted has a variance in proportion to exp(y), so a ray behind thick metal
says little. But a sinogram does not say how it was measured, so the growth of its noise is fitted.
"""

import numpy as np
import scipy.ndimage

from distct.arithmetic import ceil_div
from distct.constants import NOISE_SAMPLE_VIEWS
from distct.methods.problem import Problem
from distct.operators import packed
from distct.operators.packed import Packed, PerLane

_THIN = 0.3  # of the usual reading. Thinner rays are mostly at the object's outline, and rough.
_FEWEST_READINGS = 200
# Counting noise has a growth of 1, which detail in the readings dilutes. Growths from the first of
# these to the second are taken for none of it up to all of it.
_GROWTHS = (0.2, 0.8)
_SMOOTHING = 1.0  # columns. A ray's own noise must not set its weight.
_QUIETEST, _NOISIEST = -1.2, 14.0  # log variance. The model's own error keeps thin rays above 0.3.


def ray_variances(problem: Problem) -> Packed | None:
    """Each ray's variance over that of the object's usual ray, or None if all are alike."""
    sinogram = problem.sinogram
    total = _total(problem, np.abs(sinogram, out=packed.like(sinogram)))
    usual = packed.ratio(problem.dot(sinogram, sinogram), total)
    growth = np.interp(_growth(problem, usual), _GROWTHS, (0, 1))
    if not growth.any():
        return None

    def fill(readings: Packed, out: Packed) -> None:
        scipy.ndimage.gaussian_filter1d(readings, _SMOOTHING, -2, output=out, radius=2)
        out -= packed.per_lane(usual, out)
        out *= packed.per_lane(growth, out)
        np.exp(out.clip(_QUIETEST, _NOISIEST, out=out), out=out)

    variances = packed.zeros(*sinogram.shape)
    problem.operator.partition.pool.in_parts(fill, sinogram, variances)
    return variances


def _growth(problem: Problem, usual: PerLane) -> PerLane:
    """The slope of the logarithm of the squared second differences, against the readings."""
    some = problem.sinogram[:: ceil_div(len(problem.sinogram), NOISE_SAMPLE_VIEWS) or 1]
    before, here, after = some[..., :-2, :], some[..., 1:-1, :], some[..., 2:, :]
    level, noise = (before + here + after) / 3, abs(before + after - 2 * here)
    is_used = (level > packed.per_lane(_THIN * usual, some)) & (noise > 1e-6 * level)
    used = is_used.astype(np.float32)
    x, y = (level - packed.per_lane(usual, some)) * used, 2 * np.log(np.where(is_used, noise, 1))
    pairs = (used, used), (x, used), (y, used), (x, x), (x, y)
    sums = np.array([packed.dot(*pair) for pair in pairs])
    count, sum_x, sum_y, sum_xx, sum_xy = problem.operator.partition.sum(sums)
    slope = packed.ratio(count * sum_xy - sum_x * sum_y, count * sum_xx - sum_x**2)
    return slope * (count >= _FEWEST_READINGS)


def _total(problem: Problem, values: Packed) -> PerLane:
    sums = packed.dot(values, np.ones((*values.shape[:-1], 1), np.float32))
    return problem.operator.partition.sum(sums)
