"""Whether the detector's ends see air, and what it reads there in each view.

Air is level across the detector, and nothing in a view is brighter. A plate that fills the
detector is like that too, but it does not read the same from every side.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage

from distct.caching import cached_property
from distct.calibration.detector.limits import (
    UNEVEN_BEAM,
)
from distct.geometry import Floats
from distct.preprocess.patches import Mask
from distct.statistics.air import END_COLUMNS, LEVEL
from distct.statistics.noise import differences
from distct.statistics.robust import SIGMAS, robust_deviation

# Over the end's bins, a round object that is cut off rises by an eighth of its depth or more, and
# air by less than `LEVEL` of that depth.
_VERY_LEVEL = 0.003  # Air whose level is to be subtracted rises by less than this share of that.
_OUTLINE = 4  # times the rise at the end
_OFTEN = 0.2  # of the views
_FAINT = 0.1  # in line integrals. A row with less depth may show only the beam's own shape.
_COVERED = 0.7  # in line integrals. Ends that are this much darker than another row's see no air.


@dataclass(frozen=True)
class DetectorEnds:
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
        # Differences between the views cancel the flat's own noise.
        by_end = differences(differences(both[..., :END_COLUMNS]), 1, axis=1)
        noise = min(map(robust_deviation, by_end))
        first, last = both[..., :END_COLUMNS].mean(axis=-1, keepdims=True)
        share = np.where(abs(first - last) <= SIGMAS * noise, 1 / 2, first < last)
        # In a half-field scan one end is the brighter throughout, and the other is of no use.
        wins, losses = (share == 1).mean(axis=0), (share == 0).mean(axis=0)
        share = np.where(
            abs(wins - losses) > _OFTEN + 4 * np.minimum(wins, losses), wins > losses, share
        )
        return cls(profiles, share * both[0] + (1 - share) * both[1], noise)

    @cached_property
    def mean(self) -> Floats:
        """(row, bin): `inward`, over all views."""
        return self.inward.mean(axis=0)

    @cached_property
    def pattern(self) -> float:
        """The noise of one bin of `mean`, which is mostly that of the flat."""
        return robust_deviation(differences(self.profiles.mean(axis=0), 3))

    @cached_property
    def depth(self) -> float:
        """How far the object's mean shadow rises above the brightest readings."""
        return float(self.mean.max()) - self.brightest

    @cached_property
    def brightest(self) -> float:
        smooth = scipy.ndimage.uniform_filter1d(
            self.profiles.mean(axis=0), END_COLUMNS, mode="nearest"
        )
        return float(min(smooth.min(), self.mean[:, :END_COLUMNS].mean(axis=1).min()))

    @cached_property
    def clearest(self) -> Mask:
        """The rows whose ends are as bright as any, and that keep in step with the brightest."""
        levels = self.inward[..., :END_COLUMNS].mean(axis=2)
        darker = levels - levels[:, [levels.mean(axis=0).argmin()]]
        is_bright = darker.mean(axis=0) <= SIGMAS * self.pattern + LEVEL / 3 * self.depth
        return np.asarray(is_bright & (darker.std(axis=0) <= 2 * self.noise + _VERY_LEVEL))

    @cached_property
    def levels(self) -> Floats:
        """What those ends read in each view."""
        return self.inward[:, self.clearest, :END_COLUMNS].mean(axis=(1, 2))

    @property
    def noise_of_levels(self) -> float:
        return float(self.noise / np.sqrt(END_COLUMNS * self.clearest.sum()))

    @property
    def noise_of_mean_level(self) -> float:
        return float(self.pattern / np.sqrt(END_COLUMNS * self.clearest.sum()))

    @cached_property
    def is_level(self) -> Mask:
        """For each view, whether the object stays clear of those ends."""
        ends = self.inward[:, self.clearest].mean(axis=1)
        noise = np.hypot(self.noise, self.pattern) * np.sqrt(2 / self.clearest.sum())
        return np.asarray(
            ends[:, END_COLUMNS - 1] - ends[:, 0] < SIGMAS * noise + LEVEL * self.depth
        )

    def are_level(self, least_slope: float, slack: float) -> bool:
        """Whether those ends rise by at most `slack`, and surely less than `least_slope` a bin."""
        profile = self.mean[self.clearest].mean(axis=0)
        noise = SIGMAS * self.pattern * np.sqrt(2 / self.clearest.sum())
        # Through noise, it takes a longer run of bins to see that an object would have risen.
        needed = np.ceil((2 * noise / max(least_slope, np.finfo(float).eps)) ** (2 / 3))
        run = int(np.clip(needed, 1, len(profile) // 4))
        rise = profile[run : 2 * run].mean() - profile[:run].mean()
        # That run may reach the object. Its outline then is far steeper than the end.
        rises = (profile[END_COLUMNS - 1 :] - profile[: 1 - END_COLUMNS])[: len(profile) // 4]
        has_outline = rises.max() > max(2 * noise, _OUTLINE * abs(rises[0]))
        is_level = has_outline or rise <= noise / np.sqrt(run) + slack
        return bool(is_level and rises[0] <= noise + slack)

    @property
    def may_be_air(self) -> bool:
        """This allows for a beam that is uneven."""
        is_bright = self.levels.mean() - self.brightest <= UNEVEN_BEAM
        return bool(is_bright) and self.are_level(self._slope_of_object, LEVEL * self.depth)

    def are_air(self, unevenness: float = LEVEL) -> bool:
        """This allows the middle to be brighter only by that share of their level."""
        level = float(self.levels.mean())
        margin = SIGMAS * self.pattern + _VERY_LEVEL * self.depth + unevenness * abs(level)
        slack = min(LEVEL * self.depth, _VERY_LEVEL * abs(level))
        return level - self.brightest <= margin and self.are_level(self._slope_of_object, slack)

    @property
    def _slope_of_object(self) -> float:
        return self.depth / self.mean.shape[1]

    def rows_without_air(self) -> Mask:
        """The rows in which the object covers both ends."""
        outermost, depth = self.mean[:, 0], np.ptp(self.mean, axis=1)
        first, second, third = np.diff(self.mean[:, : END_COLUMNS + 1]).T
        noise = SIGMAS * np.sqrt(2) * self.pattern
        # Beside a narrow margin of air, the rise begins late.
        is_rising = (first + second > noise + LEVEL * depth) & (first + noise > third / 2)
        is_rising &= depth > _FAINT
        is_dim = outermost > np.minimum(
            self.mean.min(axis=1) + UNEVEN_BEAM, outermost.min() + _COVERED
        )
        air = outermost[~is_rising & ~is_dim]
        return np.asarray(is_dim | is_rising & (outermost > air.max(initial=-np.inf) + _FAINT))
