"""Which of the files that a pattern matches make up one series of images."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path

from distct import checks
from distct.diagnostics import report
from distct.errors import InputError
from distct.io.formats import bare
from distct.io.formats.arrays import IMAGE_FORMATS, IMAGE_SUFFIXES, image_format_of
from distct.io.formats.files import caseless

_NUMBER = re.compile(r"(-?\d+(?:[.,]\d+)?)")
_MOST_LABELS = 4  # A number with more values than this is a time or an angle, not a series' label.


def images_among(paths: Sequence[Path], key: str, *, are_bare: bool) -> list[Path]:
    """The files of one format, without the previews, logs and the like that lie among them."""
    if are_bare:
        by_suffix = _grouped(paths, lambda path: _NUMBER.sub("", path.suffix.lower()))
        return max(by_suffix, key=lambda group: len(group) * _file_size(group[len(group) // 2]))
    formats = {path: image_format_of(path) for path in paths}
    groups = [[path for path in paths if formats[path] is one] for one in IMAGE_FORMATS]
    if not (most := max(map(len, groups))):
        raise InputError(
            f"{key} matches several files, but a series must be of TIFF, PNG or DICOM images. For "
            f"bare frames, add a line like {bare.EXAMPLE}."
        )
    # Where every image has a preview in another format, the earlier format is the original.
    return next(group for group in groups if 2 * len(group) >= most)


def report_other_images(matched: Iterable[Path], kept: Sequence[Path]) -> None:
    """Warn if images in another format are left out, other than previews of those kept."""
    stems = {path.stem for path in kept}
    left = [p for p in matched if p.stem not in stems and p.suffix.lower() in IMAGE_SUFFIXES]
    if left:
        report(
            "unused_files",
            "incomplete",
            f"The projections are the files like {kept[0].name}. That leaves out "
            f"{checks.counted(len(left), 'image')} in another format, like {left[0].name}.",
        )


def one_series(paths: Sequence[Path], pattern: str) -> list[Path]:
    """The files that are named alike. Strays get a warning, and two series are refused."""
    alike = _grouped(paths, lambda path: _NUMBER.sub("#", caseless(str(path))))
    groups = [one for group in alike for one in _split_by_series_label(group)]
    series = sorted((group for group in groups if len(group) > 1), key=len, reverse=True)
    strays = [group[0].name for group in groups if len(group) == 1]
    if 2 * len(strays) >= len(paths):  # Such names follow no rule.
        return list(paths)
    if len(series) > 1:
        apart = series[0][0].parent != series[1][0].parent
        named = (f"{len(s)} files like {s[0] if apart else s[0].name}" for s in series[:3])
        raise InputError(
            f"{pattern!r} matches {len(series)} series: {' and '.join(named)}. Narrow it to one. "
            "If they are parts of one scan, list a pattern for each, in their order."
        )
    if strays:
        report(
            "unused_files",
            "incomplete",
            f"{pattern!r} also matches {checks.counted(len(strays), 'file')} named unlike "
            f"{series[0][0].name}, which the scan leaves out: {', '.join(strays[:3])}.",
        )
    return series[0]


def _grouped(paths: Iterable[Path], key: Callable[[Path], Hashable]) -> list[list[Path]]:
    groups = defaultdict(list)
    for path in paths:
        groups[key(path)].append(path)
    return list(groups.values())


def _file_size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


def _split_by_series_label(alike: list[Path]) -> list[list[Path]]:
    """Split files whose count starts again, as in scan1_001 and scan2_001, or p_001 and p_0001."""
    numbers = {path: _NUMBER.findall(str(path)) for path in alike}
    fields = [
        {float(n.replace(",", ".")) for n in field}
        for field in zip(*numbers.values(), strict=False)
    ]
    counter = max(range(len(fields)), key=lambda k: len(fields[k]), default=None)
    if counter is None or len(fields[counter]) == len(alike):
        return [alike]
    groups = _grouped(alike, lambda p: (*numbers[p][:counter], *numbers[p][counter + 1 :]))
    if len(groups) == 1:
        groups = _grouped(alike, lambda path: len(numbers[path][counter]))
    return groups if len(groups) <= _MOST_LABELS else [alike]
