"""The second pass: mark the voxels that a sound part, seen through the blur, does not explain.

Well inside, a sound part has its material's level. Nearer to the air it has the envelope of what
is there, which is its grey closing. A flaw is a difference from that beyond the local noise.
"""

import itertools
from dataclasses import dataclass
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
from distct.inspection.search.greys import GreyScale, Layer
from distct.inspection.search.runs import Box, VoxelRuns

SIGNIFICANT = 6  # deviations of the noise
# A penalty leaves little noise, but faint errors of its own. So a difference must also pass these
# shares of the level: in a voxel itself, and after smoothing.
FLOORS = {"void": (0.4, 0.1), "inclusion": (0.6, 0.2)}
EMPTY = 0.5  # What is darker than this after smoothing is a void, however noisy the volume.
_RINGING = 0.15  # A scan errs by this share of any difference within `_RINGING_REACH` voxels.
_RINGING_REACH = 3
_AIR, _DARK = 0.35, 0.25  # shares of the level
_DENSE = 1.0  # A dense insert exceeds the level by this share.
# A flaw whose smoothed difference stays under the first share is thin or faint. One that stays
# under the second is narrow enough for its voxels to meet only at their edges.
_THIN, _THICK = 0.4, 0.7
_WAIST = 0.6  # Between two close pores, the wall takes the difference under this share.
_GROWTH = 3  # A flaw reaches so many voxels beyond those that are significant.
_SMEAR = 4  # Some surfaces are blurred by so many voxels more than the usual one.
_EVEN = 0.93  # The envelope is the material's own level from here on.
_ROWS = 128  # A block is marked in tiles of so many rows, which keeps the arrays small.
_DIRECTIONS = np.array(
    [step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]
)


def air_cores(shares: Image) -> Mask:
    """The air that is wide enough to be sure of. No crack or thin skin lets it through."""
    return eroded(shares < _AIR)


class Marked(NamedTuple):
    """Sets of voxels, as in `Marks`. Those of `bodies` that `spans` connect are one flaw."""

    bodies: VoxelRuns
    spans: VoxelRuns
    skin: VoxelRuns
    mouths: VoxelRuns


class Enclosed(NamedTuple):
    """What the first pass found inside one material: its cavities' air cores, and its bores."""

    cavities: VoxelRuns
    bores: VoxelRuns

    def near(self, slices: range) -> "Enclosed":
        return Enclosed(*(runs[runs.within(slices)] for runs in self))


@dataclass(frozen=True)
class Marker:
    """`enclosed` has an item for each material, from the densest. `caution` scales `FLOORS`."""

    greys: GreyScale
    enclosed: list[Enclosed]
    caution: float

    @staticmethod
    def margin(greys: GreyScale) -> int:
        return greys.margin + greys.reach + 12

    def __call__(self, block: Block) -> list[list[Marked]]:
        """The tiles' marks, in the order of `thresholds_of`."""
        mu, layers, margin = block.load(), self.greys.layers[::-1], self.margin(self.greys)
        is_material = mu.max(axis=0) > _AIR * layers[-1].material.level
        voids, inclusions = ([list[Marked]() for _ in layers] for _ in range(2))
        for first in range(0, block.shape[1], _ROWS):
            own = range(block.shape[1])[first:][:_ROWS]
            rows = range(max(own.start - margin, 0), min(own.stop + margin, block.shape[1]))
            if not len(filled := np.flatnonzero(is_material[rows].any(axis=0))):
                continue
            columns = range(max(filled[0] - 4, 0), min(filled[-1] + 5, block.shape[2]))
            box = block.slices.numbers, rows, columns
            values = self.greys.cleaned(mu[:, rows.start : rows.stop, columns.start : columns.stop])
            inner = block.inner, slice(own.start - rows.start, own.stop - rows.start)
            corner = block.own.start, own.start, columns.start
            for k, layer in enumerate(layers):
                # The grey of an insert is less sure than that of the material about it.
                is_insert = layer.material.samples < max(one.material.samples for one in layers)
                caution = self.caution * (3 if is_insert and layer.lighter else 1)
                tile = _Tile(values, box, layer, self.enclosed[k], self.greys.reach, caution)
                for found, masks in [(voids[k], tile.voids()), (inclusions[k], tile.inclusions())]:
                    if masks:
                        runs = (VoxelRuns.of(mask[inner], corner, block.shape) for mask in masks)
                        found.append(Marked(*runs))
        return voids + inclusions[::-1]


