"""Find the format of a file by its content."""

import struct
import zlib
from pathlib import Path
from typing import Protocol

from scipy.io.matlab import MatReadError

from distct.errors import DistctError, InputError
from distct.io.formats import data_exchange, helsinki, nexus, nikon, phoenix, scan_toml, skyscan
from distct.io.formats.files import visible
from distct.io.formats.raw import RawScan


class Format(Protocol):
    """What each format's module offers: its name, a quick test of a file, and a reader."""

    NAME: str

    def recognises(self, path: Path) -> bool: ...

    def read(self, path: Path) -> RawScan: ...


FORMATS: tuple[Format, ...] = (helsinki, data_exchange, nexus, nikon, phoenix, skyscan, scan_toml)

_ADVICE = (
    f"It reads: {', '.join(format_.NAME for format_ in FORMATS)}, and its own scan stores. "
    "For bare images or arrays, write a scan.toml beside them."
)

# What the libraries underneath raise on a truncated or malformed file.
_DAMAGE = (OSError, ValueError, TypeError, LookupError, EOFError, RuntimeError, AttributeError)
_DAMAGE_IN_DETAIL = (MatReadError, zlib.error, struct.error)


def read_raw(path: Path) -> RawScan:
    """Open the scan that a file describes, or the one scan in a folder."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        path = _describing_file(path) if path.is_dir() else path
        for format_ in FORMATS:
            if path.is_file() and format_.recognises(path):
                return format_.read(path)
    except DistctError:
        raise
    except PermissionError as error:
        raise InputError(f"Can't read {error.filename or path}: permission denied.") from error
    except KeyError as error:
        raise InputError(f"{path} lacks a part that its format requires: {error}.") from error
    except (*_DAMAGE, *_DAMAGE_IN_DETAIL) as error:
        message = f"{path} is truncated or damaged ({error}). Copy it again from its source."
        raise InputError(message) from error
    raise InputError(f"{path} is in no format that distct knows. {_ADVICE}")


def _describing_file(folder: Path) -> Path:
    entries = sorted(entry for entry in visible(folder) if entry.is_file())
    found = [entry for entry in entries if entry.name.lower() == scan_toml.NAME]
    if not found:
        found = [e for e in entries if e.suffix.lower() not in (".tif", ".tiff") and _is_known(e)]
    if not found:
        raise InputError(f"No file in {folder} describes a scan. {_ADVICE}")
    # The makers' own reconstructions leave a copy of the header.
    found = [e for e in found if not e.stem.lower().endswith(("_rec", "_recon"))] or found
    if len(found) > 1:
        names = ", ".join(entry.name for entry in found[:6])
        raise InputError(f"{folder} holds {len(found)} scans: {names}. Give one of them.")
    return found[0]


def _is_known(path: Path) -> bool:
    try:
        return any(format_.recognises(path) for format_ in FORMATS)
    except (*_DAMAGE, *_DAMAGE_IN_DETAIL):
        return False
