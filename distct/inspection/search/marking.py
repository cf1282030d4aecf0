"""The second pass: mark the voxels that a sound part, seen through the blur, does not explain.

Well inside, a sound part has its material's level. Nearer to the air it has the envelope of what
is there, which is its grey closing. A flaw is a difference from that beyond the local noise.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distct.inspection.indices import Indices
from distct.inspection.search.blocks import Block
from distct.inspection.search.filters import (
    Image,
    Mask,
    dilated,
    eroded,
    smoothed,
    with_face_neighbours,
)
from distct.inspection.search.greys import GreyScale
from distct.inspection.search.runs import Box, VoxelRuns
from distct.inspection.search.sensitivity import DENSE, EMPTY, FLOORS, SIGNIFICANT, Sensitivity
from distct.inspection.search.surroundings import Surroundings, air_cores
from distct.inspection.search.tiles import bounds, tiles_of, within

Places = tuple[Indices, ...]  # the z, y and x of some voxels

_RINGING = 0.15  # A scan errs by this share of any difference within three voxels.
_RINGING_OFFSETS = list(itertools.product((-3, -1, 1, 3), repeat=3))
_DARK = 0.25  # of the level
# A flaw whose smoothed difference stays under the first share is thin or faint. One that stays
# under the second is narrow enough for its voxels to meet only at their edges.
_THIN, _THICK = 0.4, 0.7
_WAIST = 0.6  # Between two close pores, the wall takes the difference under this share.
_GROWTH = 3  # A flaw reaches so many voxels beyond those that are significant.
_SMEAR = 4  # Some surfaces are blurred by so many voxels more than the usual one.
_EVEN = 0.93  # The envelope is the material's own level from here on.
_GREYS = 255  # It is found in bytes, which is four times as fast.
_DIRECTIONS = np.array(
    [step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]
)


class Marked(NamedTuple):
    """Sets of voxels, as in `Marks`. Those of `bodies` that `spans` connect are one flaw."""

    bodies: VoxelRuns
    spans: VoxelRuns
    skin: VoxelRuns
    mouths: VoxelRuns


class Enclosed(NamedTuple):
    """What the first pass found inside one material: its cavities' air cores, and narrow bores."""

    cavities: VoxelRuns
    bores: VoxelRuns

    def near(self, slices: range) -> "Enclosed":
        return Enclosed(*(runs[runs.within(slices)] for runs in self))


@dataclass(frozen=True)
class Marker:
    """The work on one block.

    Attributes:
        enclosed: An item for each material, from the densest.
        is_wanted: For each cell of the block's own slices, whether a flaw may reach it.
    """

    greys: GreyScale
    enclosed: list[Enclosed]
    caution: float
    is_wanted: Mask

    @staticmethod
    def margin(greys: GreyScale) -> int:
        return greys.margin + greys.reach + 12

    def __call__(self, block: Block) -> list[list[Marked]]:
        """The tiles' marks, in the order of `thresholds_of`."""
        tiles = list(tiles_of(block, self.is_wanted, self.margin(self.greys)))
        box = (block.slices.numbers, *bounds([tile.whole for tile in tiles])[1:])
        mu, each = block.load(box), Sensitivity.of_each(self.greys, self.caution)
        voids, inclusions = ([list[Marked]() for _ in each] for _ in range(2))
        for tile in tiles:
            values = self.greys.cleaned(mu[within(tile.whole, box)])
            for k, sensitivity in enumerate(each):
                seen = _Material(
                    values, tile.whole, sensitivity, self.enclosed[k], self.greys.reach
                )
                for found, masks in [(voids[k], seen.voids()), (inclusions[k], seen.inclusions())]:
                    if masks:
                        runs = (
                            VoxelRuns.of(m[tile.inner], tile.corner, block.shape) for m in masks
                        )
                        found.append(Marked(*runs))
        return voids + inclusions[::-1]


