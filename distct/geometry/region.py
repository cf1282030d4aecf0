"""A box of the volume that a user asks for."""

from collections.abc import Sequence
from typing import TypeAlias

from distct import checks
from distct.errors import InputError

# The least and the greatest x, y and z. None leaves that side open.
Region: TypeAlias = list[list[float | None]]
RegionLike: TypeAlias = str | Sequence[Sequence[float | None]]


def region_of(given: RegionLike) -> Region:
    """From "X0:X1,Y0:Y1,Z0:Z1", or from three pairs. The ends may come in either order."""
    try:
        pairs = [one.split(":") for one in given.split(",")] if isinstance(given, str) else given
        region = [[_end(end) for end in pair] for pair in pairs]
    except (TypeError, ValueError):
        region = []
    if [len(pair) for pair in region] != [2, 2, 2]:
        raise InputError(
            "A region is X0:X1,Y0:Y1,Z0:Z1 in the volume's unit of length, such as -5:5,0:12.5,: "
            f"where an empty end is open. It can't be {given!r}."
        )
    return [[b, a] if a is not None and b is not None and b < a else [a, b] for a, b in region]


def _end(given: str | float | None) -> float | None:
    is_open = given is None or (isinstance(given, str) and not given.strip())
    return None if is_open else checks.finite("A region's end", float(given or 0))
