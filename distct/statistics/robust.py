"""Estimates that outliers barely move, and the levels at which a difference counts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Floats

SIGMAS = 4  # The significance level of the checks of readings: noise passes it 3 times in 100,000.
CLEARLY_LESS = 0.7  # A model is preferred if it leaves this share of a residual: half its square.
PEAK_QUANTILE = 0.99  # This stands for the highest reading, without defective pixels.
# A Gaussian's standard deviation over the median of |t|, and over the squared mean of sqrt |t|.
_MAD_TO_SIGMA, _ROOT_TO_SIGMA = 1.4826, 1.479


def robust_deviation(values: NDArray[Any]) -> float:
    """The standard deviation about zero, from the median absolute value. It is 0 for no values."""
    return float(_MAD_TO_SIGMA * np.median(abs(values))) if values.size else 0.0


def deviation_from_roots(mean_root: Floats) -> Floats:
    """The same from the mean of sqrt |t|, which workers can add up, unlike a median."""
    return _ROOT_TO_SIGMA * mean_root**2


def peak_of(values: NDArray[Any]) -> float:
    """The highest value that is no outlier."""
    return float(np.quantile(values, PEAK_QUANTILE))
