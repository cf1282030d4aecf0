"""How much of the part's main material each ray crosses, by a coarse volume's surface."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.calibration.coarse import CoarseScan
from distct.calibration.physics.materials import Materials, Volume, neighbours
from distct.calibration.thumbnails import Projections
from distct.geometry import Floats, Grid, Trajectory

_LEVEL_BLUR = 1.5  # voxels. The local level follows cupping over this distance.
_HAZE = 0.15  # Shares this near to 0 or 1 are streaks and noise, and no surface.
_SHARPENING = 2.5  # Interpolation widens a surface about this many times.


class PathLengths(NamedTuple):
    """All are (view, row, column).

    Attributes:
        main: The length in the main material.
        skin: How that grows if its surface moves outwards by a voxel.
        meets_insert: Whether the ray passes through a denser material, or close by.
        fixture: About what a lighter material that holds the part adds to its line integral.
    """

    main: Projections
    skin: Projections
    meets_insert: NDArray[np.bool_]
    fixture: Projections


def path_lengths(coarse: CoarseScan, geometry: Trajectory) -> PathLengths:
    """For other views of the same part, whose pixels may be finer than the coarse scan's.

    Those of a stack must have the coarse scan's rows.
    """
    # A coarse stack's slices are picked far apart, so each stands alone.
    axes = (0, 1, 2) if geometry.crosses_slices else (1, 2)
    materials = Materials.of(coarse.volume, joins_slices=geometry.crosses_slices)
    share, is_dense = _shares(coarse.volume, materials, axes), materials.inserts
    own = coarse.operator.setup.grid
    fineness = round(coarse.geometry.ray_spacing / geometry.ray_spacing)
    grid = Grid(own.size * fineness, own.pixel_size / fineness)
    rows = (geometry.row_count or 1) if geometry.crosses_slices else len(share)
    blank = np.empty((geometry.views, rows, geometry.columns), np.float32)
    fine = replace(coarse, geometry=geometry, sinogram=blank, grid=grid)

    def projected(volume: Volume) -> Projections:
        return fine.operator.project(volume)

    filled = ((_resampled(share, coarse, fine) - 0.5) * _SHARPENING + 0.5).clip(0, 1)
    skin = np.sqrt(sum(np.square(slope) for slope in np.gradient(filled, axis=axes)))
    meets_insert, fixture = np.zeros(blank.shape, np.bool_), np.zeros_like(blank)
    if is_dense.any():
        dense = projected(_resampled(is_dense.astype(np.float32), coarse, fine))
        meets_insert = scipy.ndimage.maximum_filter(dense > 0, 5, axes=detector_axes(geometry))
    if materials.fixture.any():
        fixture = projected(_resampled(materials.fixture, coarse, fine))
    return PathLengths(projected(filled), projected(skin), meets_insert, fixture)


def detector_axes(geometry: Trajectory) -> tuple[int, ...]:
    """Those of (view, row, column) along which a coarse scan's pixels are neighbours."""
    return (1, 2) if geometry.crosses_slices else (2,)


def _shares(volume: Volume, materials: Materials, axes: tuple[int, ...]) -> Volume:
    """How much of each voxel is material."""
    level, cross = materials.level, neighbours(0 in axes)
    core = scipy.ndimage.binary_erosion(volume > level / 2, cross)
    core &= ~scipy.ndimage.binary_dilation(materials.inserts, cross, iterations=2)
    sums, counts = (
        scipy.ndimage.gaussian_filter(
            np.where(core, one, 0).astype(np.float32), _LEVEL_BLUR, axes=axes
        )
        for one in (volume, 1)
    )
    local = (sums + 1e-4 * level) / (counts + 1e-4)
    volume = volume - materials.fixture
    return ((volume / local - _HAZE) / (1 - 2 * _HAZE)).clip(0, 1)


def _resampled(volume: Volume, coarse: CoarseScan, fine: CoarseScan) -> Volume:
    for axis in range(0 if coarse.geometry.crosses_slices else 1, 3):
        sources, targets = _centres(coarse, axis), _centres(fine, axis)
        steps = np.eye(len(sources))
        weights = np.array([np.interp(targets, sources, step) for step in steps], np.float32)
        volume = np.moveaxis(np.tensordot(weights, volume, (0, axis)), 0, axis)
    return np.ascontiguousarray(volume)


def _centres(scan: CoarseScan, axis: int) -> Floats:
    """The voxels' centres along z, y or x. Those of y are negated, so that all rise."""
    grid = scan.operator.setup.grid
    if axis == 0:
        return scan.geometry.slice_heights(grid, scan.operator.block.slices)
    return -grid.y if axis == 1 else grid.x
