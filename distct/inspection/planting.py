"""Plant voids into a scan, to learn how small a flaw it would show."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage
import xarray as xr
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import Floats, Trajectory
from distct.inspection.flaws import FlawSearch
from distct.inspection.search.greys import GreyScale
from distct.inspection.voxels import Voxels
from distct.runtime.runner import InlineRunner

BYTES_PER_VOXEL = 48  # at the peak of placing, which is in the distance transform
_SKIN, _GAP = 2.5, 4  # voxels of sound material above a void, and between two
_SOUND = (0.7, 1.4)  # shares of the material's level, after a slight blur
_CANDIDATES = 200_000
_SUBSAMPLES = (np.arange(3) - 1) / 3  # across a detector's pixel, or a voxel


@dataclass(frozen=True)
class Planting:
    """A study's [voids]: `count` balls of each of the `diameters`, placed at random by `seed`."""

    diameters: list[float]
    count: int
    seed: int


@dataclass(frozen=True)
class Voids:
    """Planted balls.

    Attributes:
        table: A row for each: its x, y, z and diameter in mm, and the attenuation that it replaces.
    """

    table: Floats

    @classmethod
    def placed(cls, planting: Planting, reference: xr.DataArray) -> Self:
        """At random in the main material, clear of its surface, of its flaws and of each other."""
        voxels, rng = Voxels(reference), np.random.default_rng(planting.seed)
        pixel, (indices, depths) = abs(voxels.steps[2]), _sound_voxels(reference, voxels, rng)
        points = voxels.origin + (indices + rng.uniform(-0.5, 0.5, indices.shape)) * voxels.steps
        middle, reach = reference["z"].values.mean(), np.ptp(reference["z"].values) / 2
        chosen = []
        for radius in np.repeat(sorted(planting.diameters, reverse=True), planting.count) / 2:
            # A volume that is too thin to hold a void has it in its middle.
            room = max(reach - radius - _SKIN * pixel, 0)
            near = abs(points[:, 0] - middle) <= max(room, abs(voxels.steps[0]) / 2)
            if not len(fitting := np.flatnonzero(near & (depths > radius + _SKIN * pixel))):
                raise InputError(
                    f"The material has no room for {planting.count} voids of {2 * radius:g} "
                    f"{voxels.unit}, clear of its surface and of the other voids. Give [voids] a "
                    "lower count, or fewer or smaller diameters, and run it with --overwrite."
                )
            center = points[fitting[0]].copy()
            center[0] = np.clip(center[0], middle - room, middle + room)
            box = (slice(max(k - 2, 0), k + 3) for k in indices[fitting[0]])
            chosen.append([*center[::-1], 2 * radius, np.median(reference.values[*box])])
            apart = np.linalg.norm(points - center, axis=1) - radius - (_GAP - _SKIN) * pixel
            depths = np.minimum(depths, apart)
        return cls(np.array(chosen))

    def __iter__(self) -> Iterator[tuple[Floats, float, float]]:
        """Each one's centre, radius and attenuation."""
        return ((row[:3], row[3] / 2, row[4]) for row in self.table)

    def carved_from(self, volume: xr.DataArray) -> NDArray[np.float32]:
        """The values of a (z, y, x) volume with these voids in it."""
        carved, steps = volume.values.copy(), abs(Voxels(volume).steps)
        for center, radius, level in self:
            offsets = [volume[name].values - center["xyz".index(name)] for name in "zyx"]
            box = [abs(one) < radius + step for one, step in zip(offsets, steps, strict=True)]
            z, y, x = (
                np.add.outer(one[near], step * _SUBSAMPLES) ** 2
                for one, near, step in zip(offsets, box, steps, strict=True)
            )
            is_inside = np.add.outer(np.add.outer(z, y), x) < radius**2
            carved[np.ix_(*box)] -= level * is_inside.mean((1, 3, 5))
        return carved

    def taken_from(
        self,
        sinogram: NDArray[np.float32],
        geometry: Trajectory,
        volume: xr.DataArray,
        blur: float = 0,
    ) -> NDArray[np.float32]:
        """The (view, row, column) line integrals of `volume`, less the voids' chords.

        Readings that have a `blur`, in pixels, get chords that are as blurred.
        """
        if blur:
            lost = self.taken_from(np.zeros_like(sinogram), geometry, volume)
            return sinogram + scipy.ndimage.gaussian_filter(lost, blur, axes=(1, 2))
        planted, z, spacing = sinogram.copy(), volume["z"].values, abs(Voxels(volume).steps[0])
        columns = np.add.outer(np.arange(geometry.columns), _SUBSAMPLES)
        for center, radius, level in self:
            if geometry.crosses_slices:
                _subtract_in_cone(planted, geometry, center, radius, level)
                continue
            across = (geometry.ray_lines(columns) @ [*center[:2], 1]) ** 2
            for row in np.flatnonzero(abs(z - center[2]) < radius + spacing):
                along = (z[row] - center[2] + spacing * _SUBSAMPLES) ** 2
                planted[:, row] -= level * _chords(radius, across[..., None] + along).mean((2, 3))
        return planted

    def found_in(self, volume: xr.DataArray) -> tuple[Floats, int]:
        """The share that is found of each size, from the smallest up, and the other flaws' count.

        A void is found if a listed void has its centre within it, or within a pixel of it.
        """
        search = FlawSearch(volume)
        flaws, pixel = search.run(InlineRunner(), is_trial=True), search.voxels.spacing[2]
        listed = np.column_stack([flaws[name].values for name in "xyz"])
        is_void, is_other = flaws["kind"].values == "void", np.ones(len(listed), bool)
        is_found = []
        for center, radius, _ in self:
            matches = is_void & (np.linalg.norm(listed - center, axis=1) <= radius + pixel)
            is_found.append(matches.any())
            is_other &= ~matches
        sizes = np.unique(self.table[:, 3], return_inverse=True)[1]
        return np.bincount(sizes, is_found) / np.bincount(sizes), int(is_other.sum())


