"""A short Wiener filter that undoes a Gaussian blur."""

import numpy as np

from distct.geometry import Floats

REACH = 4  # The filter has so many taps on either side.
# Both of these gave the least error on simulated castings. The first is the noise's power over the
# signal's at the Nyquist frequency. The second is the most blur that is undone, in pixels: undoing
# a little too much rings, and does far more harm than undoing too little.
_NOISE_TO_SIGNAL, _MOST_UNDONE = 0.001, 1.3
_FREQUENCIES = (np.arange(256) + 0.5) / 512


def undone_blur(blur: float) -> float:
    """How much of that blur the filter undoes. Both are deviations in pixels."""
    return float((blur**-4 + _MOST_UNDONE**-4) ** -0.25) if blur else 0.0


def wiener_taps(blur: float) -> Floats:
    """The filter with the least error for a signal whose amplitude falls as 1 / f^2.

    Edges have such a spectrum. It also keeps the low frequencies exact, which a truncated inverse
    filter would not.
    """
    blur = undone_blur(blur)
    offsets = np.arange(-4 * REACH, 4 * REACH + 1)
    kernel = np.exp(-0.5 * (offsets / blur) ** 2)
    transfer = np.cos(2 * np.pi * np.outer(_FREQUENCIES, offsets)) @ kernel / kernel.sum()
    basis = 2 * np.cos(2 * np.pi * np.outer(_FREQUENCIES, np.arange(1, REACH + 1))) - 2
    signal, noise = np.sin(np.pi * _FREQUENCIES) ** -2, np.sqrt(_NOISE_TO_SIGNAL)
    matrix = np.vstack([(signal * transfer)[:, None] * basis, noise * basis])
    target = np.r_[signal * (1 - transfer), np.full(len(signal), -noise)]
    outer = np.linalg.lstsq(matrix, target)[0]
    return np.r_[outer[::-1], 1 - 2 * outer.sum(), outer]


def noise_gain(blur: float) -> float:
    """About how many times more noise a deblurred reading has. It is 1 for no blur."""
    return float(wiener_taps(blur)[REACH]) if blur else 1.0
