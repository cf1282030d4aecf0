"""What a real scanner does to ideal line integrals: beam hardening, blur, glare and scatter.

The forms differ on purpose from those that the calibration fits, since a real scanner's do too.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.ndimage
import scipy.optimize
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.parameters import Parameterised, parameter

Stack = NDArray[np.float32]  # (view, row, column)
ReadRows = Callable[[range], Stack]

_COARSE_SIDE = 33  # A view's coarse copy has at most so many points along its longer side.
_GLARE_WIDTH, _SCATTER_WIDTH = 0.05, 0.2  # as shares of the detector's longer side


@dataclass(frozen=True, kw_only=True)
class Physics(Parameterised):
    """How a simulated scanner falls short of an ideal one. By default it does not."""

    name: ClassVar[str] = "physics"
    hardening: float = parameter(
        0.0, "mu's deviation over the spectrum, over its mean.", at_least=0, at_most=1, added=True
    )
    spot_blur: float = parameter(
        0.0, "A deviation in pixels. It blurs the shadow.", at_least=0, at_most=4, added=True
    )
    scintillator_blur: float = parameter(
        0.0, "The same, but it blurs the photons' noise too.", at_least=0, at_most=4, added=True
    )
    glare: float = parameter(
        0.0, "The share of the light that is spread far.", at_least=0, at_most=0.5, added=True
    )
    scatter: float = parameter(
        0.0, "The strength of the part's scatter.", at_least=0, at_most=1, added=True
    )

    @classmethod
    def of(cls, simulation: Mapping[str, Any]) -> Self:
        """From a scan's attribute `simulation`."""
        return cls(**{f.name: simulation[f.name] for f in fields(cls) if f.name in simulation})

    @property
    def is_ideal(self) -> bool:
        return self == Physics()

    @property
    def halo(self) -> int:
        """How many rows on either side a reading depends on, apart from the haze."""
        return _reach(self.spot_blur) + _reach(self.scintillator_blur)

    def hardened(self, lines: Stack) -> Stack:
        """The line integrals that the whole spectrum gives, from those of its mean attenuation.

        Half of that attenuation is the same at every energy, as Compton scattering nearly is. The
        other half follows a gamma distribution over the spectrum, which has this closed form.
        """
        if not (variance := self.hardening**2):
            return lines
        path = lines.clip(0)
        return np.asarray(lines - path / 2 + np.log1p(2 * variance * path) / (4 * variance))


class Haze(NamedTuple):
    """A smooth light in every view, which is known at some rows and columns."""

    light: Floats
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]

    def at(self, rows: range) -> Stack:
        """Interpolated to every pixel of those rows."""
        light = _interpolated(self.light, self.rows, np.array(rows), axis=1).astype(np.float32)
        return _interpolated(light, self.columns, np.arange(self.columns[-1] + 1), axis=2)


def hazes_of(physics: Physics, read: ReadRows, height: int, width: int) -> tuple[Haze, Haze]:
    """The scatter and the glare, from a coarse copy of the ideal views that `read` gives."""
    side = max(height, width)
    step = max((side - 1) / (_COARSE_SIDE - 1), 1)
    rows, columns = (
        np.linspace(0, n - 1, math.ceil((n - 1) / step) + 1).round().astype(np.intp)
        for n in (height, width)
    )

    def sources(row: int) -> Floats:
        lines = physics.hardened(read(range(row, row + 1))[:, 0]).astype(np.float64)
        # Photons scatter in proportion to the path, and are then attenuated as the others are.
        both = np.exp(-lines) * [np.ones_like(lines), lines.clip(0)]
        return scipy.ndimage.uniform_filter1d(both, int(step) | 1)[..., columns]

    primary, scattering = np.stack([sources(row) for row in rows], axis=2)
    y, x = (one.ravel() / side for one in np.meshgrid(rows, columns, indexing="ij"))
    distances = np.hypot(y[:, None] - y, x[:, None] - x)

    def spread(light: Floats, kernel: Floats) -> Floats:
        """The kernel sums to 1 over the detector, so an even light stays as it is."""
        return (light.reshape(len(light), -1) @ (kernel / kernel.sum(axis=0))).reshape(light.shape)

    scatter = physics.scatter * spread(scattering, np.exp(-distances / _SCATTER_WIDTH))
    glare = physics.glare * spread(primary + scatter, (1 + (distances / _GLARE_WIDTH) ** 2) ** -1.5)
    return Haze(scatter, rows, columns), Haze(glare, rows, columns)


def blurred(light: Stack, deviation: float) -> Stack:
    """Each view under a sampled Gaussian whose taps have that deviation."""
    if not (reach := _reach(deviation)):
        return light
    squares = np.arange(-reach, reach + 1) ** 2
    # The taps are ratio ** squares. Below a pixel, the Gaussian's own width would blur too little.
    ratio = scipy.optimize.brentq(lambda q: q**squares @ (squares - deviation**2), 0, 1)
    taps = ratio**squares
    for axis in (1, 2):
        light = scipy.ndimage.correlate1d(light, taps / taps.sum(), axis)
    return light


def _reach(deviation: float) -> int:
    return math.ceil(4 * deviation) + 1 if deviation else 0


def _interpolated(values: Any, known: NDArray[np.intp], wanted: NDArray[np.intp], axis: int) -> Any:
    place = np.interp(wanted, known, np.arange(len(known)))
    below, above = (values.take(one(place).astype(int), axis) for one in (np.floor, np.ceil))
    share = (place % 1).astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1 - axis))
    return below + share * (above - below)
