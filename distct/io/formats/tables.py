"""Tables of numbers in text files, with any separator, heading and comments."""

import re
from pathlib import Path

import numpy as np

from distct.errors import InputError
from distct.geometry import Floats
from distct.io.formats.decimals import NOT_FINITE, decimal_mark, read_number, values_by_decimal_mark
from distct.io.formats.entries import normalised_key
from distct.io.formats.text import read_text

INDEX_HEADING = re.compile(
    r"(.*[\W_])?(index|indices|idx|id|n[or]|num(ber|mer)?)\.?"
    r"|[ijkn]|(frame|proj|projection|view|image|img|file|row|bild)(index|idx|id|n[or]|number)?",
    re.IGNORECASE,
)
_UNIT = (
    r"(?:\[[^][]{0,12}\]|\([^()]{0,12}\)|(?:(?:°|[Dd]eg) ?[CF]|[kmuµμn]?[smAVW]|cm|px|K|°|%"
    r"|(?i:deg(?:rees?)?|grad|rad(?:ians?)?|sec(?:onds?)?|min|counts?|pixels?))(?![^\s,;|]))"
)
# A number with one wrong character, such as 1.5x, 1..5 or O.5. A date is none.
_MISTYPED = re.compile(r"(?!\d+\.\d+\.\d{4}$)[-+]?(\d+([.,]\d*)?\S\d*|\d*\S\d*[.,]\d+)")


def _uncommented_lines(path: Path) -> dict[int, str]:
    """The file's lines by their numbers, without comments and quotes."""
    text = read_text(path)
    if re.search(r',"-?[\d.]+,[\d.]+"|"-?[\d.]+,[\d.]+",["\w-]', text):
        # The commas outside quotes separate the columns.
        text = re.sub(r'("[^"\n]*")|,', lambda match: match[1] or ";", text)
    lines = enumerate(map(_uncommented, text.replace('"', "").split("\n")), start=1)
    return {n: line for n, line in lines if line and not line.lower().startswith(("sep=", "```"))}


def _uncommented(line: str) -> str:
    """A # starts a comment, except in a spreadsheet's #N/A and the like."""
    masked = NOT_FINITE.sub(lambda match: "x" * len(match[0]), line)
    return line[: f"{masked}#".index("#")].strip(" \t;,")


def read_table(
    path: Path, what: str, advice: str, unit: str = "mm"
) -> tuple[list[str], dict[int, list[str]]]:
    """The columns' names, and the rows by line number. All rows have numbers in the same cells.

    A number may be followed by the pattern `unit`. With another unit, it counts as text. Errors
    call the numbers `what`, and give the `advice` on how to write them.
    """
    lines, one = _uncommented_lines(path), "an angle" if what == "angles" else "numbers"
    separator = _separator(path, [re.sub(rf"(?<=\d) ?{_UNIT}", "", one) for one in lines.values()])
    rows = {n: _split_cells(line, separator, unit) for n, line in lines.items()}
    forms = {n: [bool(values_by_decimal_mark(cell)) for cell in row] for n, row in rows.items()}
    if not any(map(any, forms.values())):
        raise InputError(f"{path} holds no {what}. {advice}")

    titles, heading, last = list[str](), list[str](), forms[max(rows)]
    for (n, form), below in zip(forms.items(), [*list(forms.values())[1:], last], strict=True):
        if form == last or all(form) or (below == last and _is_damaged_row(rows[n], last)):
            break
        if (any(form) and len(heading) == len(form)) or (form[0] and len(heading) == len(last) > 1):
            break  # A damaged row under the heading is not another title.
        titles.append(lines[n])
        del rows[n]
        heading = _column_names(titles, separator, len(last))
    usual = max(first := [forms[n] for n in list(rows)[:50]], key=first.count)
    for n in rows:
        if forms[n] != usual or not any(usual) or (len(rows) == 1 and not all(usual)):
            raise InputError(
                f"Line {n} of {path} is not {one}, or is unlike the others: {lines[n][:60]!r}."
            )
    return heading, rows


def _split_cells(line: str, separator: str, unit: str) -> list[str]:
    """Any unit stays in the cell of the number before it, and then `unit` is taken off."""
    if re.fullmatch(separator, " "):
        line = re.sub(rf"(?<=\d) (?={_UNIT})", "", line)
    cells = (cell.strip(" °") for cell in re.split(separator, line))
    return [re.sub(rf"(?i)^([-+\d.,e]*\d) ?({unit})$", r"\1", cell) for cell in cells]