class _Material:
    """One material in a box of the volume. Some attributes are as in `Surroundings`.

    Attributes:
        wide_air: The outer air, without that in corners and narrow gaps.
        is_clear: Neither outer air, nor the dark seam that a scan draws along a dense insert.
        is_searched: Of that, the middle.
    """

    def __init__(
        self, mu: Image, box: Box, sensitivity: Sensitivity, enclosed: Enclosed, reach: int
    ) -> None:
        self.box, self.sensitivity = box, sensitivity
        self.shares = shares = sensitivity.layer.shares(mu, box)
        inside = enclosed.cavities.mask(box)
        self.wide_air = dilated(air_cores(shares) & ~inside) | enclosed.bores.mask(box)
        around = Surroundings.of(shares <= 0.5, self.wide_air, dilated(inside), reach)
        self.outer, self.cavity, self.interior, middle = around
        self.excess = np.maximum(shares - 1, 0)
        self.is_clear = ~(self.outer | dilated(self.excess > DENSE, reach - 1))
        self.is_searched = middle & self.is_clear
        self.smooth_excess = smoothed(self.excess)

    def voids(self) -> list[Mask] | None:
        """The masks of a `Marked`, if there is a void."""
        filled = self.shares.clip(0, 1)
        full = (np.maximum(filled, self.interior | self.cavity) * _GREYS + 0.5).astype(np.uint8)
        envelope = eroded(dilated(full, 2), 2) * np.float32(1 / _GREYS)
        missing = (envelope - self.shares.clip(-0.2, 1.2)) * ~self.wide_air
        self.smooth_missing = smooth = smoothed(missing)
        sure = self.cavity | (self.interior & self.is_searched & (smooth > EMPTY))
        is_searched = self.is_searched | (self.is_clear & (missing > EMPTY))
        within = smoothed(missing * is_searched)
        seeds = self._significant("void", missing, within, is_searched & ~dilated(sure))
        deep = ~dilated(~self.interior, _SMEAR)[seeds]
        seeds = _picked(seeds, deep | self._is_dip(filled, smooth, seeds, ~deep))
        sure[seeds] = True
        if not sure.any():
            return None
        body, spans, is_narrow = _bodies(missing, smooth, sure, _WAIST, self._faintest())
        body &= ~self.wide_air
        is_dark, beside_air = self.shares < _DARK, with_face_neighbours(self.outer)
        is_through = is_dark & with_face_neighbours(self.outer & is_dark)
        mouths = body & (is_through | (is_narrow & with_face_neighbours(beside_air)))
        skin = dilated(body, 3) & ~body & (self.outer | (envelope < _EVEN) | (self.excess > 0.5))
        return [body, spans, skin, mouths]

    def inclusions(self) -> list[Mask] | None:
        """The same. Call `voids` first."""
        excess, smooth = self.excess, self.smooth_excess
        seeds = np.zeros(excess.shape, bool)
        is_searched = self.interior | (smooth > DENSE)
        seeds[self._significant("inclusion", excess, smooth, is_searched)] = True
        if not seeds.any():
            return None
        body, spans, _ = _bodies(excess, smooth, seeds, 0.5, self._faintest())
        return [body, spans, np.zeros_like(body), body & dilated(self.outer, 2)]

    def _faintest(self) -> Image:
        """A thin flaw ends where its smoothed difference is half of what would be significant."""
        noise = self.sensitivity.layer.noise[1]
        halves = np.maximum(SIGNIFICANT * noise.values, FLOORS["void"][1]) / 2
        return replace(noise, values=halves.astype(np.float32)).over(self.box)

    def _significant(self, kind: str, own: Image, smooth: Image, where: Mask) -> Places:
        """The voxels whose difference, `own` or `smooth`, stands out of noise and ringing."""
        floors, least = self.sensitivity.floors(kind), self.sensitivity.least(kind)
        is_odd = ((own > least[0]) | (smooth > least[1])) & where
        at = np.unravel_index(np.flatnonzero(is_odd), own.shape)
        if not len(at[0]):
            return at
        ringing = np.zeros(len(at[0]), np.float32)
        for offset in _RINGING_OFFSETS:
            near = _shifted(at, offset, own.shape)
            strongest = np.maximum(self.smooth_excess[near], self.smooth_missing[near])
            np.maximum(ringing, _RINGING * strongest, out=ringing)
        in_volume = tuple(index + along.start for index, along in zip(at, self.box, strict=True))
        stands_out = np.zeros(len(ringing), bool)
        for values, floor, noise in zip(
            (own, smooth), floors, self.sensitivity.layer.noise, strict=True
        ):
            limit = np.maximum(np.maximum(SIGNIFICANT * noise.at(in_volume), floor), ringing)
            stands_out |= values[at] > limit
        return _picked(at, stands_out)

    def _is_dip(self, filled: Image, missing: Image, at: Places, asked: Mask) -> Mask:
        """Whether there is more material on two opposite sides. A smeared surface has one side."""
        is_dip, left = np.zeros(len(asked), bool), np.flatnonzero(asked)
        if not len(left):
            return is_dip
        smooth = smoothed(filled)
        least = smooth[at] + missing[at] / 2
        for distance, direction in itertools.product((2, 4, 8), _DIRECTIONS):
            steps, own = (distance * direction, -distance * direction), _picked(at, left)
            ahead, behind = (smooth[_shifted(own, step, smooth.shape)] for step in steps)
            is_dip[left] = np.minimum(ahead, behind) > least[left]
            left = left[~is_dip[left]]
        return is_dip


def _bodies(
    own: Image, smooth: Image, seeds: Mask, share: float, faintest: Image
) -> tuple[Mask, Mask, Mask]:
    """The voxels that reach a share of the peak nearby, their spans, and where they are narrow.

    A scan shows a crack in pieces, so the spans of thin flaws bridge small gaps.
    """
    peak, own_peak = dilated(smooth, 2), dilated(own, 2)
    is_thin = peak < _THIN
    is_body = own > share * own_peak
    is_body &= ~is_thin | seeds
    is_body |= is_thin & (smooth > np.maximum(peak / 2, faintest))
    body = seeds & is_body
    for _ in range(_GROWTH):
        body = dilated(body) & is_body
    is_narrow = peak < _THICK
    steps = with_face_neighbours(body & is_narrow) & (own > own_peak / 5)
    return body, body | steps | dilated(body & is_thin), is_narrow


def _picked(at: Places, kept: Mask | Indices) -> Places:
    return tuple(index[kept] for index in at)


def _shifted(at: Places, offset: Iterable[int], shape: Sequence[int]) -> Places:
    """No further than the last voxel."""
    return tuple((i + k).clip(0, size - 1) for i, k, size in zip(at, offset, shape, strict=True))
