"""How much room the object of a laminography needs, beside the grid that is to be kept.

Steep rays say little about thickness. So every slice that the object does not need would let its
matter spread, and every slice that it lacks would squeeze that matter into the others.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.calibration.coarse import CoarseScan
from distct.calibration.geometry.extent import WITHIN_ORBIT
from distct.geometry import Floats, PanelBeam
from distct.operators.setup import Setup
from distct.statistics.air import shadow_of

_WIDEST, _WIDEST_HULL = 3, 2  # detector widths. A wider grid costs time for little data.
_POINTS = 64  # along each side of the space that is searched
_MOST_VIEWS = 0.5  # The share of the views that must show something, for it to count.


def setup_holding_object(scan: CoarseScan, setup: Setup) -> Setup:
    """`setup`, on a wider grid and with spare slices if the object needs them.

    An object that runs off the detector is taken for a board, which lies within the grid's slices.
    """
    cone, grid = PanelBeam.required(scan.geometry), setup.grid
    top = grid.pixel_size * cone.slice_axis(grid).number / 2
    half, shadow = cone.columns * cone.ray_spacing / 2, shadow_of(scan.sinogram)
    is_cut = shadow[:, [0, -1]].any(axis=(1, 2)) | shadow[..., [0, -1]].any(axis=(1, 2))
    if is_cut.mean() > _MOST_VIEWS:
        radius, height = min(_reach_of_rays(cone, top), _WIDEST * half), top
    else:
        extents = abs(_visual_hull(cone, shadow, _WIDEST_HULL * half)).max(axis=0, initial=0)
        radius, height = extents[:2].max(), extents[2]
    x, y, z = cone.vectors().sources.T
    if abs(z).min() * WITHIN_ORBIT < max(height, top):
        radius = min(radius, WITHIN_ORBIT * np.hypot(x, y).min())
    beyond = (radius - grid.width / 2, height - top)
    margin, spare = (max(math.ceil(length / grid.pixel_size - 1e-6), 0) for length in beyond)
    return replace(setup, grid=replace(grid, size=grid.size + 2 * margin), spare_slices=spare)


def _reach_of_rays(cone: PanelBeam, top: float) -> float:
    """How far from the axis, along x or y, the rays run between z = -`top` and `top`."""
    corners = (0, cone.rows - 1), (0, cone.columns - 1)
    rays, sources = cone.rays_to(*corners, slice(None)), cone.vectors().sources[..., None, None]
    rises = np.where(rays[:, 2:] == 0, 1e-30, rays[:, 2:])
    places = [sources + rays * (z - sources[:, 2:]) / rises for z in (-top, top)]
    return float(abs(np.array(places)[:, :, :2]).max())


def _visual_hull(cone: PanelBeam, shadow: NDArray[np.bool_], reach: float) -> Floats:
    """(point, 3): those of a lattice that most views have in sight, and that none sees through."""
    side = np.linspace(-reach, reach, _POINTS)
    points = np.stack([*np.meshgrid(side, side, side), np.ones((_POINTS,) * 3)], -1).reshape(-1, 4)
    sightings = np.zeros(len(points))
    for matrix, dark in zip(cone.camera_matrices, shadow, strict=True):
        columns, rows, depths = matrix @ points.T
        places = np.array([rows, columns]) / depths.clip(1e-9)
        seen = scipy.ndimage.map_coordinates(dark.astype(np.int8), places, order=0, cval=-1)
        points, sightings = points[seen != 0], (sightings + (seen > 0))[seen != 0]
    return points[sightings > _MOST_VIEWS * cone.views, :3]
