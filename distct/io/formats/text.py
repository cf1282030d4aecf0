"""Text as people's editors save it. Every text file that a user brings is read through here."""

import codecs
import difflib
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
# A title that starts with one of these keys of a scan, a study or rules may be meant as a setting.
_KEYS = (
    *("data", "variable", "axes", "values", "flats", "darks", "preprocess", "inverted"),
    *("inputs", "noise", "methods", "model", "seed", "history"),
    *("beam", "angles_deg", "pitch", "row_pitch", "center", "views"),
    *("max_diameter", "max_length", "max_porosity", "min_gap", "min_wall", "tolerance"),
)
_VALUE = re.compile(r"[\"'\[{].*|[-+]?[\d.,]+|true|false|\S+\.[a-z]\w+", re.IGNORECASE)


def decode(data: bytes, *, partial: bool = False) -> str:
    """Text from UTF-8, -16, -32 or Windows-1252, with plain line endings and typography.

    With `partial`, the data may end in the middle of a character.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = codecs.getincrementaldecoder(encoding or "utf-8")().decode(data, final=not partial)
    except UnicodeError:
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text.translate(_TYPOGRAPHY))


def read_text(path: Path) -> str:
    """A small text file's content, in whatever encoding it was saved."""
    try:
        if path.stat().st_size > MAX_BYTES:
            limit = f"{MAX_BYTES >> 20} MB"
            raise InputError(f"{path} is over {limit}, too large for a file of settings.")
        return decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from error


def read_start(path: Path) -> str:
    """Enough of a file to tell its format by."""
    with path.open("rb") as file:
        return decode(file.read(2**14), partial=True)


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file, forgiving the slips that have only one meaning."""
    text = _with_slashes(read_text(path))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        text = _with_slips_mended(text, path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = f" That line reads: {text.splitlines()[int(at[1]) - 1].strip()[:80]}" if at else ""
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in quotes, and write paths with / and "
            f"decimals with a point.{line}"
        ) from None


def _with_slashes(text: str) -> str:
    r"""Turn Windows paths to /, or TOML would read the \b of ".\binned" as a backspace."""

    def mended(match: re.Match[str]) -> str:
        unescaped = re.sub(r"\\(\\|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})", "", match["path"] or "")
        return match[0].replace("\\", "/") if "\\" in unescaped else match[0]

    # A name is a label, so its escapes are meant.
    return re.sub(r'\bname *= *"(?:[^"\\\n]|\\.)*"|(?P<path>"[^"\n]*")', mended, text)


def _is_setting(line: str) -> bool:
    """Whether a line above all others is a mistyped setting rather than a title."""
    line = line.partition("#")[0].strip(" \t;,")
    if re.search(r"\*\.\w|=\s*[\"'\[{]", line):
        return True
    if not (match := re.fullmatch(r"\W*(\w+)[\"']?\s*([:=]=?|->|\s)\s*(.+)", line)):
        return False
    word, sign, value = match[1], match[2].strip(), match[3]
    if difflib.get_close_matches(word.lower(), _KEYS, cutoff=0.8):
        return bool(sign or _VALUE.fullmatch(value) or (word.islower() and " " not in value))
    return bool(sign and word.islower() and _VALUE.fullmatch(value))


def _with_slips_mended(text: str, path: Path) -> str:
    """Mend slips that have only one meaning: a title, end-of-line semicolons, decimal commas."""
    lines = text.split("\n")
    for index, line in enumerate(lines):
        if re.match(r"\s*(\[|[\w\"'.-]+\s*=)", line):
            break
        if _is_setting(line):
            raise InputError(
                f"Line {index + 1} of {path} looks like a setting, but is not TOML: "
                f'{line.strip()[:80]}. Write key = "text" or key = 1.5, or start the line with # '
                "if it is a title."
            )
        lines[index] = ""
    text = re.sub(r";+[ \t]*$", "", "\n".join(lines), flags=re.MULTILINE)
    # A comma before exactly three digits could also mark thousands.
    decimal_comma = r"(=\s*[-+]?(?:0|\d+(?!,\d{3}\b))),(\d+)(?=\s*(?:[,}#]|$))"
    return re.sub(decimal_comma, r"\1.\2", text, flags=re.MULTILINE)


def with_known_keys(table: object, known: Collection[str], where: str) -> dict[str, Any]:
    """The table with its keys spelt as in `known`. Any other key is refused, with the nearest."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    what = f"key in {where}"
    spelt = {checks.choice(what, k.replace("-", "_"), known): v for k, v in table.items()}
    if len(spelt) < len(table):
        raise InputError(f"{where} gives a key twice, in different spellings. Remove one.")
    return spelt
