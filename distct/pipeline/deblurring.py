"""Give a method the scan's readings with their blur undone."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from distct.calibration.physics.blur import Blur
from distct.calibration.physics.hardening import Hardening, Linearisation, TubeSpectrum
from distct.operators.setup import Setup
from distct.operators.wiener import REACH
from distct.preprocess.correction import Correction
from distct.preprocess.deblurring import LEAST_BLUR, Deblurring
from distct.preprocess.spectrum import Spectrum


def blur_to_undo(scan: xr.Dataset, setup: Setup) -> float:
    """In the scan's own pixels. It is 0 if the voxels hardly show it, or pixels were skipped."""
    joined = scan.attrs.get("bin", 1)
    blur = scan.attrs.get("findings", {}).get(Blur.key, 0.0) / joined
    are_adjacent = all(np.allclose(np.diff(scan[dim]), joined) for dim in ("row", "column"))
    in_voxels = blur * min(setup.geometry.ray_spacing / setup.grid.pixel_size, 1)
    return (
        blur if are_adjacent and scan.sizes["row"] > 2 * REACH and in_voxels >= LEAST_BLUR else 0.0
    )


def deblurred(scan: xr.Dataset, blur: float) -> xr.Dataset:
    if not blur:
        return scan
    undo, values = Deblurring(blur, _linearisation(scan.attrs)), scan["sinogram"].data
    if isinstance(values, da.Array):
        how = {"depth": {1: REACH}, "boundary": "none", "meta": np.empty((0, 0, 0), np.float32)}
        return scan.assign(
            sinogram=scan["sinogram"].copy(
                data=da.map_overlap(undo, values.rechunk({2: -1}), **how)
            )
        )
    return scan.assign(sinogram=scan["sinogram"].copy(data=undo(values)))


def _linearisation(attrs: Mapping[str, Any]) -> Correction:
    """What was done to the scan's readings against beam hardening."""
    found, given = attrs["findings"], attrs.get("preprocess", {}).get("beam_hardening")
    if spectrum := found.get(TubeSpectrum.key):
        return Spectrum.of(spectrum)
    return Linearisation(tuple(given or found.get(Hardening.key) or (1,)))
