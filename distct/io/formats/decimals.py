"""Numbers written with either decimal mark. The rest of a file tells what 1,250 means in it."""

import math
import re
from collections import Counter
from collections.abc import Iterable

from distct.errors import InputError

# The forms of a number, by its decimal mark. Any other mark in it separates thousands.
_FORMS = {
    point: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{gap} '\u2019\u202f]\d{{3}})+)([{point}]\d*)?|[{point}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for point, gap in (".,", ",.")
}
# What programs and spreadsheets write in place of a number.
NOT_FINITE = re.compile(
    r"[-+]?(nan(\(\w*\))?|inf(inity)?|∞|1[.,]#(inf|ind|[qs]nan)\d*)"
    r"|#?n/a|#(div/0|num|value|ref)!",
    re.IGNORECASE,
)


def values_by_decimal_mark(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that it may have been written with."""
    if NOT_FINITE.fullmatch(cell):
        return dict.fromkeys(_FORMS, math.nan)
    return {
        point: float(re.sub(rf"[^-+\deE{point}]", "", cell).replace(",", "."))
        for point, form in _FORMS.items()
        if form.fullmatch(cell)
    }


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark of most of the numbers that can be read in only one way."""
    marks = Counter(
        mark for found in map(values_by_decimal_mark, cells) if len(found) == 1 for mark in found
    )
    return "," if marks[","] > marks["."] else "."


def read_number(cell: str, mark: str, where: str) -> float:
    """The cell's finite value. `where` names the cell in an error.

    A number that could be read in two ways, such as 1,250, must have the file's decimal `mark`.
    """
    values = sorted(set(values_by_decimal_mark(cell).values()), key=abs)
    if not values or not math.isfinite(values[0]):
        raise InputError(f"{where} must be a finite number, not {cell!r}. Put in its value.")
    if len(values) > 1 and mark not in cell:
        raise InputError(
            f"{where} is {cell}, which may mean {values[0]:g} or {values[1]:g}. Write the one that "
            "you mean, with no mark for thousands, and write all decimals with a point."
        )
    return values[0]
