"""A filter S along the detector such that A' S A is near the identity on what the views see."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distct.operators.matrix import MatrixRecipe
from distct.operators.slab import Slab
from distct.operators.tables import Fetch, Recipe

_POWER_STEPS, _MARGIN = 12, 1.1
_KNEE = 0.35  # measured: a shallower ramp than the count of overlapping views would suggest
_BATCH_BYTES = 2**19


class Preconditioner(NamedTuple):
    response: NDArray[np.float32]  # (frequency, 1), scaled so that |A' S A| <= 1

    @property
    def frequency(self) -> NDArray[np.float64]:
        return np.linspace(0, 0.5, len(self.response))[:, None]


def add_filtered(target: Slab, sinogram: Slab, response: NDArray[np.float32]) -> None:
    """target += the sinogram filtered along its columns, by a response for each lane or for all."""
    length, columns = 2 * len(response) - 2, sinogram.shape[-2]
    batch = max(_BATCH_BYTES // sinogram[0].nbytes, 1)
    for first in range(0, len(sinogram), batch):
        views = slice(first, first + batch)
        spectrum = scipy.fft.rfft(sinogram[views], length, axis=-2)
        spectrum *= response
        target[views] += scipy.fft.irfft(spectrum, length, axis=-2)[..., :columns, :]


@dataclass(frozen=True)
class PreconditionerRecipe(Recipe[Preconditioner]):
    """The ramp, up to the frequency above which the views no longer overlap, and flat beyond."""

    label: ClassVar[str] = "preconditioner"

    def build(self, fetch: Fetch) -> Preconditioner:
        geometry, matrix = self.setup.geometry, fetch(MatrixRecipe(self.setup))
        length = 2 * scipy.fft.next_fast_len(geometry.columns // 2 + 16, real=True)
        cycles = scipy.fft.rfftfreq(length) * self.setup.grid.width / geometry.ray_spacing
        overlapping = _KNEE * geometry.views / (np.pi * np.maximum(cycles, 0.4))
        response = (1 / (1 + overlapping)).astype(np.float32)[:, None]

        image = np.random.default_rng(0).standard_normal(matrix.image_shape(1), np.float32)
        norm = float(np.linalg.norm(image))
        for _ in range(_POWER_STEPS):
            projected = matrix.forward(image / np.float32(norm))
            add_filtered(filtered := np.zeros_like(projected), projected, response)
            image = matrix.adjoint(filtered)
            norm = float(np.linalg.norm(image.astype(np.float64))) or 1.0
        return Preconditioner(response / np.float32(_MARGIN * norm))

    def expected_bytes(self) -> int:
        return 4 * self.setup.geometry.columns
