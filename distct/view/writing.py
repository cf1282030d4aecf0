"""Turn a store into its report's two files."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from distct.errors import InputError
from distct.io.formats.text import read_start
from distct.io.output import OutputFiles
from distct.io.paths import absolute_location, as_path, is_url
from distct.io.store import access
from distct.io.volumes.opening import VoxelSize, location_of, open_volume, own_store_of
from distct.view.findings import Findings
from distct.view.sections import Report, as_cell
from distct.view.study_report import study_report
from distct.view.volume_report import VolumeReport, volume_report

NAME_FIELD = (
    "part"  # A field of this name, in any letter case, takes the place of the store's name.
)
LOADER = jinja2.PackageLoader("distct.view", "")
_TEMPLATES = jinja2.Environment(loader=LOADER, autoescape=True)
_SLICE_COLUMNS = "slice,z,mean,maximum"


def fields_from(given: Iterable[str] | None) -> dict[str, str]:
    """From the texts of --field. Values of the same name are joined."""
    fields: dict[str, str] = {}
    for text in given or ():
        name, equals, value = (piece.strip() for piece in text.partition("="))
        if not (name and equals):
            raise InputError(f'--field takes NAME=TEXT, such as "Order=4711", not {text!r}.')
        fields[name] = f"{fields[name]}\n{value}" if name in fields else value
    return fields


class ReportFiles:
    """The page and the CSV of a study or a volume. Making one refuses what can't be written.

    By default they are named after the store.

    Attributes:
        dataset: The opened store.
    """

    def __init__(
        self, store: str, page: str | None, *, overwrite: bool, voxel_size: VoxelSize = None
    ) -> None:
        path = absolute_location(store)
        header = access.header_of(path) and access.checked_header(path, "study", "volume")
        self.is_volume = not header or header["kind"] == "volume"
        self.dataset = open_volume(path, voxel_size) if self.is_volume else access.open_store(path)
        self._store = Path(path := location_of(self.dataset))
        named = Path(self._store.name) if is_url(path) else self._store
        named = as_path(page := absolute_location(page)) if page else named
        if page and (named.suffix.lower() == ".csv" or not named.name):
            raise InputError(
                f"The report can't go to {page}. Name an .html file outside the store."
            )
        targets = page or named.with_suffix(".html"), self._table_beside(named)
        self._output = OutputFiles(*targets, store=path, overwrite=overwrite)

    def _table_beside(self, page: Path) -> Path:
        """A volume's own name is the usual one for its list of flaws, so that is left free."""
        table = page.with_suffix(".csv")
        is_other = table.is_file() and not read_start(table).startswith(_SLICE_COLUMNS)
        if self.is_volume and (table.stem.casefold() == self._store.stem.casefold() or is_other):
            return table.with_name(f"{table.stem}-slices.csv")
        return table

    def write(self, fields: Mapping[str, str], findings: Findings | None = None) -> list[str]:
        """This gives the files' paths. By default the findings are those that the store keeps."""
        report: Report
        if self.is_volume:
            findings = findings or Findings.kept_in(own_store_of(self.dataset), self.dataset.attrs)
            name = self._store.name.removesuffix(".zarr")
            report, html = volume_page(self.dataset, name, findings, fields)
        else:
            report = study_report(self.dataset, fields)
            html = _rendered("page.html", self._store.name, report)
        contents = [html.encode(errors="replace")], [as_csv(report.metrics).encode("utf-8-sig")]
        self._output.write(zip(self._output.paths, contents, strict=True))
        return self._output.paths


def volume_page(
    volume: xr.Dataset, name: str, findings: Findings, fields: Mapping[str, str]
) -> tuple[VolumeReport, str]:
    """A volume's report, and the same as HTML."""
    others = {key: text for key, text in fields.items() if key.casefold() != NAME_FIELD}
    title = next((text for key, text in fields.items() if key not in others and text), name)
    report = volume_report(volume, findings, others)
    return report, _rendered("volume.html", title, report)


def _rendered(template: str, title: str, report: Report) -> str:
    return _TEMPLATES.get_template(template).render(title=title, report=report, as_cell=as_cell)


def as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(rows[0])
    writer.writerows([_csv_cell(value) for value in row.values()] for row in rows)
    return text.getvalue()


def _csv_cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads."""
    shown = as_cell(value, digits=10).text
    risky = isinstance(value, str) and shown.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{shown}" if risky else shown
