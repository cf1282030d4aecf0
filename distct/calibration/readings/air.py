"""Whether the detector's ends see air, and what it reads there in each view.

Air is level across the detector, and nothing in a view is brighter. A plate that fills the
detector is like that too, but it does not read the same from every side.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage

from distct.caching import cached_property
from distct.geometry import Floats
from distct.operators.noise import MAD_TO_SIGMA
from distct.preprocess.patches import Mask

_END = 3  # bins. Their mean is the end's level.
_SIGMAS = 4
# Over the end's bins, a round object that is cut off rises by an eighth of its depth or more.
_LEVEL = 0.03  # Air rises by less than this share of that depth,
_VERY_LEVEL = 0.003  # and by less than this share of its own level, if that is to be taken off.
_UNEVEN = 0.3  # in line integrals. A beam may be this much dimmer at the ends.
_FAINT = 0.1  # in line integrals. A row with less depth may show only the beam's own shape.
_COVERED = 0.7  # in line integrals. A row whose ends are this much darker than another's has no air.


def deviation(values: Floats) -> float:
    """The standard deviation about zero, without outliers."""
    return float(MAD_TO_SIGMA * np.median(abs(values)))


@dataclass(frozen=True)
class Ends:
    """The brighter end of each of a few rows.

    Attributes:
        profiles: (view, row, bin): line integrals.
        inward: The same, but starting from the brighter end. Ends that agree are averaged.
        noise: That of one bin at the ends, in one view.
    """

    profiles: Floats
    inward: Floats
    noise: float

    @classmethod
    def of(cls, profiles: Floats) -> Self:
        both = np.array([profiles, profiles[..., ::-1]])
        bends = np.diff(both[..., :_END], 2)[..., 0]
        noise = min(deviation(np.diff(one, axis=0)) for one in bends) / np.sqrt(12)
        first, last = both[..., :_END].mean(axis=-1, keepdims=True)
        share = np.where(abs(first - last) <= _SIGMAS * noise, 1 / 2, first < last)
        return cls(profiles, share * both[0] + (1 - share) * both[1], noise)

    @cached_property
    def mean(self) -> Floats:
        """(row, bin): `inward`, over all views."""
        return self.inward.mean(axis=0)

    @cached_property
    def pattern(self) -> float:
        """The noise of one bin of `mean`, which is mostly that of the flat."""
        return deviation(np.diff(self.profiles.mean(axis=0), 3)) / np.sqrt(20)

    @cached_property
    def depth(self) -> float:
        """How far the object's mean shadow rises above the brightest readings."""
        return float(self.mean.max()) - self.brightest

    @cached_property
    def brightest(self) -> float:
        smooth = scipy.ndimage.uniform_filter1d(self.profiles.mean(axis=0), _END, mode="nearest")
        return float(min(smooth.min(), self.mean[:, :_END].mean(axis=1).min()))

    @cached_property
    def clearest(self) -> Mask:
        """The rows whose ends are as bright as any."""
        level = self.mean[:, :_END].mean(axis=1)
        return np.asarray(level <= level.min() + _SIGMAS * self.pattern + _LEVEL / 3 * self.depth)

    @cached_property
    def levels(self) -> Floats:
        """What those ends read in each view."""
        return self.inward[:, self.clearest, :_END].mean(axis=(1, 2))

    @property
    def noise_of_levels(self) -> float:
        return float(self.noise / np.sqrt(_END * self.clearest.sum()))

    @property
    def noise_of_mean_level(self) -> float:
        return float(self.pattern / np.sqrt(_END * self.clearest.sum()))

    @cached_property
    def is_level(self) -> Mask:
        """For each view, whether the object stays clear of those ends."""
        ends = self.inward[:, self.clearest].mean(axis=1)
        noise = np.hypot(self.noise, self.pattern) * np.sqrt(2 / self.clearest.sum())
        return np.asarray(ends[:, _END - 1] - ends[:, 0] < _SIGMAS * noise + _LEVEL * self.depth)

    def are_air(self, *, surely: bool) -> bool:
        """Whether those ends are level and bright. `surely` allows for no unevenness of the beam."""
        profile, level = self.mean[self.clearest].mean(axis=0), float(self.levels.mean())
        noise = _SIGMAS * self.pattern * np.sqrt(2 / self.clearest.sum())
        slack = min(_LEVEL * self.depth, _VERY_LEVEL * abs(level) if surely else np.inf)
        # Through noise, it takes a longer run of bins to see that an object would have risen.
        reach = max(_END - 1, int(np.ceil(len(profile) / 2 * noise / (self.depth or 1))))
        if reach > len(profile) / 4:
            return False
        rise = profile[reach] - profile[0]
        dimmer = _SIGMAS * self.pattern + abs(level) / 10 + _LEVEL * self.depth
        is_bright = level - self.brightest <= (dimmer if surely else dimmer + _UNEVEN)
        return bool(is_bright and (abs(rise) if surely else rise) <= noise + slack)

    def rows_without_air(self) -> Mask:
        """The rows in which the object covers both ends."""
        level, depth = self.mean[:, :_END].mean(axis=1), np.ptp(self.mean, axis=1)
        rise = self.mean[:, _END - 1] - self.mean[:, 0]
        is_rising = rise > _SIGMAS * np.sqrt(2) * self.pattern + 2 * _LEVEL * depth
        is_dim = level > np.minimum(self.mean.min(axis=1) + _UNEVEN, level.min() + _COVERED)
        return np.asarray((is_rising & (depth > _FAINT)) | is_dim)
