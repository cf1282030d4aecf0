"""Seeded noise for simulated sinograms."""

import numpy as np
from numpy.typing import NDArray

Sinogram = NDArray[np.float32]


def relative(sinogram: Sinogram, rnl: float, rng: np.random.Generator) -> Sinogram:
    """Add Gaussian noise e with |e| / |y| = `rnl` exactly."""
    error = rng.standard_normal(sinogram.shape)
    error *= rnl * np.linalg.norm(sinogram.astype(np.float64)) / np.linalg.norm(error)
    return (sinogram + error).astype(np.float32)
