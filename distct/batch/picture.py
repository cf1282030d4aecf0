"""A part's picture: the slice through its largest flaw."""

from typing import Any

import numpy as np
import xarray as xr

from distct.arithmetic import ceil_div
from distct.batch.parts import LargestFlaw
from distct.constants import THUMBNAIL_SIDE
from distct.sampling import downsampled
from distct.view.png import grey_png_url
from distct.view.slices import CLOSE_UP_REACH


def flaw_thumbnail(volume: xr.Dataset, flaw: LargestFlaw | None, level: float) -> dict[str, Any]:
    """The slice, the flaw's ring in shares of its width, and a close-up. With no flaw, the middle.

    `level` is the material's value, which sets the shades, or 0 if there is none.
    """
    z = volume.sizes["z"] // 2 if flaw is None else _nearest_index(volume["z"], flaw.z)
    # A current Dask client would send this one slice through the busy workers.
    image = np.nan_to_num(volume["mu"][z].compute(scheduler="synchronous").values)
    size, shades = len(image), (0.0, 1.4 * (level or float(image.max())))
    picture = {"z": float(volume["z"][z]), "slice": _thumbnail_url(image, *shades)}
    if flaw is None:
        return picture
    row, column = _nearest_index(volume["y"], flaw.y), _nearest_index(volume["x"], flaw.x)
    radius = flaw.diameter / 2 / volume.attrs["voxel_size"][-1]
    ring = [(column + 0.5) / size, (row + 0.5) / size, max((1.3 * radius + 2) / size, 0.04)]
    reach = min(max(round(3 * radius), CLOSE_UP_REACH), size)
    near = np.pad(image, reach)[row:, column:][: 2 * reach + 1, : 2 * reach + 1]
    return picture | {"ring": ring, "close_up": _thumbnail_url(near, *shades)}


def _nearest_index(places: xr.DataArray, place: float) -> int:
    return int(abs(places.values - place).argmin())


def _thumbnail_url(image: Any, low: float, high: float) -> str:
    """Pixels are averaged, since thinning them could skip a flaw."""
    return grey_png_url(downsampled(image, ceil_div(len(image), THUMBNAIL_SIDE), 0, 1), low, high)
