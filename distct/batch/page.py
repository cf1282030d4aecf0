"""The batch's page."""

import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

import jinja2

from distct.batch.folder import PULSE, BatchFolder
from distct.batch.parts import Criteria, Part, PartResult
from distct.batch.pulse import BEAT_SECONDS, Pulse
from distct.batch.rejudging import Rejudging
from distct.batch.reports import PartReports
from distct.checks import counted
from distct.inspection.record import now_in_words
from distct.inspection.verdict import beyond, place_in_words
from distct.view.writing import LOADER

_LOADERS = jinja2.ChoiceLoader([jinja2.PackageLoader("distct.batch", ""), LOADER])
_TEMPLATES = jinja2.Environment(loader=_LOADERS, autoescape=True)


class BatchPage:
    """What the page shows beside the table's rows.

    Attributes:
        is_live: Whether a run is going on, and so an open page may expect its pulse.
    """

    def __init__(self, folder: BatchFolder, criteria: Criteria, fields: Mapping[str, str]) -> None:
        self.folder, self.criteria, self.pulse = folder, criteria, Pulse(folder)
        self.reports, self.is_live = PartReports(folder, criteria, fields), False
        self.change: Rejudging | None = None

    def pieces(
        self, parts: Sequence[Part], rows: Sequence[Mapping[str, Any]], trouble: Exception | None
    ) -> tuple[str, Iterator[str]]:
        """A token that is this writing's alone, and its HTML."""
        shown = [{**row, **self._shown(part)} for part, row in zip(parts, rows, strict=True)]
        token = uuid.uuid4().hex
        return token, _TEMPLATES.get_template("index.html").generate(
            title=self.folder.path.name,
            rows=sorted(shown, key=self._urgency),
            counts=Counter(row[name] for row in rows for name in ("state", "verdict")),
            criteria=self.criteria,
            change=self.change,
            figures_of=self.reports.figures_of,
            written=now_in_words(),
            trouble=trouble,
            token=token,
            now=time.time(),
            is_live=self.is_live,
            pulse=PULSE,
            beat_seconds=BEAT_SECONDS,
        )

    def _shown(self, part: Part) -> dict[str, Any]:
        report = self.reports.page_of(part)
        return {
            "part": part,
            "link": report and quote(report.relative_to(self.folder.path).as_posix()),
            "earlier": self.change and self.change.overturned(part, self.criteria),
            "flaw": self._flaw_lines(part.valid_result) if part.valid_result else (),
        }

    def _flaw_lines(self, result: PartResult) -> list[str]:
        if (flaw := result.largest) is None:
            return ["none found"]
        return [
            result.largest_in_words(self.criteria),
            f"At {place_in_words([flaw.x, flaw.y, flaw.z])}",
            f"{counted(result.flaws, 'flaw')} in all",
            f"Porosity {beyond(100 * result.porosity)} %",
        ]

    def _urgency(self, row: Mapping[str, Any]) -> tuple[float, ...]:
        """What needs the inspector's eye comes first, and the furthest over its limit leads."""
        fails = row["verdict"] == "fail"
        first = (
            fails,
            row["state"] == "broken",
            row["verdict"] == "unsure",
            row["state"] == "done",
        )
        excess = row["part"].result.excess_under(self.criteria) if fails else 0
        return (*(not one for one in first), -excess)