class _Tile:
    """One material in a box of the volume.

    Attributes:
        wide_air: The air outside, and whatever else is lighter there, but not in narrow gaps.
        outer: The same, up to the surface and into the corners.
        cavity: The same inside.
        interior: Where the outer air's blur does not reach.
        is_clear: Neither outer air, nor the dark seam that a scan draws along a dense insert.
        is_searched: Of that, the interior, and the middle of walls that are too thin to have one.
    """

    def __init__(
        self, mu: Image, box: Box, layer: Layer, enclosed: Enclosed, reach: int, caution: float
    ) -> None:
        self.box, self.layer, self.caution = box, layer, caution
        self.shares = shares = layer.shares(mu, box)
        cores, is_lighter = air_cores(shares), shares <= 0.5
        inside = enclosed.cavities.mask(box)
        self.wide_air = dilated(cores & ~inside) | enclosed.bores.mask(box)
        outer, cavity = self.wide_air.copy(), dilated(inside)
        for _ in range(2):
            cavity |= with_face_neighbours(cavity) & is_lighter & ~outer
            outer |= with_face_neighbours(outer) & is_lighter & ~cavity
        near, depth = outer, (~outer).astype(np.uint8)
        for step in range(reach):
            near = dilated(near) if step % 2 else with_face_neighbours(near)
            depth += ~near
        self.outer, self.cavity, self.interior = outer, cavity & ~outer, ~near
        self.excess = np.maximum(shares - 1, 0)
        self.is_clear = ~(outer | dilated(self.excess > _DENSE, reach - 1))
        self.is_searched = (depth == dilated(depth)) & self.is_clear
        self.smooth_excess = smoothed(self.excess)

    def voids(self) -> list[Mask] | None:
        """The masks of a `Marked`, if there is a void."""
        filled = self.shares.clip(0, 1)
        envelope = eroded(dilated(np.maximum(filled, self.interior | self.cavity), 2), 2)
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
        body, spans, is_narrow = _bodies(missing, smooth, sure, _WAIST)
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
        seeds[self._significant("inclusion", excess, smooth, self.interior | (smooth > _DENSE))] = (
            True
        )
        if not seeds.any():
            return None
        body, spans, _ = _bodies(excess, smooth, seeds, 0.5)
        return [body, spans, np.zeros_like(body), body & dilated(self.outer, 2)]

    def _significant(
        self, kind: str, own: Image, smooth: Image, where: Mask
    ) -> tuple[Indices, ...]:
        """The voxels whose difference, `own` or `smooth`, stands out of noise and ringing."""
        floors = [self.caution * floor for floor in FLOORS[kind]]
        usual = [SIGNIFICANT * float(noise.values.min()) for noise in self.layer.noise]
        least = np.maximum(floors, usual)
        at = np.nonzero(((own > least[0]) | (smooth > least[1])) & where)
        if not len(at[0]):
            return at
        strongest = np.maximum(self.smooth_excess, self.smooth_missing)
        ringing = _RINGING * dilated(strongest, _RINGING_REACH)[at]
        in_volume = tuple(index + along.start for index, along in zip(at, self.box, strict=True))
        stands_out = np.zeros(len(ringing), bool)
        for values, floor, noise in zip((own, smooth), floors, self.layer.noise, strict=True):
            limit = np.maximum(np.maximum(SIGNIFICANT * noise.at(in_volume), floor), ringing)
            stands_out |= values[at] > limit
        return _picked(at, stands_out)

    def _is_dip(self, filled: Image, missing: Image, at: tuple[Indices, ...], asked: Mask) -> Mask:
        """Whether there is more material on two opposite sides. A smeared surface has one side."""
        is_dip, left = np.zeros(len(asked), bool), np.flatnonzero(asked)
        if not len(left):
            return is_dip
        places, last, smooth = np.array(at), np.array(filled.shape)[:, None] - 1, smoothed(filled)
        least = smooth[at] + missing[at] / 2
        for distance, direction in itertools.product((2, 4, 8), _DIRECTIONS):
            step = distance * direction[:, None]
            ahead, behind = (
                smooth[tuple((places[:, left] + s).clip(0, last))] for s in (step, -step)
            )
            is_dip[left] = np.minimum(ahead, behind) > least[left]
            left = left[~is_dip[left]]
        return is_dip


def _bodies(own: Image, smooth: Image, seeds: Mask, share: float) -> tuple[Mask, Mask, Mask]:
    """The voxels that reach a share of the peak nearby, their spans, and where they are narrow.

    A scan shows a crack in pieces, so the spans of thin flaws bridge small gaps.
    """
    peak, own_peak = dilated(smooth, 2), dilated(own, 2)
    is_thin = peak < _THIN
    is_body = own > share * own_peak
    is_body &= ~is_thin | seeds
    is_body |= is_thin & (smooth > np.maximum(peak, FLOORS["void"][1]) / 2)
    body = seeds & is_body
    for _ in range(_GROWTH):
        body = dilated(body) & is_body
    is_narrow = peak < _THICK
    steps = with_face_neighbours(body & is_narrow) & (own > own_peak / 5)
    return body, body | steps | dilated(body & is_thin), is_narrow


def _picked(at: tuple[Indices, ...], is_kept: Mask) -> tuple[Indices, ...]:
    return tuple(index[is_kept] for index in at)
