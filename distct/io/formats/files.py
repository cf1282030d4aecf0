"""Find files as people name them: in any letter case, and numbered without padding."""

import fnmatch
import re
import struct
import unicodedata
import zlib
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from distct.errors import InputError
from distct.identity import digest
from distct.io.paths import LITTER, absolute_location, as_path, descendants, is_url

# What the libraries underneath raise on a truncated or malformed file.
FILE_DAMAGE = (
    *(ValueError, TypeError, LookupError, AttributeError, EOFError, RuntimeError),
    *(struct.error, zlib.error),
)


def natural_order(path: Path) -> list[str | int]:
    """A key for sorting that puts img2 before img10."""
    pieces = re.split(r"(\d+)", caseless(str(path)))
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def find(folder: Path, pattern: str) -> list[Path]:
    """What a name or a pattern with * and ? matches, in natural order."""
    if is_url(pattern):
        return [as_path(absolute_location(pattern))]
    found = [folder]
    for piece in Path(pattern.replace("\\", "/")).expanduser().parts:
        found = [match for parent in found for match in _matches(parent, piece)]
    if not found:
        coding = "" if pattern.isascii() else " If that name looks wrong, save the file as UTF-8."
        raise InputError(f"No file matches {pattern!r} in {folder}. Check the name.{coding}")
    return sorted(found, key=natural_order)


def find_one(folder: Path, pattern: str) -> Path:
    """The one path that `pattern` matches. None or several are an error."""
    first, *others = find(folder, pattern)
    if others:
        raise InputError(f"{pattern!r} matches both {first.name} and {others[0].name}. Name one.")
    return first


def visible_entries(folder: Path) -> list[Path]:
    """A folder's entries, without hidden files and those that operating systems leave."""
    entries = folder.iterdir() if folder.is_dir() else ()
    return [e for e in entries if not e.name.startswith(".") and e.name.lower() not in LITTER]


def _matches(folder: Path, piece: str) -> list[Path]:
    if (folder / piece).exists():
        return [folder / piece]
    entries, pattern = visible_entries(folder), caseless(piece)
    # Brackets belong to the name, as in part[1]_*.tif. Failing that, [0-9] is a set of characters.
    # A set of one never is, or part[1] would quietly stand for part1.
    for spelling in (pattern.replace("[", "[[]"), re.sub(r"\[(?=.\])", "[[]", pattern)):
        if found := [e for e in entries if fnmatch.fnmatchcase(caseless(e.name), spelling)]:
            return found
    return []


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file. A folder has none."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(count)


def caseless(name: str) -> str:
    """The name in a form that ignores letter case and how accents are encoded."""
    return unicodedata.normalize("NFC", name).casefold()


def first_missing_number(paths: Sequence[Path], others: Sequence[Path] = ()) -> str | None:
    """Describe the first number missing from a series of files, unless `others` fill the gap."""
    digits = [re.findall(r"\d+", path.stem) for path in paths]
    if len(paths) < 3 or len({len(found) for found in digits}) != 1:
        return None
    varying = [list(map(int, field)) for field in zip(*digits, strict=True) if len(set(field)) > 1]
    if len(varying) != 1:
        return None
    steps = Counter(b - a for a, b in pairwise(varying[0]))
    step = min(steps, key=lambda size: (-steps[size], size))
    for (a, b), (before, after) in zip(pairwise(varying[0]), pairwise(paths), strict=True):
        if b - a > step and not any(
            natural_order(before) < natural_order(other) < natural_order(after) for other in others
        ):
            return f"number {a + step} is missing between {before.name} and {after.name}"
    return None


def fingerprint(paths: Sequence[str]) -> str:
    """A digest that changes when any of the files is renamed, rewritten or replaced."""
    found = []
    for path in map(as_path, paths):
        for file in sorted(descendants(path)) if path.is_dir() else [path]:
            status = file.stat()
            found.append((file.name, status.st_size, status.st_mtime))
    return digest(found)
