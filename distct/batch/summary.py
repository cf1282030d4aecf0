"""A batch's parts as a table, a page and a dataset."""

import contextlib
import math
import re
import time
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from distct.batch.folder import PAGE, TABLE, BatchFolder, write_whole
from distct.batch.page import BatchPage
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


def write_summary(parts: Sequence[Part], page: BatchPage) -> None:
    """Trouble with one file does not keep the other from being written."""
    folder = page.folder
    rows = [summary_row(part, folder, page.criteria) for part in parts]
    page.reports.withdraw_outdated(parts)
    trouble = None
    try:
        _replace(folder, TABLE, [as_csv(rows) if rows else _HEADER], "utf-8-sig")
    except (InputError, OSError) as error:
        trouble = error
        raise
    finally:
        token, pieces = page.pieces(parts, rows, trouble)
        try:
            _replace(folder, PAGE, pieces, "utf-8")
        finally:  # If the page had to be removed, an open one must go too.
            page.pulse.page = token
            page.pulse.beat()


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
