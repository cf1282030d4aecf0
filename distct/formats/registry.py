"""Find the reader for a file by its content."""

import struct
import zlib
from pathlib import Path
from typing import Protocol

from scipy.io.matlab import MatReadError

from distct.errors import DistctError, InputError
from distct.formats import data_exchange, helsinki
from distct.formats.raw import RawScan


class Reader(Protocol):
    NAME: str

    def recognises(self, path: Path) -> bool: ...

    def read(self, path: Path) -> RawScan: ...


READERS: tuple[Reader, ...] = (
    helsinki,
    data_exchange,
)

# What the libraries underneath raise on a truncated or malformed file.
_DAMAGE = (OSError, ValueError, TypeError, LookupError, EOFError, RuntimeError, AttributeError)
_DAMAGE_IN_DETAIL = (MatReadError, zlib.error, struct.error)


def read_raw(path: Path) -> RawScan:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        for reader in READERS:
            if path.is_file() and reader.recognises(path):
                return reader.read(path)
    except DistctError:
        raise
    except PermissionError as error:
        raise InputError(f"Can't read {error.filename or path}: permission denied.") from error
    except KeyError as error:
        raise InputError(f"{path} lacks a part that its format requires: {error}.") from error
    except (*_DAMAGE, *_DAMAGE_IN_DETAIL) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy it again from its source."
        ) from error
    known = ", ".join(reader.NAME for reader in READERS)
    raise InputError(
        f"{path} is in no format that distct knows. It reads: {known}, distct scan stores."
    )
