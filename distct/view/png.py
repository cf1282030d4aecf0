"""Images as PNG data URLs, so that a page needs no other file."""

import base64
import io
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from distct.arithmetic import ceil_div

_LARGEST_SIDE = 1024


def data_url(png: io.BytesIO) -> str:
    """A URL that holds the PNG itself."""
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


def grey_png_url(image: NDArray[Any], low: float, high: float, largest: int = _LARGEST_SIDE) -> str:
    """The image from black at `low` to white at `high`, thinned to `largest` pixels a side."""
    step, png = ceil_div(max(image.shape), largest), io.BytesIO()
    levels = (np.nan_to_num(image[::step, ::step], nan=low) - low) / ((high - low) or 1)
    Image.fromarray(np.rint(255 * levels.clip(0, 1)).astype(np.uint8)).save(png, "PNG")
    return data_url(png)