def _is_damaged_row(cells: list[str], form: list[bool]) -> bool:
    """Whether the line above rows of that `form` is one of them with a bad cell, and no title."""
    numbers = [
        bool(values_by_decimal_mark(cell)) or bool(_MISTYPED.fullmatch(cell)) for cell in cells
    ]
    spare = len(cells) - len(form)
    is_mostly_numbers = 2 * sum(numbers) > sum(form) + max(spare, 0)
    return (spare <= 1 and is_mostly_numbers) or (spare == 0 and numbers[0])


def _column_names(titles: list[str], separator: str, width: int) -> list[str]:
    """The names in the last of the `titles`, or in the one before if that is a row of units."""

    def names(line: str) -> list[str]:
        between_words = rf"\s+(?!\s|/|in |{_UNIT})"
        ways = [re.split(way, line) for way in (r"[;\t|]", ",", r"\s\s+", separator, between_words)]
        return [name.strip() for name in next((w for w in ways if len(w) == width), ways[3])]

    last = names(titles[-1])
    if len(titles) == 1 or not any(re.fullmatch(_UNIT, name) for name in last):
        return last
    if len(above := names(titles[-2])) == len(last):
        return [f"{name} {unit}" for name, unit in zip(above, last, strict=True)]
    return last if len(last) == width else above


def _separator(path: Path, lines: list[str]) -> str:
    """The pattern between cells: a semicolon, tab or bar, else a comma, else white space.

    Commas don't separate cells where each line may be one number with a decimal comma.
    """
    data = [
        line
        for line in lines
        if re.search(r"(^|[\s,;|])[-+]?[\d.]+([eE][-+]?\d+)?°?($|[,;|\t])", line)
        and not re.search(r"^[^,;|\t]*[^\W\deE]{2} ", line)
    ]
    if any(re.search(r"[;\t|]", line) for line in data):
        return r"\s*[;\t|]\s*"
    if any("," not in line for line in data) and all(map(values_by_decimal_mark, data)):
        return r"\s+"  # Not every line has a comma, so commas don't separate columns.
    names = [name.strip() for line in lines[:50] if "," in line for name in line.split(",")[:1]]
    if any(re.search(r"\..*,|,.*\.|,[^\d+-]|,\S*,|[^\d\s],", line) for line in data) or (
        any(map(INDEX_HEADING.fullmatch, names)) and all("," in line for line in data)
    ):
        return r"\s*,\s*|\s+"
    pairs = [line.split(",") for line in data if re.fullmatch(r"\d+,-?\d+", line)]
    if len(pairs) == len(data) > 2:
        first, second = np.array(pairs, float).T
        if is_index(first) and np.ptp(second) > 45 and len(set(np.sign(np.diff(second)))) == 1:
            if any("," in line for line in lines if line not in data):
                return ","
            raise InputError(
                f"In {path}, {data[2]!r} may be a decimal number or an index and an angle. "
                "Write decimals with a point, or part the columns with a semicolon."
            )
    return r"\s+"


def columns_of(table: Path, wanted: str) -> dict[str, list[float]]:
    """The columns of a scanner's table whose plain headings match the pattern `wanted`.

    Other headings and numbers may stand above them, and the last row may be cut short.
    """
    names, rows = list[str](), dict[int, list[str]]()
    for n, line in enumerate(read_text(table).split("\n"), start=1):
        cells = _scanner_cells(line)
        if any(re.fullmatch(wanted, normalised_key(cell)) for cell in cells):
            names, rows = list(map(normalised_key, cells)), {}
        elif any(map(values_by_decimal_mark, cells)) and re.search(
            r"\d$", next(filter(None, cells))
        ):
            rows[n] = cells
    if max(map(len, rows.values()), default=0) < len(names):
        names = list(filter(None, names))  # phoenix lines its headings up with extra tabs.
    mark, last = decimal_mark(cell for row in rows.values() for cell in row), max(rows, default=0)
    return {
        name: [
            read_number(row[k] if k < len(row) else "", mark, f"The {name} on line {n} of {table}")
            for n, row in rows.items()
            if k < len(row) or n < last
        ]
        for k, name in enumerate(names)
        if re.fullmatch(wanted, name) and any(k < len(row) for row in rows.values())
    }


def _scanner_cells(line: str) -> list[str]:
    """A scanner separates cells with tabs or a colon. A spreadsheet may save them otherwise."""
    line = line.replace('"', "").strip(" ;")
    if re.search(r"[\t;]", line):
        return [cell.strip(" :") for cell in re.split(r"[\t;]", line.rstrip())]
    if re.search(r"^[^\s:]*,|[^\d\s],", line):
        return [cell.strip() for cell in line.split(",")]
    return line.replace(":", " ").split()


def is_index(values: Floats) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
