"""The angles of a scan.toml: a range, a list or a text file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.formats.files import find_one
from distct.formats.text import read_text, with_known_keys
from distct.geometry.beams import Floats

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_ANGLE_HEADING = re.compile(r"ang|theta|deg|winkel|rot|°", re.IGNORECASE)


def angles_from(given: Any, views: int, folder: Path) -> Floats:
    if isinstance(given, str):
        return read_angles(find_one(folder, given))
    if not isinstance(given, dict):
        return checks.frozen_array("angles_deg", given)
    span = with_known_keys(given, ("start", "stop", "step", "endpoint"), "angles_deg")
    endpoint = span.pop("endpoint", False)
    span = {"start": 0.0} | {
        name: checks.finite(f"{name} of angles_deg", v) for name, v in span.items()
    }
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
    """One angle a line, all on one line, or a column of a table."""
    numbered = enumerate(read_text(path).replace('"', "").split("\n"), start=1)
    lines = {n: kept for n, line in numbered if (kept := line.split("#")[0].strip(" \t;,°"))}
    lines = {n: line for n, line in lines.items() if not line.lower().startswith("sep=")}
    separator = _separator(path, list(lines.values()))
    rows = {
        n: [cell.strip(" °") for cell in re.split(separator, line)] for n, line in lines.items()
    }
    if not any(_NUMBER.fullmatch(cell) for row in rows.values() for cell in row):
        raise InputError(f"{path} holds no angles. Write one a line, in degrees.")

    form, heading = _form(rows[max(rows)]), list[str]()
    while (start := _form(first := rows[min(rows)])) != form and not all(start):
        if any(start) and len(heading) == len(start):
            break  # A damaged row under the heading is not another title.
        heading = first
        del rows[min(rows)]
    usual = max(forms := [_form(row) for row in rows.values()], key=forms[:50].count)
    for n, row in rows.items():
        if _form(row) != usual or not any(usual) or (len(rows) == 1 and not all(usual)):
            raise InputError(
                f"Line {n} of {path} is not an angle, or is unlike the others: {lines[n][:60]!r}."
            )
    if len(rows) == 1:
        return _floats(first)
    columns = {k: _floats([row[k] for row in rows.values()]) for k in np.flatnonzero(usual)}
    lost = re.split(r"[,;\t|]", ",".join(heading))[len(usual) :]
    if any(map(_ANGLE_HEADING.search, lost)) and all(map(_is_index, columns.values())):
        raise InputError(f"The column of angles in {path} is empty.")
    return _angle_column(path, columns, heading if len(heading) == len(usual) else [])


def _form(row: list[str]) -> list[bool]:
    return [bool(_NUMBER.fullmatch(cell)) for cell in row]


def _floats(cells: list[str]) -> Floats:
    return np.array([float(cell.replace(",", ".")) for cell in cells])


def _separator(path: Path, lines: list[str]) -> str:
    """Commas part values unless something else does, or each line is one decimal number."""
    data = [
        line
        for line in lines
        if re.search(r"(^|[\s,;|])[-+]?[\d.]+°?($|[,;|\t])", line)
        and not re.search(r"^[^,;|\t]*[^\W\deE]{2} ", line)
    ]
    if any(re.search(r"[;\t|]", line) for line in data):
        return r"\s*[;\t|]\s*"
    if any(re.search(r"\..*,|,.*\.|,\s|,\S*,|[^\d\s],", line) for line in data):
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


def _angle_column(path: Path, columns: dict[Any, Floats], heading: list[str]) -> Floats:
    named = [
        values for k, values in columns.items() if heading and _ANGLE_HEADING.search(heading[k])
    ]
    others = [values for values in columns.values() if not _is_index(values)]
    for candidates in (named, others, list(columns.values())):
        if candidates and all(np.array_equal(values, candidates[0]) for values in candidates):
            return candidates[0]
    raise InputError(
        f"{path} has several columns of numbers. Head one 'angle', or remove the others."
    )
