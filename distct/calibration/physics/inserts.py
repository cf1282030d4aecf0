"""Whether a part has dense inserts, and the attenuation of the material about them."""

import numpy as np
import scipy.ndimage

from distct.calibration.geometry.comparison import comparison_of
from distct.calibration.geometry.roll import Roll
from distct.calibration.physics.hardening import Hardening
from distct.calibration.physics.path_lengths import Volume, main_level
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.methods.inserts import DENSE
from distct.statistics.air import is_truncated

# Inserts fill at most this share of a part. Dense metal that fills more is the part, and what is
# lighter may be its holder.
_LARGEST_SHARE = 0.2
_CLEARLY_DENSE = 1.2 * DENSE  # The peaks of a texture pass `DENSE` only just.
_MOST_UNEVEN = 0.15  # The main material's median deviation, as a share of its level.


class MainMaterial(Finding[float | None]):
    """The attenuation of a part's main material, if it has denser inserts."""

    key, default, needs_reconstruction = "main_mu", None, True

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        """`Haze` gives it where it has fitted a spectrum, which changes the readings' scale."""
        if sample.reader.stray_light or not sample.geometry.crosses_slices:
            return calibration
        if is_truncated(sample.sinograms):  # The coarse volume then has a bright rim.
            return calibration
        coefficients = calibration[Hardening]
        comparison = comparison_of(sample, calibration[Roll], tuple(coefficients or ()))
        level = comparison and level_about_inserts(comparison.scan.volume)
        return calibration.with_value(self, float(f"{level:.4g}")) if level else calibration


def level_about_inserts(volume: Volume) -> float | None:
    """The main material's, if that is even and has inserts."""
    level = main_level(volume)
    is_solid, is_dense = volume > level / 2, volume > DENSE * level
    cores = volume[scipy.ndimage.binary_erosion(is_dense)]
    main = volume[scipy.ndimage.binary_erosion(is_solid & ~is_dense)]
    if not (cores.size and main.size):
        return None
    are_inserts = is_dense.sum() <= _LARGEST_SHARE * is_solid.sum()
    are_inserts &= np.median(cores) >= _CLEARLY_DENSE * level
    is_even = np.median(abs(main / level - 1)) <= _MOST_UNEVEN
    return float(np.median(main)) if are_inserts and is_even else None
