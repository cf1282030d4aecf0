"""One model of the light that reaches the detector, fitted to a few views.

The primary light is a positive mixture of exponentials of the path length, one for each energy
of the tube's spectrum. The detector blurs it, and glare and scatter add their haze. The model is
linear in all of these, so non-negative least squares fits it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.ndimage
import scipy.optimize
from numpy.typing import NDArray

from distct.calibration.physics.path_lengths import PathLengths
from distct.geometry import Floats
from distct.preprocess.stray_light import GLARE_WIDTHS, SCATTER_WIDTHS, Light

# Each energy's attenuation over the scan's mean one. Softer energies would mostly fit the
# errors of the coarse surface.
_ATTENUATIONS = 2 ** np.arange(-1, 2.1, 0.5)
_SMOOTHING = 1.0  # pixels. It hides the noise, and lets every second pixel stand for the others.
_ROUNDS = 3  # The surface's offset enters nonlinearly, and settles within so many.
# A reading is expected to err by the first as a share of itself, and by what the second does as an
# error in the surface's place, in voxels.
_READING_ERROR, _SURFACE_ERROR = 0.003, 0.1
KERNELS = {"glare": len(GLARE_WIDTHS), "scatter": len(SCATTER_WIDTHS)}
_KINDS = np.repeat(list(KERNELS), list(KERNELS.values()))


@dataclass(frozen=True)
class Transmission:
    """The fitted model.

    Attributes:
        attenuations: Those of the spectrum's energies, in the main material.
        shares: Each energy's share of the open beam.
        factors: That of each kernel of glare, and then of scatter.
        residual: The share of the usual line integral that it leaves unexplained.
        air_residual: The norm of what it leaves in the air about the part.
    """

    attenuations: Floats
    shares: Floats
    factors: Floats
    residual: float
    air_residual: float

    @classmethod
    def fitted(
        cls,
        light: Light,
        lengths: PathLengths,
        hazes: list[Light],
        blur: float,
        totals: Mapping[str, float],
    ) -> Self:
        """`totals` fix the sum of the factors of "glare" or of "scatter"."""
        is_used = ~lengths.meets_insert[:, ::2, ::2]

        def seen(views: NDArray[np.floating], blur: float = blur) -> Floats:
            smooth = scipy.ndimage.gaussian_filter(
                views, np.hypot(blur, _SMOOTHING), mode="nearest", axes=(1, 2)
            )
            return smooth[:, ::2, ::2][is_used].astype(np.float64)

        measured, length = seen(light, 0), seen(lengths.main)
        attenuations = _ATTENUATIONS * (-np.log(measured) @ length) / (length @ length)
        haze = [one[:, ::2, ::2][is_used] for one in hazes]
        offset, slope, count = 0.0, light * np.median(attenuations) / 2, len(attenuations)
        for _ in range(_ROUNDS):
            moved = (lengths.main + np.float32(offset) * lengths.skin).clip(0)
            primaries = [np.exp(np.float32(-mu) * moved) for mu in attenuations]
            by_offset = seen(-slope * lengths.skin)
            errors = np.hypot(_READING_ERROR * measured, _SURFACE_ERROR * by_offset)
            columns: list[Any] = [*map(seen, primaries), *haze, by_offset, -by_offset, measured]
            matrix = np.column_stack(columns)
            system = np.asarray(np.linalg.qr(matrix / errors[:, None], mode="r"))
            for kind, total in totals.items():
                equation = np.r_[np.zeros(count), kind == _KINDS, 0, 0, total]
                system = np.vstack([system, 1e3 * abs(system).max() * equation])
            solution, _ = scipy.optimize.nnls(system[:, :-1], system[:, -1], maxiter=1000)
            offset += solution[-2] - solution[-1]
            slope = np.tensordot((solution[:count] * attenuations).astype(np.float32), primaries, 1)
        left, inside = matrix[:, :-1] @ solution / measured - 1, length > length.max() / 10
        usual = np.median(abs(left[inside])) / np.median(-np.log(measured[inside]))
        residuals = usual, np.linalg.norm(left[by_offset == 0])
        return cls(attenuations, solution[:count], solution[count:-2], *map(float, residuals))

    def spectrum(self) -> dict[str, list[float]]:
        """The energies that have a share, in the form that a store keeps."""
        kept = {"attenuations": self.attenuations, "shares": self.shares / self.shares.sum()}
        return {
            name: [float(f"{one:.4g}") for one in all_[self.shares > 0]]
            for name, all_ in kept.items()
        }
