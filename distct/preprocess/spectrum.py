"""Undo beam hardening by a model of the tube's spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.geometry import Floats
from distct.preprocess.correction import Correction

# This reading stays as it is, which sets the volume's scale. Thinner paths would make a less steady
# scale, since the fit can hardly tell their softest photons from an error in the surface.
_KEPT_READING = 0.5


@dataclass(frozen=True)
class Spectrum(Correction):
    """Each energy's attenuation in the main material, and its share of the open beam.

    A reading becomes proportional to its path length. Unlike a polynomial, this keeps rising
    beyond the readings that it was fitted to.
    """

    attenuations: tuple[float, ...]
    shares: tuple[float, ...]

    @classmethod
    def of(cls, stored: Mapping[str, Sequence[float]]) -> Self:
        return cls(tuple(stored["attenuations"]), tuple(stored["shares"]))

    @property
    def identity(self) -> object:
        return astuple(self)

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """Readings and their path lengths. They begin below zero, where noise takes the air."""
        mean = np.average(self.attenuations, weights=self.shares)
        lengths = np.sinh(np.linspace(0, 5, 500)) / mean
        light = np.exp(-np.outer(lengths, self.attenuations))
        readings = -np.log(np.average(light, axis=1, weights=self.shares))
        return np.r_[-10, readings], np.r_[-10 / mean, lengths]

    @property
    def attenuation(self) -> float:
        """That of the main material, once its readings are linear."""
        return _KEPT_READING / float(np.interp(_KEPT_READING, *self._curve))

    def apply(self, sinogram: NDArray[np.float32], rows: range) -> NDArray[np.float32]:
        return np.asarray(self.attenuation * np.interp(sinogram, *self._curve), np.float32)
