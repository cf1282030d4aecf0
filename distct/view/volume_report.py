"""The report of a volume."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from distct.arithmetic import ceil_div
from distct.checks import counted
from distct.diagnostics import Diagnostic, to_attrs
from distct.errors import InputError
from distct.geometry.registry import trajectory_from_dict
from distct.geometry.wording import scale_in_words
from distct.inspection.search.sample import SAMPLED_SIDE
from distct.inspection.verdict import Verdict, diagnostics_of, smallest_flaw_in_words, verdict_on
from distct.io.volumes.opening import location_of
from distct.view.findings import load_or_find_flaws
from distct.view.sections import Report, Section, chart
from distct.view.settings import settings_table
from distct.view.slices import SliceFigure, SliceFigures

_MOST_ROWS, _MOST_CLOSE_UPS = 200, 6


@dataclass(frozen=True)
class FlawSummary:
    """What a report says of the flaws."""

    summary: str
    basis: str = ""
    close_ups: Sequence[SliceFigure] = ()
    rows: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True)
class VolumeReport(Report):
    """What comes before the sections, which fold away."""

    verdict: Verdict
    held_out: str
    flaws: FlawSummary
    scale: str
    slices: Sequence[SliceFigure]
    greys: Sequence[str]  # the labels of the grey bar, from black to white


def volume_report(volume: xr.Dataset) -> VolumeReport:
    """The verdict, the flaws and the middle slices of an opened volume, then the details."""
    mu, unit, attrs = volume["mu"], volume["mu"].attrs["units"], volume.attrs
    step, normals = ceil_div(mu.sizes["x"], SAMPLED_SIDE), "zyx" if len(mu) > 1 else "z"
    # One pass over the store serves all of these.
    extracts = xr.Dataset(
        {f"at_{axis}": mu.isel({axis: mu.sizes[axis] // 2}, drop=True) for axis in normals}
        | {"sample": mu[:, ::step, ::step].rename(y="some_y", x="some_x")}
        | {"mean": mu.mean(("y", "x")), "maximum": mu.max(("y", "x"), skipna=False)}
    ).load()
    if lost := int(extracts["maximum"].isnull().sum()):
        remedy = "Export it" if "foreign_format" in attrs else "Run the command that made it"
        raise InputError(
            f"The store {location_of(volume)} is damaged: values are missing in "
            f"{counted(lost, 'slice')}. {remedy} again."
        )
    low, high = np.quantile(extracts["sample"], [0.001, 0.999])
    figures = SliceFigures(volume, low, high)
    counts, edges = np.histogram(extracts["sample"].astype(float), 200)
    curve = {"voxels": ((edges[1:] + edges[:-1]) / 2, counts)}
    histogram = chart("Of a regular sample of the voxels", curve, f"mu ({unit})", "voxels", True)
    try:
        flaws = load_or_find_flaws(volume)
        listed, of_flaws = _flaw_summary(flaws, figures, attrs), flaws.attrs
    except InputError as error:  # The rest of the page may show why.
        listed = FlawSummary("The volume could not be searched.")
        of_flaws = to_attrs([Diagnostic("search_failed", "untrusted", str(error))])
    verdict = verdict_on(diagnostics_of(attrs, of_flaws))
    said = [*attrs.get("notes", ()), attrs.get("choice", {}).get("reason")]
    notes = [{"note": note} for note in dict.fromkeys(said) if note and note not in verdict.remarks]
    in_file = "The centre and the rest of the geometry are in the file's own pixels, unbinned."
    return VolumeReport(
        sections=[
            Section("What was found in the scan", "" if notes else "Nothing was noted.", notes),
            _repairs_section(volume),
            Section("Histogram", pictures=[histogram]),
            Section("Settings", in_file if "geometry" in attrs else "", settings_table(attrs)),
        ],
        metrics=_slice_metrics(volume, extracts),
        verdict=verdict,
        held_out=_held_out_sentence(attrs),
        flaws=listed,
        scale=_scale_sentence(volume),
        slices=[figures.middle(extracts[f"at_{axis}"], axis) for axis in normals],
        greys=[f"{low:.3g}", f"{(low + high) / 2:.3g}", f"{high:.3g} {unit}"],
    )


def _held_out_sentence(attrs: Mapping[str, Any]) -> str:
    error = attrs.get("choice", {}).get("held_out_error")
    if "foreign_format" in attrs:
        return ""
    if error is None:
        return "There is no held-out error, since this reconstruction held no views out."
    return f"The held-out error is {100 * error:.2f} %. Sound scans give 1 to 5 %."


def _flaw_summary(
    flaws: xr.Dataset, figures: SliceFigures, volume: Mapping[str, Any]
) -> FlawSummary:
    count, attrs, unit = flaws.sizes["flaw"], flaws.attrs, figures.unit
    listed = [flaws.isel(flaw=k) for k in range(min(count, _MOST_ROWS))]
    summary = "No flaw was found."
    if listed:
        kinds = zip(*np.unique(flaws["kind"].values, return_counts=True), strict=True)
        summary = (
            f"Found {' and '.join(counted(n, kind) for kind, n in reversed(list(kinds)))}. The "
            f"largest is {float(listed[0]['diameter']):.3g} {unit} across, and the porosity is "
            f"{100 * attrs['porosity']:.3g} %."
        )
    smallest = attrs["min_diameter"]
    least = f", and is at least {smallest:g} {unit} across" if smallest else ""
    basis = "A flaw is what stands out of the noise, inside the part or at its surface"
    if attrs.get("threshold") != "noise":
        basis = f"A flaw differs from the material by {100 * attrs['contrast']:.3g} % or more"
    basis += f"{least}. Fainter ones, and those of a voxel or two, may be missed."
    if reference := attrs.get("reference"):
        basis += f" What the reference has, which is {reference}, is no flaw."
    basis = f"{basis} {smallest_flaw_in_words(volume)}".strip()
    if count > len(listed):
        basis += f" The table has the largest {len(listed)}, and distct flaws writes them all."
    units = dict.fromkeys(("diameter", "length", "width", "depth", "x", "y", "z"), f" ({unit})")
    units |= {"volume": f" ({unit}³)", "sphericity": ""}
    units |= dict.fromkeys(("x_index", "export_row", "export_slice"), "")
    rows = [
        {"flaw": k, "kind": "open " * bool(one["is_open"]) + one["kind"].item()}
        | {n + u: one[n].item() for n, u in units.items()}
        for k, one in enumerate(listed, 1)
    ]
    close_ups = [figures.close_up(one, k) for k, one in enumerate(listed[:_MOST_CLOSE_UPS], 1)]
    return FlawSummary(summary, basis, close_ups, rows)


def _scale_sentence(volume: xr.Dataset) -> str:
    attrs, unit = volume.attrs, volume["x"].attrs["units"]
    scale = f"They are {' x '.join(f'{side:.4g}' for side in attrs['voxel_size'][::-1])} {unit}."
    if "geometry" in attrs:
        geometry, size = trajectory_from_dict(attrs["geometry"]), attrs["grid"]["size"]
        scale = scale_in_words(geometry, attrs["voxel_size"][-1], size, unit)
    return f"The volume has {' x '.join(map(str, volume['mu'].shape[::-1]))} voxels. {scale}"


def _repairs_section(volume: xr.Dataset) -> Section:
    if "repairs" not in volume:
        return Section("Repairs", "This volume keeps no count of repaired readings.")
    totals = zip(volume["defect"].values, volume["repairs"].values.sum(axis=0), strict=True)
    return Section("Repairs", rows=[{"defect": k, "readings": count} for k, count in totals])


def _slice_metrics(volume: xr.Dataset, extracts: xr.Dataset) -> list[dict[str, Any]]:
    columns = {"z": volume["z"].values} | {k: extracts[k].values for k in ("mean", "maximum")}
    if "residual" in volume:
        iterations = volume["iterations_run"].load()
        columns["iterations_run"] = iterations.values
        columns["residual"] = volume["residual"].load().sel(iteration=iterations).values
    slices = range(volume.sizes["z"])
    return [{"slice": k} | {name: v[k] for name, v in columns.items()} for k in slices]
