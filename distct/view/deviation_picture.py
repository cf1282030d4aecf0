"""A part's deviations from its reference, as seen along each axis."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from distct.inspection.shape.deviations import Deviations

_VIEWS = ("xy", "xz", "yz")
_COLOURS = ["#0b3d91", "#6aa5e8", "#d9d9d9", "#f08a4b", "#a50f15"]  # Grey shows against paper.


def deviation_picture(deviations: Deviations, gap: float, tolerance: float, title: str) -> Figure:
    """Each pixel has the largest deviation behind it, so that none is hidden.

    `gap` is about how far apart the points are. The colours end at twice the tolerance.
    """
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    colours = LinearSegmentedColormap.from_list("deviation", _COLOURS)
    order = np.argsort(abs(deviations.distances))
    low, side = deviations.places.min(axis=0), 1.5 * gap
    cells = ((deviations.places[order] - low) / side).astype(int)
    high = low + side * (cells.max(axis=0) + 1)
    for axes, names in zip(figure.subplots(1, len(_VIEWS)), _VIEWS, strict=True):
        across, up = map("xyz".index, names)
        image = np.full(cells.max(axis=0)[[up, across]] + 1, np.nan)
        image[cells[:, up], cells[:, across]] = deviations.distances[order]
        extent = low[across], high[across], low[up], high[up]
        drawn = axes.imshow(image, colours, origin="lower", extent=extent, interpolation="nearest")
        drawn.set_clim(-2 * tolerance, 2 * tolerance)
        axes.set(xlabel=f"{names[0]} (mm)", ylabel=f"{names[1]} (mm)")
    label = f"mm of material too little or too much. The tolerance is {tolerance:g}."
    figure.colorbar(
        drawn, ax=figure.axes, location="bottom", shrink=0.5, label=label, extend="both"
    )
    figure.suptitle(title)
    return figure
