"""Counts to line integrals."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_LEAST_TRANSMISSION = 1e-6


def line_integrals(
    counts: NDArray[Any], flats: NDArray[Any] | None, darks: NDArray[Any] | None
) -> NDArray[np.float32]:
    """-log((counts - dark) / (flat - dark)). With no flats, each view's brightest pixel is air."""
    dark = 0 if darks is None else np.median(darks, axis=0)
    flat = counts.max(axis=-1, keepdims=True) if flats is None else np.median(flats, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        transmission = (counts.astype(np.float32) - dark) / (flat - dark)
    usable = np.where(np.isfinite(transmission), transmission, 1).clip(min=_LEAST_TRANSMISSION)
    return np.asarray(-np.log(usable), np.float32)
