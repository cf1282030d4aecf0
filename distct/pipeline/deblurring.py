"""Give a method the scan's readings with their blur undone."""

import itertools
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.calibration.physics.blur import Blur
from distct.calibration.physics.hardening import Hardening, Linearisation, TubeSpectrum
from distct.operators.setup import Setup
from distct.operators.wiener import REACH
from distct.preprocess.correction import Correction
from distct.preprocess.deblurring import LEAST_BLUR, Deblurring
from distct.preprocess.spectrum import Spectrum
from distct.statistics.noise import noise_in_shadow, usual_reading

# Deblurred readings gave the truest castings while their noise stayed under this share of the usual
# reading. Where it is more, a narrower blur is tried, and each try has this share of the last.
_MOST_NOISE, _NARROWER = 0.09, 0.85


def blurs_to_undo(scan: xr.Dataset, setup: Setup) -> list[float]:
    """The scan's blur in its own pixels, and ever less of it, as far as the voxels show it."""
    joined = scan.attrs.get("bin", 1)
    are_adjacent = all(np.allclose(np.diff(scan[dim]), joined) for dim in ("row", "column"))
    are_square = np.isclose(setup.geometry.row_spacing, setup.geometry.ray_spacing, rtol=0.1)
    if not (are_adjacent and are_square) or scan.sizes["row"] <= 2 * REACH:
        return []
    blur = scan.attrs.get("findings", {}).get(Blur.key, 0.0) / joined
    least = LEAST_BLUR * max(setup.grid.pixel_size / setup.geometry.ray_spacing, 1)
    blurs = (round(blur * _NARROWER**k, 3) for k in itertools.count())
    return list(itertools.takewhile(lambda one: one >= least, blurs))


def is_quiet(sample: NDArray[np.float32]) -> bool:
    """Whether a penalty can cope with the noise of those deblurred rows."""
    # Thin rays count too, or the rough edges of a dense insert would pass for noise.
    return noise_in_shadow(sample, least_share=1 / 8) <= _MOST_NOISE * usual_reading(sample)


def deblurred(scan: xr.Dataset, blur: float) -> xr.Dataset:
    if not blur:
        return scan
    undo, values = Deblurring(blur, _linearisation(scan.attrs)), scan["sinogram"].data
    if isinstance(values, da.Array):
        how = {"depth": {1: REACH}, "boundary": "none", "meta": np.empty((0, 0, 0), np.float32)}
        sharp = da.map_overlap(undo, values.rechunk({2: -1}), **how)
    else:
        sharp = undo(values)
    return scan.assign(sinogram=scan["sinogram"].copy(data=sharp))


def _linearisation(attrs: Mapping[str, Any]) -> Correction:
    """What was done to the scan's readings against beam hardening."""
    found, given = attrs["findings"], attrs.get("preprocess", {}).get("beam_hardening")
    if spectrum := found.get(TubeSpectrum.key):
        return Spectrum.of(spectrum)
    return Linearisation(tuple(given or found.get(Hardening.key) or (1,)))
