"""Text as people's editors save it. Every text file that a user brings is read through here."""

import codecs
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from distct import checks
from distct.errors import InputError

MAX_BYTES = 32 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Word processors put these in place of plain characters.
_TYPOGRAPHY = str.maketrans("\u00a0\u2212\u201c\u201d", ' -""', "\ufeff\u200b\x1a")


def decode(data: bytes, *, partial: bool = False) -> str:
    """With `partial`, the data may end in the middle of a character."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(data, final=not partial)
    except UnicodeError:
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text.translate(_TYPOGRAPHY))


def read_text(path: Path) -> str:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path} is over {MAX_BYTES >> 20} MB, too large for a file of settings."
            )
        return decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from error


def start_of(path: Path) -> str:
    """Enough of a file to tell its format by."""
    with path.open("rb") as file:
        return decode(file.read(2**14), partial=True)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        text = _forgiven(text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = f" That line reads: {text.splitlines()[int(at[1]) - 1].strip()[:80]}" if at else ""
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in quotes, and write paths with / and "
            f"decimals with a point.{line}"
        ) from None


def _forgiven(text: str) -> str:
    """Mend slips that have only one meaning: a title, end-of-line semicolons, decimal commas."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        if re.match(r"\s*(\[|[\w\"'.-]+\s*=)", line):
            break
        lines[index] = ""
    text = re.sub(r";+[ \t]*$", "", "\n".join(lines), flags=re.MULTILINE)
    # A comma before exactly three digits could also mark thousands.
    return re.sub(
        r"(=\s*[-+]?(?:0|\d+(?!,\d{3}\b))),(\d+)(?=\s*(?:[,}#]|$))",
        r"\1.\2",
        text,
        flags=re.MULTILINE,
    )


def with_known_keys(table: object, known: Collection[str], where: str) -> dict[str, Any]:
    """The table with its keys spelt as in `known`. Any other key is refused, with the nearest."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    spelt = {
        checks.choice(f"key in {where}", k.replace("-", "_"), known): v for k, v in table.items()
    }
    if len(spelt) < len(table):
        raise InputError(f"{where} gives a key twice, in different spellings. Remove one.")
    return spelt
