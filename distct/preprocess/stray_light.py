"""Glare and scatter, which add a smooth haze to the light that came straight through the part.

Both are sums of wide Gaussian kernels, as in scatter kernel superposition (Sun and Star-Lack,
Phys. Med. Biol. 55, 2010). Glare spreads the light I itself. Scatter spreads -I log I, which is the
share of the beam that is scattered once and then gets out (Ohnesorge et al., Eur. Radiol. 9, 1999).
"""

import functools
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.geometry import Floats, Sampling
from distct.operators.packed import even_runs
from distct.sampling import downsampled, regular_sample

Light = NDArray[np.float32]  # (view, row, column), as a share of the open beam

# The kernels' standard deviations, as shares of the detector's longer side. Stores hold a factor
# for each, so they must not change.
GLARE_WIDTHS, SCATTER_WIDTHS = (0.03, 0.07, 0.15, 0.4), (0.15, 0.4)
_VIEWS_AT_ONCE = 32
_OVERVIEW_SIDE = 64  # So many rows and columns sample the narrowest kernel twice.
_HELD_BYTES = 2**22  # This holds the overviews of 256 views or more.
_LEAST_PRIMARY = 0.15  # of a reading. Where the haze seems to be more, its estimate is unsure.


class Overview(NamedTuple):
    """Whole views in few pixels. `side` is the detector's longer one, in its own pixels."""

    light: Light
    rows: Sampling
    columns: Sampling
    side: int

    def hazes(self, rows: Floats, columns: Floats) -> Iterator[Light]:
        """What each kernel spreads to those places on the detector, with glare first."""
        scattering = -self.light * np.log(self.light.clip(np.finfo(np.float32).tiny, 1))
        for source, widths in ((self.light, GLARE_WIDTHS), (scattering, SCATTER_WIDTHS)):
            for width in widths:
                down = _gaussian_weights(rows, self.rows, width * self.side)
                across = _gaussian_weights(columns, self.columns, width * self.side)
                yield down @ source @ across.T


@dataclass(frozen=True)
class SampledRows:
    """`read` gives the line integrals of some views and rows of the scan that `token` names."""

    token: str
    shape: tuple[int, ...]
    read: Callable[[NDArray[np.intp], slice], Light] = field(compare=False)


class _Overviews:
    """Stray light comes from all of a view, so every task needs these. A process reads each once.

    Those of a long scan are kept in a temporary file, so the memory does not grow with the views.
    """

    def __init__(self, scan: SampledRows) -> None:
        self._scan, self._lock = scan, threading.Lock()
        self._offsets: dict[range, int] = {}
        self._file = tempfile.SpooledTemporaryFile(_HELD_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __getitem__(self, views: range) -> Overview:
        _, height, width = self._scan.shape
        rows, step = regular_sample(height, _OVERVIEW_SIDE), ceil_div(width, _OVERVIEW_SIDE)
        down = Sampling(rows.start, rows.step, len(range(height)[rows]))
        across = Sampling(0, 1, width).joined(step)
        light = np.empty((len(views), down.number, across.number), np.float32)
        with self._lock:
            if views in self._offsets:
                self._file.seek(self._offsets[views])
                self._file.readinto(light.data)
            else:
                light[...] = downsampled(np.exp(-self._scan.read(np.array(views), rows)), step, 2)
                end = self._file.seek(0, os.SEEK_END)
                self._file.write(light.tobytes())
                self._offsets[views] = end
        return Overview(light, down, across, max(height, width))


_overviews_of = functools.lru_cache(2)(_Overviews)


@dataclass(frozen=True)
class StrayLight:
    """A factor for each kernel, and the primary light of the open beam."""

    factors: tuple[float, ...]
    open_beam: float

    def remove(self, sinogram: Light, views: range, rows: range, scan: SampledRows) -> None:
        """Turn the line integrals of those views and rows into those of their primary light."""
        places = np.array(rows, float), np.arange(sinogram.shape[-1], dtype=float)
        for run in even_runs(len(views), max(len(views) // _VIEWS_AT_ONCE, 1)):
            light = np.exp(-sinogram[run])
            primary, hazes = light.copy(), _overviews_of(scan)[views[run]].hazes(*places)
            for factor, haze in zip(self.factors, hazes, strict=True):
                primary -= np.float32(factor) * haze
            np.maximum(primary, _LEAST_PRIMARY * light, out=primary)
            sinogram[run] = np.float32(np.log(self.open_beam)) - np.log(primary)


def _gaussian_weights(targets: Floats, sources: Sampling, width: float) -> Light:
    """They sum to 1 over the detector, since the flat has lost as much past its edges."""
    weights = np.exp(-0.5 * ((targets[:, None] - sources.places) / width) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)
