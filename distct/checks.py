"""Turn loose input into exact values, or refuse it by name."""

import difflib
import math
import numbers
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike, NDArray

from distct.errors import InputError

# Far above any real scanner, and low enough that a damaged header is refused at once.
MAX_VIEWS = 1_000_000
MAX_DETECTOR_SIDE = 65_536
MAX_PLANE = 2**30
MAX_READINGS = 2**42
MAX_GRID_SIZE = 32_768
MAX_SLICES = 2**20


def finite(name: str, value: object) -> float:
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}.")
    return number


def whole_number(name: str, value: object) -> int:
    value = _unwrapped(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    raise InputError(f"{name} must be a whole number, not {value!r}.")


def count(name: str, value: object, most: int) -> int:
    number = whole_number(name, value)
    if not 1 <= number <= most:
        raise InputError(f"{name} must be from 1 to {most:,}, not {number:,}.")
    return number


def require_scan_size(views: int, rows: int, columns: int, remedy: str) -> None:
    if max(views, rows) * columns > MAX_PLANE or views * rows * columns > MAX_READINGS:
        raise InputError(
            f"A scan of {counted(views, 'view')}, {counted(rows, 'row')} and "
            f"{counted(columns, 'column')} is too large: the most readings are {MAX_PLANE:,} in a "
            f"view or in a row of all views, and {MAX_READINGS:,} in all. {remedy}"
        )


def real_array(name: str, values: ArrayLike) -> NDArray[np.generic]:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return array


def frozen_array(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """A private, read-only copy of finite numbers."""
    array = np.array(real_array(name, values), dtype=np.float64)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or inf. Every value must be finite.")
    array.flags.writeable = False
    return array


def choice(what: str, given: object, known: Collection[str]) -> str:
    """The member of `known` that `given` spells, in any letter case."""
    spelling = str(given).strip().lower()
    by_spelling = {name.lower(): name for name in known}
    if spelling in by_spelling:
        return by_spelling[spelling]
    nearest = difflib.get_close_matches(spelling, by_spelling, n=1, cutoff=0.5)
    hint = f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""
    options = f"Choose from: {', '.join(known)}." if known else "There are none."
    raise InputError(f"Unknown {what}: {given!r}.{hint} {options}")


def index_range(name: str, given: object, length: int | None) -> slice:
    """A:B:S as Python reads it, or one index. Without a `length`, only its form is checked."""
    text = ":" if given is None else str(given)
    try:
        bounds = [int(bound) if bound.strip() else None for bound in text.split(":")]
        picked = (
            slice(*bounds) if len(bounds) > 1 else slice(bounds[0], ((bounds[0] or 0) + 1) or None)
        )
        picks_any = len(range(length or 0)[picked]) > 0 or length is None
    except (ValueError, TypeError):
        raise InputError(f"{name} takes START:STOP:STEP, such as 0:720:12, not {text!r}.") from None
    if not picks_any:
        raise InputError(f"{name} {text} selects nothing. Choose from 0:{length}.")
    return picked


def format_bytes(size: float) -> str:
    """A number of bytes, as people write it."""
    unit, scale = ("TB", 1e12) if size >= 1e12 else ("GB", 1e9) if size >= 1e9 else ("MB", 1e6)
    return f"{size / scale:.{2 if size < 10 * scale else 0}f} {unit}"


def format_duration(seconds: float) -> str:
    """A time as people say it, such as "0.4 s", "8 min 25 s" or "3 h 10 min"."""
    if seconds < 9.95:
        return f"{seconds:.2g} s" if seconds >= 0.001 else "0 s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 10:
        parts = (minutes, "min"), (rest, "s")
    elif (minutes := round(seconds / 60)) < 24 * 60:
        parts = (minutes // 60, "h"), (minutes % 60, "min")
    else:
        days, hours = divmod(round(seconds / 3600), 24)
        parts = (days, "day" if days == 1 else "days"), (hours, "h")
    return " ".join(f"{count:,} {unit}" for count, unit in parts if count)


def counted(n: int, noun: str) -> str:
    """A count with its noun, such as "1 slice" or "1,200 slices"."""
    return f"{n:,} {noun}{'' if n == 1 else 'es' if noun.endswith(('s', 'ch')) else 's'}"


def _unwrapped(value: object) -> object:
    """The Python number inside a NumPy scalar or a 0-D array."""
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value
