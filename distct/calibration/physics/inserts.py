"""Whether a part has dense inserts, and the attenuation of the material about them."""

import numpy as np
import scipy.ndimage

from distct.calibration.geometry.comparison import comparison_of
from distct.calibration.geometry.roll import Roll
from distct.calibration.physics.hardening import Hardening
from distct.calibration.physics.materials import Materials, Volume
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.methods.inserts import DENSE
from distct.statistics.air import is_truncated

# Inserts fill at most this share of a part. Dense metal that fills more is the part, and what is
# lighter may be its holder.
_LARGEST_SHARE = 0.2
_CLEARLY_DENSE = 1.2 * DENSE  # The peaks of a texture pass `DENSE` only just.
# The main material's median deviation is at most the first share of its level, and the second of
# the inserts'.
_MOST_UNEVEN, _STREAKS = 0.13, 0.006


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
    level, is_dense, _ = Materials.of(volume)
    is_solid = volume > level / 2
    cores = volume[scipy.ndimage.binary_erosion(is_dense)]
    main = volume[scipy.ndimage.binary_erosion(is_solid & ~is_dense)]
    if not (cores.size and main.size):
        return None
    # The blur about a thin, very dense pin fills more voxels than the pin does.
    contrast = np.median(cores) / level
    filled = np.count_nonzero(volume > level * max(contrast / 2, DENSE))
    are_inserts = contrast >= _CLEARLY_DENSE and filled <= _LARGEST_SHARE * is_solid.sum()
    is_even = np.median(abs(main / level - 1)) <= _MOST_UNEVEN + _STREAKS * contrast
    return float(np.median(main)) if are_inserts and is_even else None
