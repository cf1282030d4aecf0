"""Which line integrals are air, and which are the object's shadow.

Noise leaves doubt in between, so there is a test for what is surely shadow, and one for what is
surely air.
"""

from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.operators.packed import Packed
from distct.statistics.robust import peak_of, robust_deviation

END_PARTS = 30  # The outermost of so many parts of the detector is likely to see air.
LEVEL = 0.03  # of the signal. Air, and the pixels' offsets, are level to within this.
END_COLUMNS = 3  # They stand for an end of the detector. Their median ignores one bad pixel.
# A shadow is above this share of the peak, and so many times the usual step between neighbours.
_SHADOW, _OVER_STEPS = 0.1, 6
# At an end it is above this share, and so many times the usual second difference there.
SHADOW_AT_ENDS, _OVER_SECOND_DIFFERENCES = 0.05, 1.3
FEW_VIEWS = 0.05  # What shows in a smaller share of the views may be noise.
AIR_OFFSET = 0.02  # Ends that read more than this share of the highest reading see the object.


def shadow_of(sinograms: NDArray[Any]) -> NDArray[np.bool_]:
    """The readings that surely show the object. Columns are the last axis."""
    step = np.median(abs(np.diff(sinograms))) if sinograms.shape[-1] > 1 else 0
    return sinograms > max(_SHADOW * peak_of(sinograms), _OVER_STEPS * step)


def shadow_at_ends(sinograms: NDArray[Any]) -> NDArray[np.bool_]:
    """(end, view, row): where the object runs off the detector's first end, and its last."""
    peak = peak_of(sinograms)
    ends = np.array([sinograms[..., :END_COLUMNS], sinograms[..., -END_COLUMNS:]])
    noise = np.median(abs(np.diff(ends, 2))) if ends.shape[-1] == END_COLUMNS else 0
    least = max(SHADOW_AT_ENDS * peak, _OVER_SECOND_DIFFERENCES * noise)
    return (np.median(ends, axis=-1) > least) & (peak > 0)


def truncated_ends(sinograms: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether the object runs off the first end, and the last, in more than a few views."""
    return np.asarray(shadow_at_ends(sinograms).mean(axis=1).max(axis=1) > FEW_VIEWS)


def is_truncated(sinograms: NDArray[Any]) -> bool:
    return bool(truncated_ends(sinograms).any())


def reads_zero(sinogram: Packed) -> NDArray[np.bool_]:
    """The rays that read no more than air does, within its noise."""
    level, deviation = _air(sinogram)
    return sinogram <= level + 3 * deviation


def passes_clear(sinogram: Packed) -> NDArray[np.bool_]:
    """The rays that surely miss the object.

    Noise can hide a ray that grazes it, so in noisy data both neighbours must read as air too.
    """
    level, deviation = _air(sinogram)
    low = sinogram <= level + 1.5 * deviation
    flanked = scipy.ndimage.minimum_filter1d(low, 3, axis=1, mode="nearest")
    return np.where(deviation > 0, flanked, low)


def _air(sinogram: Packed) -> NDArray[np.float32]:
    """What air reads in each lane, and its deviation.

    The deviation comes from the readings below that level, which the object can't have caused.
    """
    found = []
    for lane in np.moveaxis(sinogram, -1, 0):
        # Air reads a little off zero where the flat was off, which the detector's ends reveal.
        level = float(min(np.median(lane[:, 0]), np.median(lane[:, -1])))
        level = level if level < AIR_OFFSET * lane.max() else 0.0
        found.append((level, robust_deviation(level - lane[lane < level])))
    return np.array(found, np.float32).T
