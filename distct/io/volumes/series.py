"""Pick the numbered files that make one stack."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from distct.checks import counted
from distct.constants import MOST_NAMED
from distct.diagnostics import report
from distct.errors import InputError
from distct.io.formats import files

_LAST_NUMBER, _ANY_NUMBER = re.compile(r"\d+(?=\D*$)"), re.compile(r"\d+")


def series_name(path: Path, number: re.Pattern[str] = _LAST_NUMBER) -> str:
    """What the names of a series share, such as slice_*."""
    return number.sub("*", files.caseless(path.stem))


def one_series(paths: Sequence[Path]) -> list[Path]:
    """The files of the only series, in natural order. Lone files, such as a preview, are left."""
    if len(paths) == 1:
        return list(paths)
    folder = paths[0].parent
    found = _series_among(paths, _LAST_NUMBER) or _series_among(paths, _ANY_NUMBER)
    if not found:
        raise InputError(
            f"The files in {folder} are no numbered series: {_named(paths)}. Give one of them."
        )
    if len(found) > 1:
        both = " and ".join(f"{len(one)} files like {one[0].name}" for one in found[:2])
        raise InputError(
            f"{folder} holds {len(found)} series, such as {both}. Name one with a pattern in "
            f'quotes, such as "{folder / series_name(found[0][0])}{found[0][0].suffix}".'
        )
    (series,) = found
    for before, after in pairwise(series):
        if files.natural_order(Path(before.stem)) == files.natural_order(Path(after.stem)):
            raise InputError(f"{before} and {after.name} have the same number. Remove one.")
    if gap := files.first_missing_number(series):
        raise InputError(f"A slice is missing in {folder}: {gap}. Copy the stack again.")
    if strays := sorted(set(paths) - set(series)):
        message = f"{counted(len(strays), 'file')} did not belong to the series: {_named(strays)}."
        report("stray_files", "unchecked", message)
    return series


def _series_among(paths: Sequence[Path], number: re.Pattern[str]) -> list[list[Path]]:
    by_name = defaultdict[str, list[Path]](list)
    for path in sorted(paths, key=files.natural_order):
        by_name[series_name(path, number)].append(path)
    return [group for group in by_name.values() if len(group) > 1]


def _named(paths: Sequence[Path]) -> str:
    return ", ".join(path.name for path in paths[:MOST_NAMED]) + " …" * (len(paths) > MOST_NAMED)
