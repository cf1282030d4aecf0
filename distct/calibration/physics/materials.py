"""The main material of a coarse volume, and whether a second one is an insert or a fixture."""

from typing import NamedTuple, Self

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.methods.inserts import DENSE

Volume = NDArray[np.float32]
Mask = NDArray[np.bool_]

_FAINTEST = 1 / 50  # of the densest material. Plastic has about 1 / 25 of copper's attenuation.
# Dense metal is an insert if the first share of it lies within the lighter material, or the second
# if it is slender. Otherwise it is the part, and what is lighter holds it.
_BURIED, _GRIPPED = 0.7, 0.15
_SLENDER = 0.04  # of the grid's side: no core of a pin lies deeper
_LIGHTEST_FIXTURE, _LEAST_FIXTURE = 0.035, 0.05  # of the part's attenuation, and of its volume


class Materials(NamedTuple):
    """Those of a coarse volume.

    Attributes:
        level: The main material's attenuation.
        inserts: The voxels of a denser one inside it, with their blur.
        fixture: The attenuation of a lighter one that holds it, and 0 elsewhere.
    """

    level: float
    inserts: Mask
    fixture: Volume

    @classmethod
    def of(cls, volume: Volume, *, joins_slices: bool = True) -> Self:
        level, cross = _commonest(volume), neighbours(joins_slices)
        is_dense = volume > DENSE * level
        # Hardening brightens the surface and the corners, but an insert has a core.
        cores = scipy.ndimage.binary_erosion(is_dense, cross)
        is_dense = scipy.ndimage.binary_propagation(cores, cross, mask=is_dense)
        if cores.any():
            light = scipy.ndimage.binary_opening((volume > level / 2) & ~is_dense, cross)
            metal = volume > max(np.median(volume[cores]) / 2, DENSE * level)
            depth = int(_SLENDER * volume.shape[-1]) + 1
            is_slender = (
                scipy.ndimage.binary_erosion(metal, cross, depth).mean() < metal.mean() / 50
            )
            if _within(light, joins_slices)[metal].mean() >= (_GRIPPED if is_slender else _BURIED):
                return cls(level, is_dense, np.zeros_like(volume))
            level = _commonest(volume[cores])
        return cls(level, np.zeros_like(is_dense), _fixture(volume, level, cross))


def neighbours(joins_slices: bool) -> Mask:
    """Those of a voxel that share a face with it."""
    return scipy.ndimage.generate_binary_structure(2 + joins_slices, 1).reshape(-1, 3, 3)


def _fixture(volume: Volume, level: float, cross: Mask) -> Volume:
    """Unlike haze and streaks, it is even, and ends in a step down to air."""
    is_clear = ~scipy.ndimage.binary_dilation(volume > level / DENSE, cross, 2)
    values, none = volume[is_clear & (volume > _LIGHTEST_FIXTURE * level)], np.zeros_like(volume)
    if not len(values):
        return none
    own = _commonest(values)
    cores = scipy.ndimage.binary_erosion(is_clear & (abs(volume / own - 1) < 0.25), cross)
    near, around = (scipy.ndimage.binary_dilation(cores, cross, steps) for steps in (3, 4))
    beside = volume[around & ~near & is_clear]
    is_large = cores.mean() > _LEAST_FIXTURE * np.mean(~is_clear)
    if not (is_large and len(beside) and np.median(beside) < own / 4):
        return none
    shares = ((volume / own - 0.15) / 0.7).clip(0, 1) * (1 - 2 * (volume / level - 0.5)).clip(0, 1)
    return np.asarray(own * shares * around, np.float32)


def _commonest(volume: Volume) -> float:
    """Weighting each attenuation by its root keeps the haze in the air from winning."""
    values = volume[volume >= _FAINTEST * np.quantile(volume, 0.9995)].clip(1e-30)
    counts, edges = np.histogram(np.log(values), 48, weights=np.sqrt(values))
    peak = scipy.ndimage.gaussian_filter1d(counts, 1.5, mode="constant").argmax()
    return float(np.exp(edges[peak : peak + 2].mean()))


def _within(mask: Mask, joins_slices: bool) -> Mask:
    """The voxels that have some of the mask on both sides, along all axes but one at least."""
    counts = [
        (mask.cumsum(axis), mask.sum(axis, keepdims=True)) for axis in range(1 - joins_slices, 3)
    ]
    return (
        np.sum([(before > 0) & (before < total) for before, total in counts], axis=0)
        >= 1 + joins_slices
    )
