"""Undo the blur of the focal spot and the scintillator, with a short Wiener filter.

The blur acts on light, so the line integrals are turned back into light first. Undoing the
scintillator's blur also makes the noise of neighbouring pixels independent again.
"""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.operators.wiener import wiener_taps
from distct.preprocess.correction import Correction

LEAST_BLUR = 0.4  # pixels. Less is within what an outline shows of a sharp scanner.
_LEAST_LIGHT = 0.2  # of the blurred light. Ringing at a dark edge must not take it below zero.


@dataclass(frozen=True)
class Deblurring:
    """`blur` is a Gaussian's deviation in pixels. The readings have had `linearisation`."""

    blur: float
    linearisation: Correction

    def __call__(self, sinogram: NDArray[np.float32]) -> NDArray[np.float32]:
        """The sinogram is (view, row, column). Its outer rows are taken to repeat."""
        taps, readings = wiener_taps(self.blur), np.linspace(-1, 20, 2101, dtype=np.float32)
        linear = np.maximum.accumulate(self.linearisation.apply(readings, range(0)))
        deblurred = np.empty_like(sinogram)
        for view, out in zip(sinogram, deblurred, strict=True):
            sharp = light = np.exp(-np.interp(view, linear, readings)).astype(np.float32)
            for axis in (0, 1):
                sharp = scipy.ndimage.correlate1d(sharp, taps, axis, mode="nearest")
            line_integrals = -np.log(np.maximum(sharp, _LEAST_LIGHT * light))
            out[...] = self.linearisation.apply(line_integrals, range(0))
        return deblurred
