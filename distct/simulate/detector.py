"""From ideal line integrals to a scanner's readings, in any slabs of rows."""

import functools
import uuid
from dataclasses import dataclass, field, replace

import numpy as np

from distct.simulate.physics import Haze, Physics, ReadRows, Stack, blurred, hazes_of
from distct.simulate.scanning import Noise, with_noise

BYTES_PER_READING = 32  # of a slab with its halo, while the physics acts on it
HAZE_BYTES_PER_VIEW = 80_000
_ROWS_AT_ONCE = 32
_LEAST_LIGHT = 1e-30


@dataclass(frozen=True)
class Detector:
    """A detector of `height` rows and `width` columns. `ideal` gives some rows' line integrals."""

    ideal: ReadRows = field(compare=False)
    height: int
    width: int
    physics: Physics
    noise: Noise
    token: uuid.UUID = field(default_factory=uuid.uuid4)  # A process knows its haze again by this.

    def read(self, rows: range) -> Stack:
        """The (view, row, column) readings, which are the same however the rows are grouped."""
        physics, noise = self.physics, self.noise
        if physics.is_ideal:
            return with_noise(self.ideal(rows), rows, noise)
        wide = range(self.height)[max(rows.start - physics.halo, 0) : rows.stop + physics.halo]
        scatter, glare = _hazes(self) if physics.scatter or physics.glare else (None, None)

        light = blurred(np.exp(-physics.hardened(self.ideal(wide))), physics.spot_blur)
        if scatter:
            light += scatter.at(wide)
        if noise.photons is not None:
            for k, row in enumerate(wide):
                expected = noise.photons * light[:, k].astype(np.float64)
                light[:, k] = self._random(row, 1).poisson(expected) / noise.photons
        light = blurred(light, physics.scintillator_blur)[:, wide.index(rows[0]) :][:, : len(rows)]
        if glare:
            light = (1 - physics.glare) * light + glare.at(rows)
        if noise.photons is not None:
            deviation = np.sqrt(noise.electronic_variance) / noise.photons
            for k, row in enumerate(rows):
                light[:, k] += self._random(row, 2).normal(0, deviation, light[:, k].shape)
        lines = -np.log(light.clip(1 / noise.photons if noise.photons else _LEAST_LIGHT))
        return with_noise(lines, rows, replace(noise, photons=None))

    def _random(self, row: int, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.noise.seed, row, stream])


@functools.lru_cache(2)
def _hazes(detector: Detector) -> tuple[Haze, Haze]:
    return hazes_of(detector.physics, detector.ideal, detector.height, detector.width)


def readings_of(ideal: Stack, physics: Physics, noise: Noise) -> Stack:
    """The readings of a whole (view, row, column) sinogram."""
    _, height, width = ideal.shape
    if physics.is_ideal:
        return with_noise(ideal, range(height), noise)
    detector = Detector(lambda rows: ideal[:, rows], height, width, physics, noise)
    slabs = (range(height)[first:][:_ROWS_AT_ONCE] for first in range(0, height, _ROWS_AT_ONCE))
    return np.concatenate([detector.read(rows) for rows in slabs], axis=1)
