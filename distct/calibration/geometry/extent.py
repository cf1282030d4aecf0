"""Whether the object reaches past the grid.

An iterative method must put all the attenuation that it sees somewhere. If part of the object
lies outside the grid, that part piles up along the border as a bright halo.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.geometry import CircularBeam, Floats, Grid
from distct.geometry.coverage import arc_of, is_half_field
from distct.statistics.air import FEW_VIEWS, shadow_at_ends, shadow_of, truncated_ends

_STRAY_SHARE, _STRAY_RAYS = 0.01, 8  # So few rays in shadow may be defects and not the object.
_SLACK = 1.05  # The object's faint rim lies a little beyond the radius that is found.
_WIDEST = 1.5  # detectors. A wider grid costs time for little data, unless it follows the outline.
_SLOPE_PARTS = 16, 48  # A slope is taken over one such part of the detector: steady, and local.
WITHIN_ORBIT = 0.68  # of the source's distance: under 1 / sqrt(2), so the grid's corners miss it.


def grid_holding_object(
    sinograms: NDArray[Any],
    geometry: CircularBeam,
    grid: Grid,
    *,
    may_be_truncated: bool,
    widest_outline: float | None = None,
) -> Grid:
    """`grid`, with whole pixels added all round if the object needs them.

    It needs them if rays that miss the grid are attenuated in the (view, row, column) `sinograms`.
    With `may_be_truncated`, running off the detector is enough. With a `widest_outline`, such an
    object gets only as much room as its shadow suggests, up to so many detectors.
    """
    distance = _distances(geometry)
    turn = np.deg2rad(geometry.angles_deg)[:, None] - geometry.fan_angles()
    diagonals = abs(np.cos(turn)) + abs(np.sin(turn))  # The grid's shadow, over its width.
    misses = distance > grid.width / 2 * diagonals
    shadow = shadow_of(sinograms).any(axis=1)

    radius = 0.0
    if (shadow & misses).sum() > max(_STRAY_SHARE * misses.sum(), _STRAY_RAYS):
        radius = _SLACK * distance[shadow.mean(axis=0) > _STRAY_SHARE].max(initial=0)
    if field_radius(sinograms, geometry) is not None and (may_be_truncated or radius):
        radius = min(_overhang(sinograms, geometry), widest_outline or _WIDEST) * distance.max()
        if widest_outline:  # Spare room would let its matter spread, and lower the grey level.
            reaches = (_rounded_reaches(sinograms, geometry) * geometry.ray_spacing).clip(0, radius)
            half_widths = reaches / diagonals[:, [0, -1]].T[..., None]
            radius = float(np.nanquantile(half_widths, 1 - FEW_VIEWS))
    if geometry.inverse_source_distance:
        radius = min(radius, WITHIN_ORBIT / geometry.inverse_source_distance)
    margin = max(math.ceil((radius - grid.width / 2) / grid.pixel_size), 0)
    return replace(grid, size=grid.size + 2 * margin)


def field_radius(sinograms: NDArray[Any], geometry: CircularBeam) -> float | None:
    """If the object runs off the detector: how far from the axis it is seen in every direction."""
    ends, reaches = truncated_ends(sinograms), _distances(geometry)[[0, -1]]
    if is_half_field(geometry):
        ends[reaches.argmin()] = False
    return float(reaches[ends].min()) if ends.any() else None


def _distances(geometry: CircularBeam) -> Floats:
    """From the axis to the ray of each column."""
    offsets = np.arange(geometry.columns) - geometry.axis_column
    return np.asarray(abs(offsets) * geometry.ray_spacing * np.cos(geometry.fan_angles()))


def _overhang(sinograms: NDArray[Any], geometry: CircularBeam) -> float:
    """The radius of a truncated object, as a multiple of the radius that the detector covers.

    A point at 1 / cos(a) times that radius stays off one end of the detector while the table turns
    by 2a. So the longest run of truncated views gives a.
    """
    arc = arc_of(geometry.angles_deg)
    if not arc.closed or is_half_field(geometry):
        return math.inf
    order, longest = np.argsort(arc.positions), 0
    for end in shadow_at_ends(sinograms):
        spells, _ = scipy.ndimage.label(np.tile(end.any(axis=1)[order], 2))
        longest = max(longest, np.bincount(spells)[1:].max(initial=0))
    half_turn = np.pi * (longest + 1) / geometry.views
    return float(_SLACK / np.cos(half_turn)) if half_turn < np.pi / 2 else math.inf


def _rounded_reaches(sinograms: NDArray[Any], geometry: CircularBeam) -> Floats:
    """(end, view, row): the columns from the axis to where a cut shadow would end, or else NaN.

    Through a round body the squared reading falls with the squared distance, which is carried on.
    """
    columns, is_cut = geometry.columns, shadow_at_ends(sinograms)
    edges = abs(np.array([0, columns - 1]) - geometry.axis_column)
    if is_half_field(geometry):
        is_cut[edges.argmin()] = False
    squares = np.square([sinograms, sinograms[..., ::-1]], dtype=np.float64)
    beyond = np.full(is_cut.shape, np.inf)
    for span in {max(columns // parts, 1) for parts in _SLOPE_PARTS}:
        outer, inner = (squares[..., k : k + span].mean(-1) for k in (0, min(span, columns - 1)))
        beyond = np.minimum(beyond, span * (outer / (inner - outer).clip(1e-30) - 0.5))
    edges = edges[:, None, None]
    return np.where(is_cut, np.sqrt(edges * (edges + 2 * beyond.clip(0))), np.nan)
