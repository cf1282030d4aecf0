"""A batch's parts as a table, a page and a dataset."""

import contextlib
import math
import re
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import numpy as np
import xarray as xr

from distct.batch.folder import PAGE, TABLE, BatchFolder, write_whole
from distct.batch.parts import Criteria, Part
from distct.errors import InputError, warn
from distct.io.formats import text
from distct.view.writing import as_csv

_COLUMNS = (
    *("scan", "state", "verdict", "reason", "cause", "warnings", "porosity", "flaws"),
    *("largest_flaw", "kind", "x", "y", "z", "length_unit", "max_flaw", "input", "volume"),
)
_HEADER = ",".join(_COLUMNS) + "\r\n"
_NUMBERS = ("porosity", "flaws", "largest_flaw", "x", "y", "z", "max_flaw")
_MARK = '<meta name="generator" content="distct batch">'
_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("distct.batch", ""), autoescape=True)


def summary_row(part: Part, folder: BatchFolder, criteria: Criteria) -> dict[str, Any]:
    row = {name: math.nan if name in _NUMBERS else "" for name in _COLUMNS}
    row["verdict"], row["reason"] = part.verdict(criteria)
    row |= {"scan": part.name, "state": part.state, "input": part.location.path}
    row["max_flaw"] = criteria.max_flaw or math.nan
    if part.state == "broken":
        row["cause"] = part.cause
    if result := part.valid_result:
        row |= {"warnings": " ".join(result.warnings), "length_unit": result.length_unit}
        row |= {"flaws": result.flaws, "largest_flaw": 0.0, "volume": str(folder.volume(part))}
        row["porosity"] = result.porosity
        if flaw := result.largest:
            row |= {"largest_flaw": flaw.diameter, "kind": flaw.kind}
            row |= {"x": flaw.x, "y": flaw.y, "z": flaw.z}
    return row


def as_dataset(parts: Sequence[Part], folder: BatchFolder, criteria: Criteria) -> xr.Dataset:
    rows = [summary_row(part, folder, criteria) for part in parts]
    columns = {
        name: ("scan", np.array([row[name] for row in rows], float if name in _NUMBERS else object))
        for name in _COLUMNS
    }
    return xr.Dataset(columns, attrs={"folder": str(folder.path)})


def holds_summary(folder: BatchFolder) -> bool:
    return any(_is_summary(folder.path / name) for name in (TABLE, PAGE))


def require_own_files(folder: BatchFolder, names: Iterable[str] = (TABLE, PAGE)) -> None:
    for path in (folder.path / name for name in names):
        if (path.is_symlink() or path.exists()) and not _is_summary(path):
            raise InputError(
                f"{path} is not as distct batch writes it, so it is never replaced. Move it, or "
                "choose another folder."
            )


def _is_summary(path: Path) -> bool:
    """A table that a spreadsheet saved again still has a line with most of the columns' names."""
    if path.is_symlink() or not path.is_file():
        return False
    start = text.read_start(path)
    if path.name == PAGE:
        return _MARK in start[:512]
    lines = (set(re.findall(r"\w+", line)) for line in start.lower().splitlines())
    return any(2 * len(words.intersection(_COLUMNS)) > len(_COLUMNS) for words in lines)


def write_summary(parts: Sequence[Part], folder: BatchFolder, criteria: Criteria) -> None:
    """Trouble with one file does not keep the other from being written."""
    rows = [summary_row(part, folder, criteria) for part in parts]
    trouble = None
    try:
        _replace(folder, TABLE, [as_csv(rows) if rows else _HEADER], "utf-8-sig")
    except (InputError, OSError) as error:
        trouble = error
        raise
    finally:
        page = _TEMPLATES.get_template("index.html").generate(
            title=folder.path.name,
            parts=sorted(zip(parts, rows, strict=True), key=lambda pair: _urgency(pair[1])),
            counts=Counter(row[name] for row in rows for name in ("state", "verdict")),
            criteria=criteria,
            picture_of=lambda part: folder.noted(part.name, "picture"),
            link=lambda part: f"./{quote(folder.volume(part).name)}/",
            written=time.strftime("%Y-%m-%d %H:%M:%S"),
            trouble=trouble,
        )
        _replace(folder, PAGE, page, "utf-8")


def _replace(folder: BatchFolder, name: str, pieces: Iterable[str], encoding: str) -> None:
    require_own_files(folder, [name])
    path = folder.path / name
    try:
        _set_aside_if_edited(folder, path)
        write_whole(path, pieces, encoding)
        if name == TABLE:
            folder.note(TABLE, "checksum", zlib.crc32(path.read_bytes()))
    except OSError as error:
        remove_stale_summary(folder, [name])
        fate = "Do not trust its verdicts." if path.exists() else "No older one is left there."
        raise OSError(f"Can't write {path}: {error.strerror or error}. {fate}") from error


def remove_stale_summary(folder: BatchFolder, names: Iterable[str] = (TABLE, PAGE)) -> None:
    """Remove summaries that can't be kept up to date. The records can make them again."""
    for path in (folder.path / name for name in names):
        with contextlib.suppress(OSError):
            if _is_summary(path):
                _set_aside_if_edited(folder, path)
                path.unlink()


def _set_aside_if_edited(folder: BatchFolder, path: Path) -> None:
    """A table that somebody has saved may hold their notes."""
    if path.name != TABLE or not path.exists():
        return
    held, written = path.read_bytes(), folder.noted(TABLE, "checksum")
    if written == zlib.crc32(held) or (
        not written and held.startswith(_HEADER.encode("utf-8-sig"))
    ):
        return
    aside = path.rename(f"{path}.{time.strftime('%Y-%m-%d')}-{zlib.crc32(held):08x}.old")
    warn(f"{path} was saved by another program. That copy is out of date, and is kept as {aside}.")


def _urgency(row: dict[str, Any]) -> tuple[bool, ...]:
    """What needs the inspector's eye comes first."""
    first = (row["verdict"] == "fail", row["state"] == "broken", row["verdict"] == "unsure")
    return tuple(not one for one in (*first, row["state"] == "done"))
