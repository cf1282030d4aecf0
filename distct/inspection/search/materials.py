"""The grey levels of air and of a part's materials, from a regular sample of its volume."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from distct.geometry import Floats
from distct.inspection.search.filters import Image, Mask
from distct.inspection.search.sample import GreySample
from distct.inspection.voxels import Voxels
from distct.statistics.robust import SIGMAS, robust_deviation

FLAT = 0.08  # A voxel lies inside a material if its slope is under this share of its value.
DISTINCT = 1.4  # Levels that differ by a smaller factor belong to one material.
_ATTENUATION_UNITS = ("1/mm", "per pixel")
_LEAST_SHARE, _FEWEST_SAMPLES = (
    0.003,
    30,
)  # A further material has so much of the main one's volume.
# A lighter level must be as even as a solid, and rise from air as steeply, or it is haze.
_MOST_NOISE, _LEAST_SLOPE = 0.25, 0.12
_FOAM_MU, _FOAM_SHARE = 0.006, 0.03  # Foam attenuates less: per mm, or of the main material.
_AIR_BINS, _LEAST_MODE = 200, 0.02  # A mode is at least so high, as a share of the highest.


@dataclass(frozen=True)
class Material:
    """Its grey level above air, its voxels' robust deviation over that, and its samples' count."""

    level: float
    noise: float
    samples: int


def above_air(sample: GreySample, voxels: Voxels) -> tuple[GreySample, float]:
    """The sample less the grey level of air, and that level."""
    values = _inside_circle(sample)
    could_be_mu = voxels.value_unit in _ATTENUATION_UNITS
    if could_be_mu and abs(np.median(values)) * voxels.size < 1:  # No beam crosses more.
        return sample, 0.0
    air = _lowest_mode(values)
    return replace(sample, values=sample.values - np.float32(air)), air


def find_materials(sample: GreySample, voxels: Voxels) -> list[Material]:
    """The main material, which attenuates most in all, and then any others. Air must be 0."""
    is_flat, found = sample.slopes < FLAT * sample.means, []
    for peak in _histogram_peaks(sample.means[is_flat]) if is_flat.any() else ():
        own = sample.values[0][inside_material(sample, peak)]
        if len(own) and (level := float(np.median(own))) > 0:
            found.append(Material(level, robust_deviation(own - level) / level, len(own)))
    if not found:
        return []
    main = found[0]
    foam = max(_FOAM_MU * (voxels.value_unit == "1/mm"), _FOAM_SHARE * main.level)

    def is_solid(one: Material) -> bool:
        rising = sample.slopes[abs(sample.means / one.level - 0.5) < 0.1]
        rising = rising[rising < one.level / 2]  # What is steeper leads to a denser material.
        is_steep = not len(rising) or bool(np.median(rising) > _LEAST_SLOPE * one.level)
        is_apart = main.level - one.level > SIGMAS * main.noise * main.level
        return one.level > foam and one.noise < _MOST_NOISE and is_steep and is_apart

    fewest = max(_LEAST_SHARE * main.samples, _FEWEST_SAMPLES)
    others = [one for one in found[1:] if one.samples >= fewest]
    return [main, *(one for one in others if one.level > main.level or is_solid(one))]


def inside_material(sample: GreySample, level: float) -> Mask:
    """The samples that lie in the material of that level, and not on its surface."""
    means = sample.means
    return (sample.slopes < FLAT * means) & (means > level / DISTINCT) & (means < level * DISTINCT)


def _inside_circle(sample: GreySample) -> Image:
    """Programs fill the corners, which no view covers, with any value."""
    y, x = (np.linspace(-1, 1, len(along)) for along in sample.box[1:])
    return sample.means[
        :, np.hypot(y[:, None], x) <= max(0.95, np.hypot(*map(min, (abs(y), abs(x)))))
    ]


def _lowest_mode(values: Image) -> float:
    """That is air, unless it is the only mode and nothing much is brighter: then there is none."""
    low, high = np.quantile(values, [0.0005, 0.9995]).astype(float)
    if high <= low:
        return 0.0
    counts, edges = np.histogram(values.astype(float), _AIR_BINS, (low, high))
    density = scipy.ndimage.gaussian_filter1d(counts.astype(float), 2, mode="constant")
    is_peak = density == scipy.ndimage.maximum_filter1d(density, _AIR_BINS // 8, mode="constant")
    first = np.flatnonzero(is_peak & (density >= _LEAST_MODE * density.max()))[0]
    mode = float(np.median(values[abs(values - edges[first]) <= (high - low) / 25]))
    return mode if high - mode > 1.5 * (mode - low) or density[first] < density.max() / 2 else 0.0


def _histogram_peaks(values: Image) -> Floats:
    """The distinct modes of positive values, in the order of the attenuation that they hold."""
    logs, bins = np.log(values.astype(np.float64)), 16  # between two distinct levels
    width = np.log(DISTINCT) / bins
    bin_of = ((logs - logs.min()) / width).astype(int)
    mass = scipy.ndimage.gaussian_filter1d(np.bincount(bin_of, values), bins / 5, mode="constant")
    peaks = np.flatnonzero((mass == scipy.ndimage.maximum_filter1d(mass, 2 * bins)) & (mass > 0))
    return np.exp(logs.min() + width * (peaks[np.argsort(-mass[peaks])] + 0.5))
