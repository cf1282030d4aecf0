"""The report of a volume."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from distct.arithmetic import ceil_div
from distct.geometry.registry import trajectory_from_dict
from distct.geometry.wording import scale_in_words
from distct.view.parts import Picture, Report, Section, chart
from distct.view.shades import grey

_HISTOGRAM_SIDE = 128  # samples along each axis of a slice


def volume_report(volume: xr.Dataset) -> Report:
    """The three middle slices, the findings, a histogram, the repairs and the settings."""
    mu, unit = volume["mu"], volume["mu"].attrs["units"]
    step = ceil_div(mu.sizes["x"], _HISTOGRAM_SIDE)
    # One pass over the store serves all of these.
    views = xr.Dataset(
        {f"at_{axis}": mu.isel({axis: mu.sizes[axis] // 2}, drop=True) for axis in "zyx"}
        | {"sample": mu[:, ::step, ::step].rename(y="some_y", x="some_x")}
        | {"mean": mu.mean(("y", "x")), "maximum": mu.max(("y", "x"))}
    ).load()
    low, high = np.quantile(views["sample"], [0.001, 0.999])
    slices = [
        Picture(f"The middle slice across {axis}", [grey(views[f"at_{axis}"].values, low, high)])
        for axis in "zyx"
    ]
    counts, edges = np.histogram(views["sample"], 200)
    curve = {"voxels": ((edges[1:] + edges[:-1]) / 2, counts)}
    histogram = chart("Of a regular sample of the voxels", curve, f"mu ({unit})", "voxels", True)
    shape = " x ".join(map(str, mu.shape))
    summary = f"{shape} voxels, shown from {low:.3g} to {high:.3g} {unit}."
    sections = [
        Section("Slices", summary, pictures=slices),
        _findings(volume),
        Section("Histogram", pictures=[histogram]),
        _repairs(volume),
        Section("Settings", rows=list(_settings(volume.attrs))),
    ]
    columns = {"z": volume["z"].values} | {k: views[k].values for k in ("mean", "maximum")}
    if "residual" in volume:
        iterations = volume["iterations_run"].load()
        columns["iterations_run"] = iterations.values
        columns["residual"] = volume["residual"].load().sel(iteration=iterations).values
    rows = [{"slice": k} | {name: v[k] for name, v in columns.items()} for k in range(len(mu))]
    return Report(sections, rows)


def _findings(volume: xr.Dataset) -> Section:
    attrs, grid = volume.attrs, volume.attrs["grid"]
    geometry, unit = trajectory_from_dict(attrs["geometry"]), volume["x"].attrs["units"]
    scale = scale_in_words(geometry, grid["pixel_size"], grid["size"], unit)
    warnings = attrs.get("warnings", [])
    notes = [note for note in attrs.get("notes", ()) if note not in warnings]
    rows = [{"kind": "warning", "finding": warning} for warning in warnings]
    return Section("Findings", scale, rows=rows + [{"kind": "note", "finding": n} for n in notes])


def _repairs(volume: xr.Dataset) -> Section:
    if "repairs" not in volume:
        return Section("Repairs", "The scan was not read from a file, so nothing was repaired.")
    totals = zip(volume["defect"].values, volume["repairs"].values.sum(axis=0), strict=True)
    return Section("Repairs", rows=[{"defect": k, "readings": count} for k, count in totals])


def _settings(attrs: Mapping[str, Any], prefix: str = "") -> Iterator[dict[str, Any]]:
    for name, value in attrs.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{name}.") if name != "ome" else ()
        elif name in ("notes", "warnings"):
            continue
        elif isinstance(value, list) and len(value) > 8:
            ends = f"{value[0]} … {value[-1]} ({len(value)} values)"
            yield {"setting": prefix + name, "value": ends}
        else:
            shown = ", ".join(map(str, value)) if isinstance(value, list) else value
            yield {"setting": prefix + name, "value": shown}
