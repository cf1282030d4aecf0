"""The noise of readings, from their second differences, which cancel a smooth signal."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.constants import SAMPLED_VIEWS
from distct.geometry import Floats
from distct.operators.packed import Packed, PerLane
from distct.statistics.robust import robust_deviation

_RANGES = 6  # of readings, in each of which the noise is measured
_BANDS = 16  # Narrower bands avoid more detail.


def differences(values: NDArray[Any], order: int = 2, axis: int = -1) -> Floats:
    """Finite differences, scaled so that white noise keeps its standard deviation."""
    return np.diff(values, order, axis) / np.sqrt(math.comb(2 * order, order))


@dataclass(frozen=True)
class NoiseModel:
    """The variance of a reading as a function of its value, measured in a few ranges of values.

    Attributes:
        starts: The lowest reading of each range, in rising order.
        variances: The variance in each.
        shares: How many of all readings lie there.
    """

    starts: Floats
    variances: Floats
    shares: Floats

    @classmethod
    def of(cls, values: NDArray[Any]) -> Self:
        """From readings whose last axis runs along the detector."""
        if values.shape[-1] < 3:
            return cls(np.zeros(1), np.zeros(1), np.ones(1))
        noise, levels = differences(values), scipy.ndimage.uniform_filter1d(values, 3)[..., 1:-1]
        which = np.digitize(levels, np.linspace(levels.min(), levels.max(), _RANGES + 1)[1:-1])
        ranges = (which == k for k in np.unique(which))
        found = [(levels[at].min(), robust_deviation(noise[at]) ** 2, at.mean()) for at in ranges]
        return cls(*np.transpose(found))

    def deviation_at(self, readings: NDArray[Any]) -> Floats:
        """The standard deviation of each of those readings."""
        return np.sqrt(self.variances[np.digitize(readings, self.starts[1:])])

    @property
    def rms(self) -> float:
        """The root mean square of the noise of all readings."""
        return float(np.sqrt(self.shares @ self.variances))


# The solvers and their alpha depend on the estimates below. An unfinished store resumes through
# them, so their values must not change.


def noise_floor(sinogram: Packed) -> PerLane:
    """The standard deviation of a reading, from the bands of columns with the least detail."""
    power = np.square(_by_lane(sinogram)).mean(axis=1)
    bands = np.array_split(power, min(_BANDS, power.shape[1]), axis=1)
    return np.sqrt(np.quantile([band.mean(axis=1) for band in bands], 0.2, axis=0))


def roughness(sinogram: Packed) -> PerLane:
    """The standard deviation of noise and of detail too fine to model. A median ignores edges."""
    # Simulated or clipped air is exactly flat, and says nothing about the object.
    return np.array([robust_deviation(lane[abs(lane) > 0]) for lane in _by_lane(sinogram)])


def usual_reading(sinogram: NDArray[np.float32]) -> float:
    """The mean of the readings, each weighted by itself so that the air does not count."""
    return float(np.square(sinogram, dtype=np.float64).sum() / (abs(sinogram).sum() or 1))


def noise_in_shadow(sinogram: NDArray[np.float32], least_share: float = 1 / 2) -> float:
    """`roughness`, of the readings over that share of the usual one. Columns are the last axis."""
    is_shadow = sinogram[..., 1:-1] > least_share * usual_reading(sinogram)
    return robust_deviation(differences(sinogram.astype(np.float64))[is_shadow])


def _by_lane(sinogram: Packed) -> Floats:
    """The second differences of some views, as (lane, view, column)."""
    sample = sinogram[:: ceil_div(len(sinogram), SAMPLED_VIEWS)]
    if sample.shape[1] < 3:
        return np.zeros((sample.shape[-1], 1, 1))
    return differences(np.ascontiguousarray(sample.transpose(2, 0, 1), np.float64))
