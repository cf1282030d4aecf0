"""Turn a store into its report's two files."""

import csv
import io
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from distct.errors import InputError
from distct.io.output import OutputFiles
from distct.io.paths import absolute_location, as_path, is_url
from distct.io.store import access
from distct.io.volumes.opening import VoxelSize, location_of, open_volume
from distct.view.study_report import study_report
from distct.view.volume_report import volume_report

_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("distct.view", ""), autoescape=True)


def write_report(
    store: str, page: str | None, *, overwrite: bool, voxel_size: VoxelSize = None
) -> list[str]:
    """Write the HTML `page` and its CSV for a study or a volume, and return their paths.

    By default they are named after the store.
    """
    path = absolute_location(store)
    header = access.header_of(path) and access.checked_header(path, "study", "volume")
    is_volume = not header or header["kind"] == "volume"
    dataset = open_volume(path, voxel_size) if is_volume else access.open_store(path)
    path = location_of(dataset)
    named = (
        as_path(page := absolute_location(page))
        if page
        else Path(Path(path).name if is_url(path) else path)
    )
    if page and (named.suffix.lower() == ".csv" or not named.name):
        raise InputError(f"The report can't go to {page}. Name an .html file outside the store.")
    targets = (page or named.with_suffix(".html"), named.with_suffix(".csv"))
    output = OutputFiles(*targets, store=path, overwrite=overwrite)
    report = volume_report(dataset) if is_volume else study_report(dataset)
    html = _TEMPLATES.get_template("volume.html" if is_volume else "page.html").render(
        title=Path(path).name, report=report, shown=_format_value, is_number=_is_number
    )
    contents = [html.encode(errors="replace")], [as_csv(report.metrics).encode("utf-8-sig")]
    output.write(zip(output.paths, contents, strict=True))
    return output.paths


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def _format_value(value: Any, digits: int = 4) -> str:
    if _is_number(value):
        return f"{value:.0f}" if float(value).is_integer() else f"{value:.{digits}g}"
    return "" if value is None or value != value else str(value)


def as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(rows[0])
    writer.writerows([_csv_cell(value) for value in row.values()] for row in rows)
    return text.getvalue()


def _csv_cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads."""
    shown = _format_value(value, digits=10)
    risky = isinstance(value, str) and shown.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{shown}" if risky else shown
