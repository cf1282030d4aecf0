"""The report of a volume."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from distct.arithmetic import ceil_div
from distct.checks import counted
from distct.diagnostics import Diagnostic
from distct.errors import InputError
from distct.inspection.checks import Check
from distct.inspection.record import InspectionRecord, now_in_words
from distct.inspection.search.sample import SAMPLED_SIDE
from distct.inspection.verdict import Verdict, diagnostics_of
from distct.io.volumes.opening import location_of
from distct.view.findings import Findings, PartVerdict, searched
from distct.view.flaw_wording import (
    Flaw,
    kind_in_words,
    list_in_words,
    listed,
    measure_in_words,
    unit_of,
)
from distct.view.rule_table import Row, part_rows, rule_rows
from distct.view.sections import Cell, Picture, Report, Section, chart, picture_of
from distct.view.settings import scan_in_words, settings_table
from distct.view.slices import SliceFigure, SliceFigures
from distct.view.surface_pictures import deviation_picture, wall_picture

_MOST_ROWS, _MOST_CLOSE_UPS = 200, 8
_HOW_TO_JUDGE = "For a verdict, give --rules, --reference or --max-flaw."


@dataclass(frozen=True)
class FlawSummary:
    """What a report says of the flaws."""

    summary: str
    basis: str = ""
    close_ups: Sequence[SliceFigure] = ()
    rows: Sequence[Row] = ()


@dataclass(frozen=True)
class VolumeReport(Report):
    """What comes before the sections, which are its appendix.

    Attributes:
        fields: The part's name, the dates, and what the user adds.
        limits: What was not examined, and what the volume could not show.
        scan: Its main settings.
        greys: The labels of the grey bar, from black to white.
    """

    fields: Sequence[tuple[str, str]]
    part: PartVerdict
    rules: Sequence[Row]
    parts: Sequence[Row]
    limits: Sequence[str]
    verdict: Verdict
    held_out: str
    scan: Mapping[str, str]
    flaws: FlawSummary
    shape: Sequence[Picture]
    figures: SliceFigures
    slices: Sequence[SliceFigure]
    greys: Sequence[str]


def volume_report(
    volume: xr.Dataset, findings: Findings, fields: Mapping[str, str]
) -> VolumeReport:
    """Of an opened volume. If no list of flaws is among the findings, it is searched."""
    attrs, unit, extracts = volume.attrs, volume["mu"].attrs["units"], _extracts(volume)
    low, high = np.quantile(extracts["sample"], [0.001, 0.999])
    figures, failure = SliceFigures(volume, low, high), []
    if findings.flaws is None:
        try:
            findings = replace(findings, latest=searched(volume))
        except InputError as error:  # The rest of the page may show why.
            failure = [Diagnostic("search_failed", "untrusted", str(error))]
    (verdict, part), record = findings.verdicts(failure), findings.record
    known = {"Reference": record.flaws.attrs.get("reference")} if record else {}
    known |= {"Inspected": record and part.decision and record.date, "Written": now_in_words()}
    middles = (name for name in map(str, extracts) if name.startswith("at_"))
    return VolumeReport(
        sections=list(_appendix(volume, extracts, verdict)),
        metrics=_slice_metrics(volume, extracts),
        fields=[*fields.items(), *((name, text) for name, text in known.items() if text)],
        part=part if part.decision else replace(part, reasons=[_HOW_TO_JUDGE]),
        rules=list(rule_rows(record, verdict)) if record else (),
        parts=part_rows(record, unit_of(attrs)) if record else (),
        limits=list(dict.fromkeys(_limits(findings))),
        verdict=verdict,
        held_out=_held_out_sentence(attrs),
        scan=scan_in_words(volume),
        flaws=_flaw_summary(findings, figures),
        shape=list(_shape_pictures(record, unit_of(attrs))) if record else (),
        figures=figures,
        slices=[figures.middle(extracts[name], name[-1]) for name in middles],
        greys=[f"{low:.3g}", f"{(low + high) / 2:.3g}", f"{high:.3g} {unit}"],
    )


def _extracts(volume: xr.Dataset) -> xr.Dataset:
    """All that takes a pass over the store. A batch's workers are too busy to make it."""
    mu = volume["mu"]
    step, normals = ceil_div(mu.sizes["x"], SAMPLED_SIDE), "zyx" if len(mu) > 1 else "z"
    extracts = xr.Dataset(
        {f"at_{axis}": mu.isel({axis: mu.sizes[axis] // 2}, drop=True) for axis in normals}
        | {"sample": mu[:, ::step, ::step].rename(y="some_y", x="some_x")}
        | {"mean": mu.mean(("y", "x")), "maximum": mu.max(("y", "x"), skipna=False)}
    ).load(scheduler="threads")
    if lost := int(extracts["maximum"].isnull().sum()):
        remedy = "Export it" if "foreign_format" in volume.attrs else "Run the command that made it"
        raise InputError(
            f"The store {location_of(volume)} is damaged: values are missing in "
            f"{counted(lost, 'slice')}. {remedy} again."
        )
    return extracts


def _limits(findings: Findings) -> Iterator[str]:
    if findings.flaws is not None:
        yield findings.limits_of(findings.flaws)
    if findings.record is None:
        yield "The shape and the walls were not examined."
    else:
        yield from findings.record.ruling.omissions
    yield from (one.message for one in diagnostics_of(findings.attrs) if one.severity == "cropped")


def _held_out_sentence(attrs: Mapping[str, Any]) -> str:
    error = attrs.get("choice", {}).get("held_out_error")
    if "foreign_format" in attrs:
        return ""
    if error is None:
        return "There is no held-out error, since this reconstruction held no views out."
    return f"The held-out error is {100 * error:.2f} %. Sound scans give 1 to 5 %."


def _flaw_summary(findings: Findings, figures: SliceFigures) -> FlawSummary:
    if (flaws := findings.flaws) is None:
        return FlawSummary("The volume could not be searched.")
    shown, checks, notes = listed(flaws, _MOST_ROWS), findings.checks, [findings.limits_of(flaws)]
    if any(one.get("broken") for one in shown):
        notes.append("Those that break a rule come first.")
    if flaws.sizes["flaw"] > len(shown):
        notes.append(f"The table has {len(shown)} of them, and distct flaws writes them all.")
    if findings.has_other_list:
        notes.append("This is the verdict's own list. The store keeps another, with other limits.")
    close_ups = [figures.close_up(one, checks) for one in shown[:_MOST_CLOSE_UPS]]
    rows = [_flaw_row(one, findings.voxel, figures.unit, checks) for one in shown]
    return FlawSummary(list_in_words(flaws, checks), " ".join(notes), close_ups, rows)


def _flaw_row(flaw: Flaw, voxel: float, unit: str, checks: Sequence[Check]) -> Row:
    row: Row = {"No.": flaw["flaw"], "Kind": kind_in_words(flaw, voxel)}
    for name in ("diameter", "length", "width", "depth"):
        text = measure_in_words(flaw[name], f"max_{name}", checks)
        row[f"{name.title()} ({unit})"] = Cell(text, flaw[name])
    decimals = max(math.ceil(1 - math.log10(voxel)), 0)  # A tenth of a voxel, or better.
    for axis in "xyz":
        row[f"{axis} ({unit})"] = Cell(f"{flaw[axis]:z.{decimals}f}", flaw[axis])
    row["Voxel in an export"] = Cell(
        "{x_index}, {export_row}, {export_slice}".format_map(flaw), flaw["export_slice"]
    )
    if checks:
        row["Breaks"] = Cell(flaw["broken"], mark="fail" * bool(flaw["broken"]))
    return row


def _shape_pictures(record: InspectionRecord, unit: str) -> Iterator[Picture]:
    if record.maps is None:
        return
    limits = {one.rule: one.limit for one in reversed(record.checks)}  # The whole part's stays.
    if len((deviations := record.maps.deviations).points):
        largest = measure_in_words(abs(deviations.values).max(), "tolerance", record.checks)
        caption = f"The largest deviation behind each point. It reaches {largest} mm."
        yield picture_of(deviation_picture(deviations, limits["tolerance"]), caption)
    if len((walls := record.maps.walls).points):
        least = measure_in_words(walls.values.min(), "min_wall", record.checks)
        caption = (
            f"The thinnest wall behind each point. The thinnest of all is {least} {unit}. Where "
            "no two faces lie opposite there is no colour, and thick walls have fewer points."
        )
        yield picture_of(wall_picture(walls, limits.get("min_wall"), unit), caption)


def _appendix(volume: xr.Dataset, extracts: xr.Dataset, verdict: Verdict) -> Iterator[Section]:
    attrs = volume.attrs
    said = [*attrs.get("notes", ()), attrs.get("choice", {}).get("reason")]
    notes = [{"Note": note} for note in dict.fromkeys(said) if note and note not in verdict.remarks]
    yield Section("What was found in the scan", "" if notes else "Nothing was noted.", notes)
    if "repairs" in volume:
        repairs = volume["repairs"].compute(scheduler="threads").values.sum(axis=0)
        totals = zip(volume["defect"].values, repairs, strict=True)
        yield Section("Repairs", rows=[{"Defect": k, "Readings": count} for k, count in totals])
    counts, edges = np.histogram(extracts["sample"].astype(float), 200)
    curve = {"voxels": ((edges[1:] + edges[:-1]) / 2, counts)}
    label = f"mu ({volume['mu'].attrs['units']})"
    histogram = chart("Of a regular sample of the voxels", curve, label, "voxels", log=True)
    yield Section("Histogram", pictures=[histogram])
    in_file = "The centre and the rest of the geometry are in the file's own pixels, unbinned."
    yield Section("All settings", in_file if "geometry" in attrs else "", settings_table(attrs))


def _slice_metrics(volume: xr.Dataset, extracts: xr.Dataset) -> list[Row]:
    columns = {"z": volume["z"].values} | {k: extracts[k].values for k in ("mean", "maximum")}
    if "residual" in volume:
        history = volume[["iterations_run", "residual"]].compute(scheduler="threads")
        columns["iterations_run"] = history["iterations_run"].values
        columns["residual"] = history["residual"].sel(iteration=history["iterations_run"]).values
    slices = range(volume.sizes["z"])
    return [{"slice": k} | {name: v[k] for name, v in columns.items()} for k in slices]
