"""Seeded noise for simulated sinograms."""

import numpy as np
from numpy.typing import NDArray

Sinogram = NDArray[np.float32]


def relative(sinogram: Sinogram, rnl: float, rng: np.random.Generator) -> Sinogram:
    """Add Gaussian noise e with |e| / |y| = `rnl` exactly."""
    error = rng.standard_normal(sinogram.shape)
    error *= rnl * np.linalg.norm(sinogram.astype(np.float64)) / np.linalg.norm(error)
    return (sinogram + error).astype(np.float32)


def gaussian(sinogram: Sinogram, sigma: float, rng: np.random.Generator) -> Sinogram:
    """Add Gaussian noise with the standard deviation `sigma`."""
    return (sinogram + rng.normal(0, sigma, sinogram.shape)).astype(np.float32)


def counting(
    sinogram: Sinogram, photons: float, electronic_variance: float, rng: np.random.Generator
) -> Sinogram:
    """counts = Poisson(photons e^-y) + Normal(0, variance), and back to line integrals."""
    arrived = rng.poisson(photons * np.exp(-sinogram.astype(np.float64)))
    counts = arrived + rng.normal(0, np.sqrt(electronic_variance), sinogram.shape)
    return np.log(photons / counts.clip(min=1)).astype(np.float32)
