"""A user's own image, to be scanned as a phantom."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from distct import checks
from distct.errors import InputError
from distct.io.formats import tiff


def read_picture(path: Path) -> NDArray[Any]:
    """Read a PNG, JPEG, BMP, TIFF or .npy image as grey values.

    Unsigned integers, which most image files hold, are scaled to run from 0 to 1.
    """
    try:
        with path.open("rb") as file:
            if file.read(6) == b"\x93NUMPY":
                return np.load(path, allow_pickle=False)
        if tiff.is_tiff(path):
            with tifffile.TiffFile(path) as images:
                values, in_colour = images.asarray(), images.series[0].axes.endswith("S")
        else:
            with Image.open(path, formats=["PNG", "JPEG", "BMP"]) as image:
                in_colour = image.mode not in ("L", "I", "I;16", "F")
                values = np.asarray(image.convert("RGB") if in_colour else image)
    except (OSError, ValueError, EOFError, Image.DecompressionBombError) as error:
        message = f"Can't read {path} as a PNG, JPEG, TIFF or .npy image: {error}."
        raise InputError(message) from error
    checks.real_array(str(path), values)
    scaled = values / np.iinfo(values.dtype.str).max if values.dtype.kind == "u" else values
    return scaled[..., :3].astype(np.float32).mean(axis=-1) if in_colour else scaled
