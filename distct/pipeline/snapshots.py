"""A small picture of a slab, which its task sends to the dashboard."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.constants import THUMBNAIL_SIDE
from distct.runtime.events import MOST_RESIDUALS, Snapshot
from distct.view.png import grey_png_url


def snapshot_of(image: NDArray[np.float32], residuals: Iterable[float] = ()) -> Snapshot:
    step = ceil_div(len(image), THUMBNAIL_SIDE)
    small, known = image[::step, ::step], [float(r) for r in residuals if np.isfinite(r)]
    picture = grey_png_url(small, 0, float(np.quantile(small, 0.999)))
    return Snapshot(known[:: len(known) // MOST_RESIDUALS + 1], picture)
