"""The grey levels of a part's materials, from a regular sample of its volume."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.inspection.voxels import LazySlices, Voxels
from distct.operators.cache import Cache
from distct.runtime.runner import Runner, Task
from distct.sampling import regular_sample
from distct.statistics.robust import SIGMAS, robust_deviation

_SAMPLED_SLICES, SAMPLED_SIDE = 64, 128
_FLAT = 0.08  # A voxel lies inside a material if its slope is under this share of its value.
_DISTINCT = 1.4  # Levels that differ by a smaller factor belong to one material.
_LEAST_SHARE = 0.1  # of the main material's volume, for another one to count
# A level is taken for air, streaks or a holder of foam if it is under this share of the main
# material's, or under `SIGMAS` times that material's noise.
_LEAST_LEVEL = 0.12


@dataclass(frozen=True)
class Material:
    """Its usual attenuation, and the robust deviation of its voxels as a share of that."""

    level: float
    noise: float


def find_materials(voxels: Voxels, runner: Runner) -> list[Material]:
    """The main material, which attenuates most in all, and then any others."""
    heights = range(voxels.shape[0])[regular_sample(voxels.shape[0], _SAMPLED_SLICES)]
    sampled = [voxels.slices(range(z, z + 1)) for z in heights]
    some = [sampled[first : first + 16] for first in range(0, len(sampled), 16)]
    tasks = (Task("grey_levels", k, functools.partial(_sample, own)) for k, own in enumerate(some))
    values, means = np.concatenate(runner.call_all(tasks), axis=1)
    found: list[tuple[Material, int]] = []
    for peak in _histogram_peaks(means) if len(means) else ():
        own = values[abs(np.log(means / peak)) < np.log(_DISTINCT)]
        if len(own) and (level := float(np.median(own))) > 0:
            noise = robust_deviation(own - level) / level
            found.append((Material(level, noise), len(own)))
    if not found:
        return []
    main, most = found[0]
    faintest = main.level * max(_LEAST_LEVEL, SIGMAS * main.noise)
    return [main] + [
        one
        for one, count in found[1:]
        if count >= _LEAST_SHARE * most and one.level > min(faintest, main.level)
    ]


def _sample(sampled: list[LazySlices], _: Cache) -> NDArray[np.float32]:
    """The value, and the mean of the 3 x 3 pixels around it, at each flat voxel of the sample."""
    found = []
    for one in sampled:
        image = np.pad(one.load()[0], 1, "edge")
        step = ceil_div(max(image.shape) - 2, SAMPLED_SIDE)
        patches = sliding_window_view(image, (3, 3))[::step, ::step].transpose(2, 3, 0, 1).copy()
        means = patches.mean((0, 1))
        slopes = np.hypot(*((p[2] - p[0]).mean(0) / 2 for p in (patches, patches.swapaxes(0, 1))))
        is_flat = slopes < _FLAT * means
        found.append([patches[1, 1][is_flat], means[is_flat]])
    return np.concatenate(found, axis=1)


def _histogram_peaks(values: NDArray[np.float32]) -> NDArray[np.float64]:
    """The distinct modes of positive values, in the order of the attenuation that they hold."""
    logs, bins = np.log(values.astype(np.float64)), 16  # between two distinct levels
    width = np.log(_DISTINCT) / bins
    bin_of = ((logs - logs.min()) / width).astype(int)
    mass = scipy.ndimage.gaussian_filter1d(np.bincount(bin_of, values), bins / 5, mode="constant")
    peaks = np.flatnonzero((mass == scipy.ndimage.maximum_filter1d(mass, 2 * bins)) & (mass > 0))
    return np.exp(logs.min() + width * (peaks[np.argsort(-mass[peaks])] + 0.5))
