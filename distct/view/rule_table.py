"""The rules, and the parts of a volume, as a report's tables."""

from collections.abc import Iterator, Sequence
from typing import Any

from distct.inspection.checks import Check, sign_of
from distct.inspection.record import InspectionRecord
from distct.inspection.verdict import Verdict, place_in_words
from distct.view.flaw_wording import RULES, measure_in_words
from distct.view.sections import Cell

Row = dict[str, Any]


def rule_rows(record: InspectionRecord, verdict: Verdict) -> Iterator[Row]:
    """A rule is kept only if the volume could have shown it broken."""
    has_zones = any(check.zone for check in record.checks)
    for check in record.checks:
        unit, scale = ("%", 100) if check.rule == "max_porosity" else ("mm", 1)
        found = measure_in_words(check.found, check.rule, [check])
        side = "at most" if sign_of(check.rule) > 0 else "at least"
        row: Row = {"Rule": f"{RULES[check.rule]} ({check.rule})"}
        row |= {"Where": check.zone or "the rest of the part"} if has_zones else {}
        row["Limit"] = f"{side} {scale * check.limit:.10g} {unit}"
        row["Worst found"] = f"{found} {unit}" if found else "none"
        row |= {"In part": check.part if found else ""} if len(record.parts) > 1 else {}
        yield row | {"Result": _result(check, verdict)}


def _result(check: Check, verdict: Verdict) -> Cell:
    if check.is_broken and verdict.soundness != "untrusted":
        return Cell("broken", mark="fail")
    if check.is_sure and not check.is_broken and verdict.soundness in ("sound", "unchecked"):
        return Cell("kept")
    return Cell("in doubt", mark="unsure")


def part_rows(record: InspectionRecord, unit: str) -> Sequence[Row]:
    """None for a lone part, whose measures the rules and the flaws give."""
    return [
        {"Part": number, f"At ({unit})": place_in_words([part[axis] for axis in "xyz"])}
        | ({"Verdict": Cell(part["verdict"], mark=part["verdict"])} if part["verdict"] else {})
        | {"Flaws": part["flaws"], "Porosity (%)": 100 * part["porosity"]}
        | {f"Thinnest wall ({unit})": part["min_wall"]}
        for number, part in enumerate(record.parts if len(record.parts) > 1 else (), 1)
    ]
