"""Find the format of a file by its content."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from scipy.io.matlab import MatReadError

from distct.diagnostics import collecting
from distct.errors import DistctError, InputError
from distct.io.formats import (
    als,
    data_exchange,
    helsinki,
    nexus,
    nikon,
    north_star,
    other_makers,
    phoenix,
    rx_solutions,
    scan_toml,
    skyscan,
    tescan,
)
from distct.io.formats.arrays import IMAGE_SUFFIXES
from distct.io.formats.files import FILE_DAMAGE, visible_entries
from distct.io.formats.raw import RawScan


class Format(Protocol):
    """What each format's module offers: its name, a quick test of a file, and a reader."""

    NAME: str

    def recognises(self, path: Path) -> bool: ...

    def read(self, path: Path) -> RawScan: ...


FORMATS: tuple[Format, ...] = (
    *(helsinki, data_exchange, als, nexus),
    *(nikon, phoenix, skyscan, tescan, north_star, rx_solutions),
    scan_toml,
)

# Files that only go with a header. Each stands for the scan in its folder.
_COMPANION = re.compile(
    r".*(\.(pc[jpr]|ang)|_ctdata\.txt)|geom(etry)?\.csv|scan settings\.txt|data set settings\.ini",
    re.IGNORECASE,
)

_ADVICE = (
    f"It reads: {', '.join(format_.NAME for format_ in FORMATS)}, and its own scan stores. "
    "For bare images or arrays, write a scan.toml beside them."
)

_DAMAGE = (*FILE_DAMAGE, OSError, MatReadError)


def read_raw(path: Path) -> RawScan:
    """Open the scan that a file describes, or the one scan in a folder."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        if path.is_dir():
            path = _describing_file(path)
        elif _COMPANION.fullmatch(path.name) and not _is_known(path):
            path = _describing_file(path.parent, path.stem.removesuffix("_ctdata"))
        for format_ in FORMATS:
            if path.is_file() and format_.recognises(path):
                with collecting() as said:
                    raw = format_.read(path)
                return replace(raw, diagnostics=tuple(said), format=format_.NAME, header=str(path))
        if path.is_file():
            other_makers.refuse_if_known(path)
    except DistctError:
        raise
    except PermissionError as error:
        raise InputError(f"Can't read {error.filename or path}: permission denied.") from error
    except KeyError as error:
        raise InputError(f"{path} lacks a part that its format requires: {error}.") from error
    except _DAMAGE as error:
        message = f"{path} is truncated or damaged ({error}). Copy it again from its source."
        raise InputError(message) from error
    raise InputError(f"{path} is in no format that distct knows. {_ADVICE}")


def _describing_file(folder: Path, stem: str | None = None) -> Path:
    """The file that describes the folder's scan. Among several, `stem` may name one."""
    entries = sorted(entry for entry in visible_entries(folder) if entry.is_file())
    if not (found := describing_files(entries, stem)):
        for entry in filter(_is_no_image, entries):
            other_makers.refuse_if_known(entry)
        raise InputError(f"No file in {folder} describes a scan. {_ADVICE}")
    if len(found) > 1:
        names = ", ".join(entry.name for entry in found[:6])
        raise InputError(f"{folder} holds {len(found)} scans: {names}. Give one of them.")
    return found[0]


def describing_files(entries: Sequence[Path], stem: str | None = None) -> list[Path]:
    """Those of one folder's files that each describe a scan. Among several, `stem` may name one."""
    found = [entry for entry in entries if entry.name.lower() == scan_toml.NAME]
    found = found or [entry for entry in entries if _is_no_image(entry) and _is_known(entry)]
    found = [entry for entry in found if entry.stem == stem] or found
    # The makers' own reconstructions leave a copy of the header.
    return [e for e in found if not e.stem.lower().endswith(("_rec", "_recon"))] or found


def _is_no_image(path: Path) -> bool:
    return path.suffix.lower() not in {".raw", *IMAGE_SUFFIXES}


def _is_known(path: Path) -> bool:
    try:
        return any(format_.recognises(path) for format_ in FORMATS)
    except _DAMAGE:
        return False
