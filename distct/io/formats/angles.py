"""The angles of a scan.toml: a range, a list or a text file."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.geometry import Floats
from distct.io.formats.decimals import NOT_FINITE, decimal_mark, read_number, readings
from distct.io.formats.files import find_one
from distct.io.formats.text import read_text, with_known_keys

_ANGLE_HEADING = re.compile(r"ang|theta|deg|winkel|rot|°|\b(phi|omega)\b", re.IGNORECASE)
_INDEX_HEADING = re.compile(
    r"(.*[\W_])?(index|indices|idx|id|n[or]|num(ber|mer)?)\.?"
    r"|[ijkn]|(frame|proj|projection|view|image|img|file|row|bild)(index|idx|id|n[or]|number)?",
    re.IGNORECASE,
)
_OTHER_HEADING = re.compile(r"time|zeit|expos|current|volt|temp|intens|dose", re.IGNORECASE)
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
    heading, rows = _table(path)
    if len(rows) == 1:
        cells = [(n, cell) for n, row in rows.items() for cell in row]
    else:
        column = _angle_column(path, heading, list(rows.values()))
        cells = [(n, row[column]) for n, row in rows.items()]
    mark = decimal_mark(cell for row in rows.values() for cell in row)
    if any("," in cell and abs(readings(cell).get(".", 0)) > _TOO_MANY_DEG for _, cell in cells):
        mark = ","  # 90,000 can only mean 90.
    return np.array([read_number(c, mark, f"The angle on line {n} of {path}") for n, c in cells])


def _lines(path: Path) -> dict[int, str]:
    """The file's lines by their numbers, without comments and quotes."""
    text = read_text(path)
    if re.search(r',"-?[\d.]+,[\d.]+"|"-?[\d.]+,[\d.]+",["\w-]', text):
        # The commas outside quotes part the columns.
        text = re.sub(r'("[^"\n]*")|,', lambda match: match[1] or ";", text)
    lines = enumerate(map(_uncommented, text.replace('"', "").split("\n")), start=1)
    return {n: line for n, line in lines if line and not line.lower().startswith("sep=")}


def _uncommented(line: str) -> str:
    """A # starts a comment, except in a spreadsheet's #N/A and the like."""
    masked = NOT_FINITE.sub(lambda match: "x" * len(match[0]), line)
    return line[: f"{masked}#".index("#")].strip(" \t;,°")


def _table(path: Path) -> tuple[list[str], dict[int, list[str]]]:
    """The heading, and the rows by line number. All rows must have numbers in the same cells."""
    lines = _lines(path)
    separator = _separator(path, list(lines.values()))
    rows = {n: [c.strip(" °") for c in re.split(separator, line)] for n, line in lines.items()}
    forms = {n: [bool(readings(cell)) for cell in row] for n, row in rows.items()}
    if not any(map(any, forms.values())):
        raise InputError(f"{path} holds no angles. Write one a line, in degrees.")

    heading, last = list[str](), forms[max(rows)]
    for n, form in forms.items():
        if form == last or all(form):
            break
        if (any(form) and len(heading) == len(form)) or (form[0] and len(heading) == len(last) > 1):
            break  # A damaged row under the heading is not another title.
        heading = rows.pop(n)
    usual = max(first := [forms[n] for n in list(rows)[:50]], key=first.count)
    for n in rows:
        if forms[n] != usual or not any(usual) or (len(rows) == 1 and not all(usual)):
            raise InputError(
                f"Line {n} of {path} is not an angle, or is unlike the others: {lines[n][:60]!r}."
            )
    return heading, rows


def _floats(cells: Sequence[str]) -> Floats:
    """The cells' rough values, taking any doubtful comma or point for a decimal mark."""
    return np.array([min(readings(cell).values(), key=abs) for cell in cells])


def _separator(path: Path, lines: list[str]) -> str:
    """The pattern between cells: a semicolon, tab or bar, else a comma, else white space.

    Commas don't part cells where each line may be one number with a decimal comma.
    """
    data = [
        line
        for line in lines
        if re.search(r"(^|[\s,;|])[-+]?[\d.]+°?($|[,;|\t])", line)
        and not re.search(r"^[^,;|\t]*[^\W\deE]{2} ", line)
    ]
    if any(re.search(r"[;\t|]", line) for line in data):
        return r"\s*[;\t|]\s*"
    if any("," not in line for line in data) and all(map(readings, data)):
        return r"\s+"  # Not every line has a comma, so commas don't part columns.
    names = [name.strip() for line in lines[:50] if "," in line for name in line.split(",")[:1]]
    if any(re.search(r"\..*,|,.*\.|,[^\d+-]|,\S*,|[^\d\s],", line) for line in data) or (
        any(map(_INDEX_HEADING.fullmatch, names)) and all("," in line for line in data)
    ):
        return r"\s*,\s*|\s+"
    pairs = [line.split(",") for line in data if re.fullmatch(r"\d+,-?\d+", line)]
    if len(pairs) == len(data) > 2:
        first, second = np.array(pairs, float).T
        if _is_index(first) and np.ptp(second) > 45 and len(set(np.sign(np.diff(second)))) == 1:
            if any("," in line for line in lines if line not in data):
                return ","
            raise InputError(
                f"In {path}, {data[2]!r} may be a decimal number or an index and an angle. "
                "Write decimals with a point, or part the columns with a semicolon."
            )
    return r"\s+"


def _is_index(values: Floats) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _angle_column(path: Path, heading: list[str], rows: list[list[str]]) -> int:
    cells = list(zip(*rows, strict=True))
    columns = {k: _floats(column) for k, column in enumerate(cells) if readings(column[0])}
    lost = re.split(r"[,;\t|]", ",".join(heading))[len(cells) :]
    if any(map(_ANGLE_HEADING.search, lost)) and all(map(_is_index, columns.values())):
        raise InputError(f"The column of angles in {path} is empty.")

    titles = [" ".join(heading)] if len(cells) == 1 else heading
    names = titles if len(titles) == len(cells) else [""] * len(cells)
    named = [k for k in columns if _ANGLE_HEADING.search(names[k])]
    possible = [k for k in columns if _may_be_angles(k, names, columns[k])]
    found = named or [k for k in possible if not _is_index(columns[k])] or possible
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
    if _INDEX_HEADING.fullmatch(names[column]) and (np.diff(values) == 1).all():
        return False
    if len(names) == 1:
        return True  # The line above may be a title, in which a word such as time shows nothing.
    return not _OTHER_HEADING.search(names[column]) and not (column == 0 and _is_index(values))
