"""A filter S along the detector such that A' S A is near the identity on what the views see."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.operators import packed
from distct.operators.cache import Cache, CacheSpec
from distct.operators.filters import BATCH_BYTES
from distct.operators.matrix import Matrix, MatrixSpec
from distct.operators.packed import Packed
from distct.operators.partition import Partition
from distct.operators.thread_pool import ThreadPool

_MARGIN = 1.1  # Power iteration falls a little short of the largest eigenvalue.
# The ramp turns flat at this share of the frequency up to which neighbouring views overlap in
# Fourier space. This value converged soonest in trials.
_KNEE = 0.35
_LOWEST_CYCLES = 0.4  # across the grid. The ramp ends here, so that the mean is fitted too.


class Preconditioner(NamedTuple):
    response: NDArray[np.float32]  # (frequency, 1 or lane), scaled so that |A' S A| <= 1

    @property
    def frequency(self) -> NDArray[np.float64]:
        return np.linspace(0, 0.5, len(self.response))[:, None]

    def scaled_for(
        self, matrix: Matrix, partition: Partition, probe: Packed | None = None
    ) -> "Preconditioner":
        """The same filter, as strong as it can be while |A' S A| <= 1 for that matrix.

        `probe` is an image of noise to measure that with, which is used up.
        """

        def round_trip(image: Packed) -> Packed:
            filtered = packed.like(projected := matrix.forward(image))
            add_filtered(filtered, projected, self.response, partition.pool)
            image.fill(0)  # A matrix may leave some voxels as they are.
            return matrix.adjoint(filtered, out=image)

        start = matrix.image_shape(matrix.least_width) if probe is None else probe
        gain = packed.largest_eigenvalue(round_trip, start, partition.sum)
        return Preconditioner(self.response / np.float32(_MARGIN * np.where(gain > 0, gain, 1)))


def add_filtered(target: Packed, sinogram: Packed, response: Packed, pool: ThreadPool) -> None:
    """target += the sinogram filtered along its columns, by a response for each lane or for all."""
    length, columns = 2 * len(response) - 2, sinogram.shape[-2]

    def add(views: slice) -> None:
        spectrum = scipy.fft.rfft(sinogram[views], length, axis=-2)
        spectrum *= response
        target[views] += scipy.fft.irfft(spectrum, length, axis=-2)[..., :columns, :]

    batches = packed.even_runs(len(sinogram), ceil_div(sinogram.nbytes, BATCH_BYTES))
    pool.map(add, batches)


@dataclass(frozen=True)
class RampSpec(CacheSpec[Preconditioner]):
    """The ramp, up to the frequency above which the views no longer overlap, and flat beyond."""

    label: ClassVar[str] = "ramp"

    def build(self, cache: Cache) -> Preconditioner:
        geometry = self.setup.geometry
        length = 2 * scipy.fft.next_fast_len(geometry.columns // 2 + 16, real=True)
        cycles = scipy.fft.rfftfreq(length) * self.setup.grid.width / geometry.ray_spacing
        overlapping = (
            _KNEE * geometry.views_per_voxel / (np.pi * np.maximum(cycles, _LOWEST_CYCLES))
        )
        return Preconditioner((1 / (1 + overlapping)).astype(np.float32)[:, None])

    def expected_bytes(self) -> int:
        return 4 * self.setup.geometry.columns


@dataclass(frozen=True)
class PreconditionerSpec(RampSpec):
    """That ramp, scaled for the matrix of one slice."""

    label: ClassVar[str] = "preconditioner"

    def build(self, cache: Cache) -> Preconditioner:
        return super().build(cache).scaled_for(cache(MatrixSpec(self.setup)), Partition(False))
