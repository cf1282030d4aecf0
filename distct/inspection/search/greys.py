"""What a volume's grey values mean: air, fixture and materials, and their noise and blur."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distct.inspection.search.filters import SMOOTHING_VARIANCE, Image, dilated, eroded, smoothed
from distct.inspection.search.fixtures import role_of
from distct.inspection.search.materials import (
    Material,
    above_air,
    find_materials,
    inside_material,
)
from distct.inspection.search.runs import Box
from distct.inspection.search.sample import CellMap, GreySample
from distct.inspection.voxels import Voxels
from distct.runtime.runner import Runner
from distct.statistics.robust import SIGMAS, robust_deviation

_NOISY = 0.08  # Where voxels vary by more, as a share of their level, they are smoothed first.
_BLURS = 0.4, 3.0  # voxels: the least and the greatest that the search allows for
_DIFFERENCE_VARIANCE = 1 / 3  # A central difference blurs by this, in squared voxels.
_LEAST_NOISE = 0.002


@dataclass(frozen=True)
class Layer:
    """One of the part's materials, as it shows from place to place.

    Attributes:
        lighter: The level of the part's next lighter material, or 0.
        levels: Its own, which cupping and shading bend.
        noise: The deviations of its voxels as shares of that: as they are searched, and smoothed.
    """

    material: Material
    lighter: float
    levels: CellMap
    noise: tuple[CellMap, CellMap]

    @classmethod
    def of(cls, material: Material, lighter: float, sample: GreySample, smoothings: int) -> Self:
        is_inside, level = inside_material(sample, material.level), material.level
        levels = sample.map_of(sample.values[smoothings], is_inside, level)
        # A spongy zone may fill many cells, and must not pass for shading.
        most = SIGMAS * robust_deviation(levels.over(sample.box)[is_inside] - level)
        levels = replace(levels, values=levels.values.clip(level - most, level + most))
        noise = []
        for shares in sample.values[smoothings:][:2] / levels.over(sample.box) - 1:
            usual = max(robust_deviation(shares[is_inside]), _LEAST_NOISE)
            medians = sample.map_of(abs(shares), is_inside, 0)
            local = medians.values * np.float32(robust_deviation(np.ones(1)))
            noise.append(replace(medians, values=local.clip(usual, SIGMAS * usual)))
        return cls(material, lighter, levels, (noise[0], noise[1]))

    def shares(self, mu: Image, box: Box) -> Image:
        """0 in what is lighter, and 1 in this material."""
        if self.levels.values.size == 1 and not self.lighter:
            return mu / self.levels.values.ravel()[0]
        levels = self.levels.over(box)
        if self.lighter:
            return (mu - self.lighter) / (levels - self.lighter)
        return np.divide(mu, levels, out=levels)


@dataclass(frozen=True)
class GreyScale:
    """All levels are above that of air.

    Attributes:
        layers: The part's materials, from the lightest.
        main: The one of those that attenuates most in all.
        fixture: The level of what holds the part, or 0.
        is_noisy: Whether the voxels are smoothed before they are searched.
        blur: The deviation of a Gaussian that is as wide as the surfaces then are, in voxels.
        area: About how many voxels lie on those.
    """

    air: float
    layers: tuple[Layer, ...]
    main: Material
    fixture: float
    is_noisy: bool
    blur: float
    area: float

    @classmethod
    def of(cls, voxels: Voxels, runner: Runner) -> Self | None:
        """None if the volume shows no material."""
        sample, air = above_air(GreySample.of(voxels, runner), voxels)
        if not (found := find_materials(sample, voxels)):
            return None
        own, fixture = _part_and_fixture(found, sample)
        main = next(one for one in found if one in own)
        is_noisy, lighter = main.noise > _NOISY, [0.0, *(one.level for one in own)]
        layers = (
            Layer.of(*pair, sample, int(is_noisy)) for pair in zip(own, lighter, strict=False)
        )
        shares, slopes = (one / own[0].level for one in (sample.means, sample.slopes))
        half = max(0.5, 0.1 + 1.25 * fixture / own[0].level)  # It must be clear of the fixture.
        blur = _blur(slopes[abs(shares - half) < 0.1], is_noisy=is_noisy)
        area = float(np.mean(abs(shares - half) < slopes / 2) * np.prod(voxels.shape))
        return cls(air, tuple(layers), main, fixture, is_noisy, blur, area)

    @classmethod
    def of_drawing(cls, blur: float) -> Self:
        """That of a rendered mesh, which has 1 for its material and no noise."""
        one, zero = (CellMap(np.full((1, 1, 1), v, "f4"), (np.zeros(1),) * 3) for v in (1, 0))
        material = Material(1.0, 0.0, 0)
        return cls(0.0, (Layer(material, 0.0, one, (zero, zero)),), material, 0.0, False, blur, 0)

    @property
    def reach(self) -> int:
        """So many voxels from a surface, its blur no longer shows."""
        return max(int(np.ceil(2.2 * self.blur)), 2)

    @property
    def margin(self) -> int:
        """How far `cleaned` looks, in voxels."""
        return self.is_noisy + (self.reach + 1) * (bool(self.fixture) + (len(self.layers) > 1))

    def cleaned(self, mu: Image) -> Image:
        """With less noise and no fixture, and with every surface at half the lightest level."""
        mu = self.without_fixture(smoothed(mu) if self.is_noisy else mu)
        if len(self.layers) == 1:
            return mu
        # Where a dense insert stands in air, its blur would pass for a coat of lighter material.
        light, peaks = self.layers[0].material.level, dilated(mu, self.reach)
        is_light = eroded((mu > light / 2) & (mu < 2 * light))
        is_bare = (eroded(mu, self.reach) < light / 2) & ~dilated(is_light, self.reach)
        is_blur = is_bare & (peaks > light) & (mu < peaks / 2)
        return np.where(is_blur, mu * (light / peaks.clip(light)), mu)

    def without_fixture(self, mu: Image) -> Image:
        if not self.fixture:
            return mu
        level = self.layers[0].material.level
        is_part = mu > (self.fixture + level) / 2
        beside = eroded(mu, self.reach).clip(0, self.fixture)
        beside[dilated(eroded((mu > self.fixture / 2) & ~is_part))] = self.fixture
        is_near_part = dilated(is_part, self.reach - 1)
        return np.maximum(mu - beside, 0) * (level / (level - beside)) * is_near_part


def _part_and_fixture(found: list[Material], sample: GreySample) -> tuple[list[Material], float]:
    """The part's materials from the lightest, and the level of what holds it."""
    own, fixtures = list[Material](), [0.0]
    for one in sorted(found, key=lambda one: -one.level):
        role = role_of(one, own, sample) if own else "part"
        if role != "part" and one is found[0] and own[0].samples < one.samples / 10:
            own = [one]  # What is denser is a mere trace, such as an inclusion or a bright rim.
        elif role == "part":
            own.insert(0, one)
        elif role == "fixture":
            fixtures.append(one.level)
    return own, max(level for level in fixtures if level < own[0].level)


def _blur(slopes: Image, *, is_noisy: bool) -> float:
    """From the slopes at half the level. Small pores are less steep than the part's surface."""
    steepness = float(np.quantile(slopes, 0.7)) if len(slopes) else 0.0
    variance = 1 / (2 * np.pi * steepness**2) if steepness else 0.0
    variance -= _DIFFERENCE_VARIANCE + SMOOTHING_VARIANCE * (not is_noisy)
    return float(np.sqrt(np.clip(variance, *np.square(_BLURS))))
