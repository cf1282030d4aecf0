"""The tables of a scan.toml that hold numbers for each view: heights, shifts and vectors."""

from pathlib import Path
from typing import Any

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.geometry import Floats
from distct.io.formats.decimals import decimal_mark, read_number, values_by_decimal_mark
from distct.io.formats.files import find_one
from distct.io.formats.tables import is_index, read_table


def per_view_numbers(name: str, given: Any, width: int, folder: Path) -> Floats:
    """(view, `width`): from a list, or from a text file in `folder` with a line for each view."""
    each = checks.counted(width, "number")
    if not isinstance(given, str):
        values = checks.frozen_array(name, given)
        if values.shape[1:] != ((width,) if width > 1 else ()) or not values.ndim:
            raise InputError(f"{name} must be a file's name, or list {each} for each view.")
        return values.reshape(-1, width)
    # A first column that numbers the lines is left out, and so are columns of text.
    _, rows = read_table(path := find_one(folder, given), name, f"Write {each} a line.")
    mark = decimal_mark(cell for row in rows.values() for cell in row)
    values = np.array(
        [
            [
                read_number(c, mark, f"A number on line {n} of {path}")
                for c in row
                if values_by_decimal_mark(c)
            ]
            for n, row in rows.items()
        ]
    )
    if len(values) == 1 == width:
        return values.T
    if values.shape[1] == width + 1 and is_index(values[:, 0]):
        return values[:, 1:]
    if values.shape[1] != width:
        found = checks.counted(values.shape[1], "number")
        raise InputError(f"{path} has {found} on a line, but {name} takes {each} a view.")
    return values