def _sound_voxels(
    reference: xr.DataArray, voxels: Voxels, rng: np.random.Generator
) -> tuple[NDArray[np.intp], Floats]:
    """Random voxels of the main material, and the distance from each to anything else."""
    if (greys := GreyScale.of(voxels, InlineRunner())) is None:
        raise InputError("The reference image shows no material to plant voids in.")
    shares = scipy.ndimage.gaussian_filter(reference.values, 0.8) / greys.main.level
    is_sound = (shares > _SOUND[0]) & (shares < _SOUND[1])
    is_sound[:, [0, -1]] = is_sound[:, :, [0, -1]] = False
    depths = scipy.ndimage.distance_transform_edt(is_sound, abs(voxels.steps))
    deep = np.flatnonzero(depths > _SKIN * abs(voxels.steps[2]))
    picked = rng.choice(deep, min(len(deep), _CANDIDATES), replace=False)
    return np.transpose(np.unravel_index(picked, depths.shape)), depths.ravel()[picked]


def _chords(radius: float, squared_distances: Floats) -> Floats:
    return 2 * np.sqrt((radius**2 - squared_distances).clip(0))


def _subtract_in_cone(
    sinogram: NDArray[np.float32], cone: Trajectory, center: Floats, radius: float, level: float
) -> None:
    """Only the pixels in the shadow of the ball's cube are visited."""
    corners = center + radius * np.array(list(itertools.product((-1, 1), repeat=3)))
    sizes = np.array(sinogram.shape[1:])
    for view, (source, middle, across, up) in enumerate(zip(*cone.vectors(), strict=True)):
        frame = np.column_stack([up, across, middle - source])
        *scaled, depth = np.linalg.solve(frame, (corners - source).T)
        shadow = scaled / depth + (sizes[:, None] - 1) / 2
        first, stop = np.clip([shadow.min(axis=1), shadow.max(axis=1) + 2], 0, sizes).astype(int)
        rows, columns = (
            np.add.outer(np.arange(first[k], stop[k]) - (sizes[k] - 1) / 2, _SUBSAMPLES)[..., None]
            for k in range(2)
        )
        rays = (middle - source + rows * up)[:, :, None, None] + columns * across
        passing = np.square(np.cross(rays, center - source)).sum(-1) / np.square(rays).sum(-1)
        lost = level * _chords(radius, passing).mean((1, 3))
        sinogram[view, first[0] : stop[0], first[1] : stop[1]] -= lost
