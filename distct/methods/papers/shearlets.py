"""A Parseval frame of cone-adapted shearlets with Meyer windows, and denoising in it."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.statistics.robust import robust_deviation

Image = NDArray[np.float32]

_SCALES, _DIRECTIONS = 3, 4
_WINDOW = 7  # pixels, over which a coefficient's signal variance is measured


def _meyer_fall(x: Floats) -> Floats:
    """From 1 at x <= 0 to 0 at x >= 1, such that fall(x)^2 + fall(1 - x)^2 = 1."""
    x = x.clip(0, 1)
    return np.sin(np.pi / 2 * (1 - x**4 * (35 - 84 * x + 70 * x**2 - 20 * x**3)))


class Shearlets:
    """The transform of square images with `size` pixels a side.

    Its bands are one low-pass band, then the directions of each scale from coarse to fine.
    """

    def __init__(self, size: int) -> None:
        self.shape = (size, size)
        fy, fx = np.meshgrid(*[scipy.fft.fftfreq(size)] * 2, indexing="ij")
        radius = np.maximum(abs(fx), abs(fy))
        # The shear runs from -1 to 1 in the horizontal cone, and on to 3 in the vertical one.
        with np.errstate(divide="ignore", invalid="ignore"):
            shear = np.nan_to_num(np.where(abs(fx) >= abs(fy), fy / fx, 2 - fx / fy))
        spacing = 4 / _DIRECTIONS
        wedges = [
            _meyer_fall(abs((shear - k * spacing + 2) % 4 - 2) / spacing) ** 2
            for k in range(_DIRECTIONS)
        ]
        below = [_meyer_fall(radius * 2.0 ** (_SCALES + 2 - j) - 1) ** 2 for j in range(_SCALES)]
        rings = np.diff([*below, np.ones(self.shape)], axis=0).clip(min=0)
        energies = np.array([below[0], *(ring * wedge for ring in rings for wedge in wedges)])
        # The Nyquist lines have no mirror image, which real coefficients need.
        energies = (energies + np.roll(energies[:, ::-1, ::-1], 1, axis=(1, 2))) / 2
        self.windows = np.sqrt(energies[..., : size // 2 + 1]).astype(np.float32)
        # The standard deviation, in each band, of white noise whose own is 1.
        self.noise_gains = np.sqrt(energies.mean(axis=(1, 2)))

    def analyse(self, image: Image) -> Iterator[Image]:
        """The image's coefficients, one band at a time."""
        spectrum = scipy.fft.rfft2(image)
        return (scipy.fft.irfft2(spectrum * window, self.shape) for window in self.windows)

    def synthesise(self, bands: Iterable[Image]) -> Image:
        """The image with those coefficients: the inverse of `analyse`."""
        pairs = zip(bands, self.windows, strict=True)
        spectra = (scipy.fft.rfft2(band) * window for band, window in pairs)
        return scipy.fft.irfft2(sum(spectra), self.shape)

    def denoise(self, image: Image, strength: float) -> Image:
        """Shrink each coefficient by strength * noise variance / local signal deviation."""
        bands = list(self.analyse(image))
        inside = image > 0.02 * image.max()  # Air that was clipped to 0 would hide the noise.
        if not inside.any() or not self.noise_gains[-_DIRECTIONS:].all():
            return image
        finest = zip(bands[-_DIRECTIONS:], self.noise_gains[-_DIRECTIONS:], strict=True)
        sigma = np.mean([robust_deviation(band[inside]) / gain for band, gain in finest])
        for band, gain in zip(bands[1:], self.noise_gains[1:], strict=True):
            variance = np.float32(sigma * gain) ** 2
            signal = scipy.ndimage.uniform_filter(band * band, _WINDOW, mode="wrap") - variance
            threshold = np.float32(strength) * variance / np.sqrt(signal.clip(min=1e-36))
            band -= band.clip(-threshold, threshold)
        return self.synthesise(bands)
