"""How fine a detail a volume shows, and how small a pore, predicted from a few rows of its scan."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.calibration.physics.blur import UNKNOWN_BLUR, Blur
from distct.calibration.physics.inserts import MainMaterial
from distct.compat.diagnostics import stored_diagnostics
from distct.inspection.verdict import FEWEST_VOXELS
from distct.io.store.scan import voxel_grid
from distct.methods.base import Method
from distct.operators import packed
from distct.operators.attenuation import typical_mu
from distct.operators.setup import Setup
from distct.operators.wiener import undone_blur
from distct.statistics.noise import noise_in_shadow, usual_reading

# In deviations of a Gaussian blur: its full width at half maximum, and the diameter of the sphere
# whose centre keeps half its contrast (twice the median of chi with 3 degrees of freedom).
_FWHM, _HALF_CONTRAST_DIAMETER = 2.355, 3.076
# These two were set on simulated castings.
_BLUR_OF_SAMPLING = 0.75  # in voxels or rays, whichever are coarser
_SIGNAL_TO_NOISE = 8  # of a pore, under a matched filter
_THIN_PATH = 1 / 16  # of the grid's width. A ray that reads more passes through the part.
_USUAL_BLUR = 1.0  # pixels. It stands in where a cone's outline showed none.
_WITH_STREAKS = 1.3  # Other methods leave more streaks. This makes their least three voxels.
# A penalty across slices sharpens what it restores. With these factors on the scanner's blur, the
# erased size and the size lost in noise, half of the pores show at two thirds of the stated size.
_ACROSS_SLICES, _FEWEST_VOXELS_ACROSS = np.array([2.6, 0.45, 1.2]), 2.2


class Detectability(NamedTuple):
    """Both are in the volume's unit of length.

    Attributes:
        resolution: The full width at half maximum of the blur that the volume is left with.
        smallest_flaw: The diameter from which `find_flaws` lists 9 in 10 pores.
    """

    resolution: float
    smallest_flaw: float


def detectability(
    setup: Setup, method: Method, scan: xr.Dataset, sample: NDArray[np.float32]
) -> Detectability:
    """A pore must outlast the blur, the penalty and the noise. `sample` is (row, view, column)."""
    geometry, findings = setup.geometry, scan.attrs.get("findings", {})
    slice_spacing = abs(voxel_grid(scan, setup.grid).slice_spacing)
    ray_spacing = geometry.ray_spacing
    row_spacing = geometry.row_spacing if geometry.crosses_slices else slice_spacing
    coarsest = max(setup.grid.pixel_size, slice_spacing, ray_spacing, row_spacing)
    is_unknown = any(one.code == UNKNOWN_BLUR for one in stored_diagnostics(scan.attrs))
    of_scanner = (_USUAL_BLUR if is_unknown else findings.get(Blur.key, 0)) / scan.attrs.get(
        "bin", 1
    )
    left = np.sqrt(of_scanner**2 - undone_blur(setup.deblurred) ** 2) * ray_spacing
    blur = np.hypot(_BLUR_OF_SAMPLING * coarsest, left)
    resolution = _rounded(_FWHM * blur)

    of_rows = typical_mu(packed.pack(sample), ray_spacing)[: len(sample)]
    if not (mu := findings.get(MainMaterial.key) or np.median(of_rows)) > 0:
        return Detectability(resolution, _rounded(setup.grid.width))  # The scan is blank.

    # A scintillator gives neighbouring pixels much the same noise, so every other one is compared.
    noise = noise_in_shadow(sample[..., ::2])
    if setup.main_mu:  # The rough edges of an insert's shadow would pass for noise.
        thin = mu * _THIN_PATH * setup.grid.width / usual_reading(sample)
        noise = noise_in_shadow(sample[..., ::2], least_share=min(thin, 1 / 2))
    # The signal is this times r^2, since a sphere's squared chords add up to 2 pi r^4 in a view.
    signal = mu * np.sqrt(2 * np.pi * geometry.views_per_voxel / (ray_spacing * row_spacing))
    lost_in_noise = 2 * np.sqrt(_SIGNAL_TO_NOISE * noise / signal)

    erased = method.erased_diameter(setup, float(mu))
    if method.spans_slices(setup):
        limits = np.array([left, erased, lost_in_noise]) * _ACROSS_SLICES
        smallest = max(float(np.linalg.norm(limits)), _FEWEST_VOXELS_ACROSS * coarsest)
    else:
        smallest = max(np.hypot(_HALF_CONTRAST_DIAMETER * blur, erased), lost_in_noise)
        smallest = max(_WITH_STREAKS * smallest, FEWEST_VOXELS * coarsest)
    return Detectability(resolution, _rounded(smallest))


def _rounded(length: float) -> float:
    return float(f"{length:.3g}")
