"""The angles of a scan.toml: a range, a list or a text file."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.geometry import Floats
from distct.io.formats.decimals import decimal_mark, read_number, values_by_decimal_mark
from distct.io.formats.files import find_one
from distct.io.formats.tables import INDEX_HEADING, is_index, read_table
from distct.io.formats.text import with_known_keys

_ANGLE_HEADING = re.compile(
    r"ang|theta|winkel|rot|(deg|°)(?!(rees?)?[ _]?[CF]\b)|\b(phi|omega|grad)\b", re.IGNORECASE
)
_OTHER_HEADING = re.compile(r"time|zeit|expos|current|volt|temp|intens|dose|\brad", re.IGNORECASE)
_DEGREES = r"deg(rees?)?|grad"
_TOO_MANY_DEG = 36_000  # No scan makes a hundred turns.


def angles_from(given: Any, views: int, folder: Path) -> Floats:
    """The angles that `given` stands for: a file's name in `folder`, a list, or a range.

    A range that gives only a step or only a stop has one angle for each of the `views`.
    """
    if isinstance(given, str):
        return read_angles(find_one(folder, given))
    if not isinstance(given, dict):
        return checks.frozen_array("angles_deg", given)
    span = with_known_keys(given, ("start", "stop", "step", "endpoint"), "angles_deg")
    endpoint = span.pop("endpoint", False)
    span = {name: checks.finite(f"{name} of angles_deg", value) for name, value in span.items()}
    span.setdefault("start", 0.0)
    if not isinstance(endpoint, bool) or len(span) < 2 or span.get("step") == 0:
        raise InputError(
            "angles_deg needs a step or a stop, as in { start = 0, step = 0.5 } or "
            "{ start = 0, stop = 360, endpoint = true }."
        )
    if "step" not in span:
        return np.linspace(span["start"], span["stop"], views, endpoint=endpoint)
    if "stop" in span:
        steps = min((span["stop"] - span["start"]) / span["step"], 2.0 * checks.MAX_VIEWS)
        count = np.floor(steps + 1e-6) + 1 if endpoint else np.ceil(steps - 1e-6)
        views = checks.count("The number of angles in angles_deg", count, checks.MAX_VIEWS)
    return span["start"] + span["step"] * np.arange(views, dtype=np.float64)


def read_angles(path: Path) -> Floats:
    """Read angles from a text file: one a line, all on one line, or a column of a table."""
    heading, rows = read_table(path, "angles", "Write one a line, in degrees.", _DEGREES)
    if len(rows) == 1:
        cells = [(n, cell) for n, row in rows.items() for cell in row]
    else:
        column = _angle_column(path, heading, list(rows.values()))
        cells = [(n, row[column]) for n, row in rows.items()]
    mark = decimal_mark(cell for row in rows.values() for cell in row)
    if any(
        "," in cell and abs(values_by_decimal_mark(cell).get(".", 0)) > _TOO_MANY_DEG
        for _, cell in cells
    ):
        mark = ","  # 90,000 can only mean 90.
    return np.array([read_number(c, mark, f"The angle on line {n} of {path}") for n, c in cells])


def _rough_values(cells: Sequence[str]) -> Floats:
    """The cells' rough values, taking any doubtful comma or point for a decimal mark."""
    return np.array([min(values_by_decimal_mark(cell).values(), key=abs) for cell in cells])


def _angle_column(path: Path, heading: list[str], rows: list[list[str]]) -> int:
    cells = list(zip(*rows, strict=True))
    columns = {
        k: _rough_values(column)
        for k, column in enumerate(cells)
        if values_by_decimal_mark(column[0])
    }
    lost = re.split(r"[,;\t|]", ",".join(heading))[len(cells) :]
    if any(map(_ANGLE_HEADING.search, lost)) and all(map(is_index, columns.values())):
        raise InputError(f"The column of angles in {path} is empty.")

    titles = [" ".join(heading)] if len(cells) == 1 else heading
    names = titles if len(titles) == len(cells) else [""] * len(cells)
    named = [k for k in columns if _ANGLE_HEADING.search(names[k])]
    named = [k for k in named if not _OTHER_HEADING.search(names[k])] or named
    possible = [k for k in columns if _may_be_angles(k, names, columns[k])]
    found = named or [k for k in possible if not is_index(columns[k])] or possible
    if not found:
        raise InputError(
            f"{path} numbers its rows, but has no column of angles. Add one, or head the column "
            "'angle' if it does hold degrees."
        )
    if not all(np.array_equal(columns[k], columns[found[0]], equal_nan=True) for k in found):
        raise InputError(
            f"{path} has several columns of numbers. Head one 'angle', or remove the others."
        )
    return found[0]


def _may_be_angles(column: int, names: list[str], values: Floats) -> bool:
    """0, 1, 2 and so on are degrees, unless they are headed as an index or start a table's rows."""
    if INDEX_HEADING.fullmatch(names[column]) and (np.diff(values) == 1).all():
        return False
    if len(names) == 1:
        return True  # The line above may be a title, in which a word such as time shows nothing.
    return not _OTHER_HEADING.search(names[column]) and not (column == 0 and is_index(values))
