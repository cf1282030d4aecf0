"""Whether a lighter material belongs to the part, holds it, or is a flaw in it.

That shows in the chords along the axes: what lies at either end of each stretch of material.
"""

from typing import Literal

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.inspection.search.materials import Material, inside_material
from distct.inspection.search.sample import GreySample

Role = Literal["part", "fixture", "flaw"]

_AIR, _LIGHT, _DENSE = range(3)
# A housing holds many of its inserts' chords at both ends. The less it outweighs them in volume,
# the more of them it must hold, or it may be a tray with pockets.
_GRIPPED_BY_SHARE = [1, 2, 6], [0.5, 0.4, 0.15]
# A layer or a coat is bonded along so many of its chords in some direction, and is no mere trace.
_BONDED, _LEAST_LAYER = 0.75, 0.1
_BURIED, _FREE = 0.3, 0.5  # the shares of its surface in air under which and over which it is so


def role_of(light: Material, denser: list[Material], sample: GreySample) -> Role:
    """`denser` are the part's other materials."""
    classes = _classes(light, min(one.level for one in denser), sample)
    axes = [axis for axis in range(3) if classes.shape[axis] > 1]
    chords = [_chords(classes, axis) for axis in axes]
    ends = [np.array([before, after])[:, own == _LIGHT] for before, own, after in chords]
    in_air = float(np.mean(np.hstack(ends) == _AIR))
    is_gripped = np.hstack([((a == _LIGHT) & (b == _LIGHT))[own == _DENSE] for a, own, b in chords])
    share = np.mean(classes == _LIGHT) / np.mean(classes == _DENSE)
    if share > 1 and is_gripped.any() and is_gripped.mean() >= np.interp(share, *_GRIPPED_BY_SHARE):
        return "part"
    if in_air < _BURIED:
        return "flaw"
    faces = [classes.take(end, axis) for axis in axes for end in (0, -1)]
    leads_away = any((face == _LIGHT).any() and not (face == _DENSE).any() for face in faces)
    is_bonded = max((one == _DENSE).any(axis=0).mean() for one in ends) >= _BONDED
    if share >= _LEAST_LAYER and not leads_away and (is_bonded or in_air == 1):
        return "part"
    return "fixture" if in_air >= _FREE else "flaw"


def _classes(light: Material, dense: float, sample: GreySample) -> NDArray[np.int8]:
    """A sample on a surface, whose grey may be any material's, takes the class of the nearest."""
    classes = np.full(sample.means.shape, -1, np.int8)
    classes[sample.means < 0.3 * light.level] = _AIR
    classes[inside_material(sample, light.level)] = _LIGHT
    classes[sample.means > (light.level + dense) / 2] = _DENSE
    steps = [along.step for along in sample.box]
    nearest = scipy.ndimage.distance_transform_edt(classes < 0, steps, False, True)
    return classes[tuple(nearest)]


def _chords(classes: NDArray[np.int8], axis: int) -> tuple[NDArray[np.int8], ...]:
    """For each stretch of one class along that axis: the class before it, its own, and the next."""
    lines = np.pad(classes.swapaxes(axis, 2), ((0, 0), (0, 0), (1, 1))).ravel()
    stretches = lines[np.flatnonzero(np.diff(lines, prepend=-1))]
    return stretches[:-2], stretches[1:-1], stretches[2:]
