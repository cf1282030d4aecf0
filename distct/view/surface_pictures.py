"""A part's deviations from its reference and the thickness of its walls, seen along each axis."""

import numpy as np
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from distct.inspection.shape.maps import SurfaceMap

_VIEWS = ("xy", "xz", "yz")
DEVIATION_COLOURS = ["#0b3d91", "#6aa5e8", "#d9d9d9", "#f08a4b", "#a50f15"]  # Grey shows on paper.
_WALL_COLOURS = ["#67000d", "#e8452c", "#f7c873", "#9ecae1", "#4f8fc0"]


def deviation_picture(deviations: SurfaceMap, tolerance: float) -> Figure:
    """Each pixel has the largest deviation behind it. The colours end at twice the tolerance."""
    colours = LinearSegmentedColormap.from_list("deviation", DEVIATION_COLOURS)
    label = f"mm of material too little or too much. The tolerance is {tolerance:g}."
    scale, order = Normalize(-2 * tolerance, 2 * tolerance), np.argsort(abs(deviations.values))
    return _seen_along_axes(deviations, order, colours, scale, label, "mm")


def wall_picture(walls: SurfaceMap, min_wall: float | None, unit: str) -> Figure:
    """Each pixel has the thinnest wall behind it. Red ends at the limit, if there is one."""
    colours = LinearSegmentedColormap.from_list("wall", _WALL_COLOURS)
    label = f"Thickness in {unit}." + (f" The limit is {min_wall:g}." if min_wall else "")
    scale = Normalize(0, 2.5 * (min_wall or float(np.quantile(walls.values, 0.02))))
    return _seen_along_axes(walls, np.argsort(-walls.values), colours, scale, label, unit)


def _seen_along_axes(
    surface: SurfaceMap,
    order: NDArray[np.intp],
    colours: Colormap,
    scale: Normalize,
    label: str,
    unit: str,
) -> Figure:
    """The points are drawn in that order, so the last ones hide the others."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    low, side = surface.places.min(axis=0), 1.5 * surface.gap
    cells = ((surface.places[order] - low) / side).astype(int)
    high = low + side * (cells.max(axis=0) + 1)
    for axes, names in zip(figure.subplots(1, len(_VIEWS)), _VIEWS, strict=True):
        across, up = map("xyz".index, names)
        image = np.full(cells.max(axis=0)[[up, across]] + 1, np.nan)
        image[cells[:, up], cells[:, across]] = surface.values[order]
        extent = low[across], high[across], low[up], high[up]
        drawn = axes.imshow(
            image, colours, scale, origin="lower", extent=extent, interpolation="nearest"
        )
        axes.set(xlabel=f"{names[0]} ({unit})", ylabel=f"{names[1]} ({unit})")
    ends = "both" if scale.vmin else "max"
    figure.colorbar(drawn, ax=figure.axes, location="bottom", shrink=0.5, label=label, extend=ends)
    return figure
