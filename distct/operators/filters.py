"""The ramp filter and its windows, along the columns of a sinogram."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.operators.packed import Packed

FilterName = Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"]
BATCH_BYTES = 2**19  # Views are filtered a few at a time, so that the work stays in cache.

# Each window is a function of the frequency, from 0 to 1/2 cycle a column.
_WINDOWS: dict[FilterName, Callable[[Floats], Floats]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda f: np.cos(np.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(2 * np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(2 * np.pi * f),
}


def ramp_response(length: int, name: FilterName, columns_per_pixel: float) -> NDArray[np.float32]:
    """The filter at `rfftfreq(length)`, for a pitch of 1.

    It is the transform of the band-limited kernel, since sampling |f| itself loses the mean.
    A pixel wider than a column gets the mean over its width, not a noisy sample.
    """
    lags = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(lags % 2 == 1, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0.0)
    kernel[0] = 0.25
    frequency = scipy.fft.rfftfreq(length)
    pixel_mean = np.sinc(frequency * np.sqrt(max(columns_per_pixel**2 - 1, 0)))
    response = scipy.fft.rfft(kernel).real * _WINDOWS[name](frequency) * pixel_mean
    return np.asarray(response, np.float32)


def extrapolate_edges(sinogram: Packed, margin: int) -> Packed:
    """Add `margin` columns a side, in which a truncated object fades out.

    A cliff at the edge would become a bright rim. Where the edge is in air this adds zeros.
    """
    fade = np.cos(np.pi / 2 * np.arange(1, margin + 1) / (margin + 1), dtype=np.float32)[:, None]
    left = sinogram[:, :3].min(axis=1, keepdims=True).clip(min=0)
    right = sinogram[:, -3:].min(axis=1, keepdims=True).clip(min=0)
    return np.concatenate([left * fade[::-1], sinogram, right * fade], axis=1)
