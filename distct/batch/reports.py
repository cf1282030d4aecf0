"""Each finished part's own report, and its pictures for the batch's page."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from distct.batch.folder import BatchFolder, write_whole
from distct.batch.parts import Criteria, Part, PartResult
from distct.errors import InputError, warn
from distct.identity import digest
from distct.inspection.record import InspectionRecord
from distct.io.formats.text import read_start
from distct.io.store.flaws import kept_flaws
from distct.io.volumes.opening import open_volume
from distct.runtime.stages import cause_of
from distct.view.findings import Findings
from distct.view.writing import NAME_FIELD, volume_page

_MARK = '<meta name="generator" content="distct report">'


class _Written(NamedTuple):
    key: str  # It stands for all that the report was made from.
    has_page: bool


class PartReports:
    """No report outlasts the verdict that it shows. `fields` are the user's, for every report."""

    def __init__(self, folder: BatchFolder, criteria: Criteria, fields: Mapping[str, str]) -> None:
        if any(name.casefold() == NAME_FIELD for name in fields):
            raise InputError("Each part of a batch has its scan's name, so --field can't set Part.")
        self.folder, self.criteria, self.fields = folder, criteria, dict(fields)
        self._settings = digest(asdict(criteria), self.fields)
        self._written: dict[str, _Written] = {}  # by the part's name

    def page_of(self, part: Part) -> Path | None:
        is_there = self._held(part) == (self._key(part), True)
        return self.folder.report(part) if is_there else None

    def figures_of(self, part: Part) -> list[dict[str, Any]]:
        """The slice through its largest flaw, and a close-up, as the fields of `SliceFigure`."""
        noted = self.folder.noted(part.name, "report")
        return list(noted["figures"]) if noted and noted["key"] == self._key(part) else []

    def due(self, parts: Iterable[Part]) -> list[Part]:
        return [one for one in parts if one.valid_result and self._held(one).key != self._key(one)]

    def withdraw_outdated(self, parts: Iterable[Part]) -> None:
        for part in parts:
            if (held := self._held(part)).has_page and held.key != self._key(part):
                self._written[part.name] = _Written("", has_page=False)
                with contextlib.suppress(OSError):
                    if _is_report(path := self.folder.report(part)):
                        path.unlink()

    def write(self, part: Part) -> None:
        """One that fails is warned of, and is tried again by the next run."""
        assert part.result is not None
        self.withdraw_outdated([part])
        key, figures, has_page = self._key(part), list[Any](), False
        try:
            figures, has_page = self._write(part, part.result)
            noted = {"key": key, "has_page": has_page, "figures": figures}
            self.folder.note(part.name, "report", noted)
        except Exception as error:  # One bad volume must not stop the batch.
            warn(f"Can't write the report of {part.name}. {cause_of(error)}")
        finally:
            self._written[part.name] = _Written(key, has_page)

    def _write(self, part: Part, result: PartResult) -> tuple[list[Any], bool]:
        store, path = str(self.folder.volume(part)), self.folder.report(part)
        if (path.exists() or path.is_symlink()) and not _is_report(path):
            raise InputError(f"{path} is not distct's, so it is never replaced.")
        volume, record = open_volume(store), InspectionRecord.kept_in(store)
        if self.criteria and not (record and result.was_made_for(self.criteria, record.acceptance)):
            return [], False  # It is not among the inputs, and was inspected for other rules.
        if record and not self.criteria.rules:
            record = self._under_limit(record, result, store)
        findings = Findings(volume.attrs, kept_flaws(store), record)
        report, page = volume_page(volume, part.name, findings, self.fields)
        write_whole(path, [page])
        largest = asdict(result.largest) if result.largest else None
        figures = [report.figures.thumbnail(largest)]
        if largest:
            figures.append(replace(report.figures.close_up(largest, ()), caption="Close up"))
        return list(map(asdict, figures)), True

    def _under_limit(
        self, record: InspectionRecord, result: PartResult, store: str
    ) -> InspectionRecord:
        """The store learns of a new --max-flaw too, unless its inspection had rules of its own."""
        is_own = record.acceptance == self.criteria.inspection
        if not (is_own or self.criteria):
            return record
        judged = record.under(result.limit(self.criteria))
        if is_own and judged is not record:
            judged.keep(store)
        return judged

    def _key(self, part: Part) -> str:
        if (result := part.valid_result) is None:
            return "withdrawn"
        return f"{result.signatures.volume} {result.inspection} {self._settings}"

    def _held(self, part: Part) -> _Written:
        if part.name not in self._written:
            noted = self.folder.noted(part.name, "report") or {"key": "", "has_page": False}
            has_page = _is_report(self.folder.report(part))
            key = noted["key"] if has_page == noted["has_page"] else ""
            self._written[part.name] = _Written(key, has_page)
        return self._written[part.name]


def _is_report(path: Path) -> bool:
    return not path.is_symlink() and path.is_file() and _MARK in read_start(path)[:512]
