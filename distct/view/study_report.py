"""The report of a study."""

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from distct.checks import counted, format_duration
from distct.constants import FIGURE_SIDE, MOST_LISTED
from distct.io.store.study import IMAGE_METRICS, METRICS
from distct.view.png import grey_png_url
from distct.view.sections import Cell, Curves, Picture, Report, Section, chart

_MOST_IMAGES = 120
_ROUNDING_ONLY = 1e-4  # An image that is nearer to its reference than this share is that reference.
_SURELY_FOUND = 0.9
_MEANINGS = {
    "found_share": "The share of the planted voids of that diameter, in mm, that are listed.",
    "other_flaws": "How many listed flaws were not planted.",
    "rmse, distance": "The difference from the reference: its root mean square, and as a share of "
    "the reference. Less is better.",
    "psnr, ssim, correlation": "The likeness to the reference. More is better. An image that is "
    "itself the reference has none of these five measures.",
    "residual": "How far the image misses the views that it was made from, as a share of them.",
    "unseen_error": "The same in views that it was not given. It needs no reference, so it is the "
    "fairest measure for a real scan. Less is better, and it is empty where all views were used.",
}


def study_report(study: xr.Dataset, fields: Mapping[str, str]) -> Report:
    """A table of all configurations, then the curves and the images of each input."""
    settings = [json.loads(key) for key in study.attrs["configurations"]]
    measured = [*(["other_flaws"] if "found_share" in study else []), *METRICS, "error"]
    stored, names = study[measured].load(), ["input", "method", "views", *_varying(settings)]
    is_other = ~(stored["distance"] < _ROUNDING_ONLY)
    numbers = stored.assign({name: stored[name].where(is_other) for name in IMAGE_METRICS})

    def row(index: int, values: xr.Dataset) -> dict[str, Any]:
        own = {name: settings[index].get(name) for name in names} | _found_shares(study, index)
        return {"config": index} | own | {name: values[name].values[index] for name in measured}

    done = np.flatnonzero(numbers["seconds"].notnull())
    summary = (
        f"{len(done)} of {len(settings)} configurations are done. Click a heading to sort. A "
        "phantom's reference is its truth, and a real scan's is the image from all its views."
    )
    if "found_share" not in study:
        summary += " To learn how small a flaw each finds, add [voids] to the study's file."
    rows = [_with_time(row(index, numbers)) for index in range(len(settings))]
    meanings = {name: text for name, text in _MEANINGS.items() if name.split(",")[0] in study}
    sections = [Section("About", terms=fields)] if fields else []
    sections.append(Section("Configurations", summary, rows, terms=meanings))
    for name in study["subject"].values:
        if own := [int(index) for index in done if settings[index]["input"] == name]:
            sections += _sections_of(
                study, name, {index: settings[index] for index in own}, numbers
            )
    every_name = dict.fromkeys(name for one in settings for name in one)
    full = [row(n, stored) | {k: one.get(k) for k in every_name} for n, one in enumerate(settings)]
    return Report(sections, full)


def _with_time(row: dict[str, Any]) -> dict[str, Any]:
    seconds = row["seconds"]
    time = None if np.isnan(seconds) else Cell(format_duration(seconds), seconds)
    return dict(("time", time) if name == "seconds" else (name, one) for name, one in row.items())


def _found_shares(study: xr.Dataset, index: int) -> dict[str, float]:
    if "found_share" not in study:
        return {}
    pairs = zip(study["diameter"].values, study["found_share"].load().values[index], strict=True)
    return {f"found_share {diameter:g}": share for diameter, share in pairs}


def _planted_voids_section(study: xr.Dataset, name: str, labels: dict[int, str]) -> Section:
    diameters, shares = study["diameter"].values, study["found_share"].values
    others = study["other_flaws"].values
    curves = [
        (f"{label}: {others[index]:,.0f} others", (diameters, 100 * shares[index]))
        for index, label in labels.items()
    ]
    text = (
        f"{study.attrs['voids']['count']} voids of each diameter were planted in the views. The "
        "legend counts the other flaws that each image lists. Where those are many, noise finds "
        "the voids by chance. This is a model-assisted estimate, and no certification."
    )
    caption, axes = "The share that is listed as flaws", ("diameter (mm)", "found (%)")
    starts = range(0, len(curves), MOST_LISTED)
    charts = [chart(caption, dict(curves[first:][:MOST_LISTED]), *axes) for first in starts]
    return Section(f"{name}: planted voids", text, pictures=charts)


def _smallest_flaw_section(
    study: xr.Dataset, name: str, settings: dict[int, dict[str, Any]]
) -> Section:
    diameters, others = study["diameter"].values, study["other_flaws"].values
    # A size counts if every larger one does too, and if noise lists fewer flaws than were planted.
    is_found = np.logical_and.accumulate(study["found_share"].values[:, ::-1] >= _SURELY_FOUND, 1)
    is_found &= others[:, None] <= study.sizes["void"]
    smallest = np.where(is_found[:, 0], diameters[::-1][is_found.sum(axis=1) - 1], np.nan)
    curves, said = {}, {}
    for label, own in _families_by_views(settings).items():
        curves[label] = views, sizes = np.array([settings[k]["views"] for k in own]), smallest[own]
        said[label] = "It surely finds none of these sizes."
        if np.isfinite(sizes).any():
            best = np.nanargmin(sizes)
            among = counted(int(others[own[best]]), "other flaw")
            said[label] = (
                f"It finds voids of {sizes[best]:g} mm from {views[best]} views, among {among}."
            )
            said[label] += " No smaller ones were planted." * bool(sizes[best] == diameters[0])
            if best:
                fewest = "none of these sizes" if np.isnan(sizes[0]) else f"{sizes[0]:g} mm"
                said[label] += f" From {views[0]} views: {fewest}."
    text = (
        "The smallest planted size of which at least 9 in 10 voids are listed, as are all larger "
        "ones. An image that lists more other flaws than were planted counts as finding none."
    )
    picture = chart("The smallest flaw found against views", curves, "views", "diameter (mm)")
    return Section(f"{name}: the smallest flaw", text, pictures=[picture], terms=said)


def _varying(settings: Collection[dict[str, Any]]) -> list[str]:
    """The settings that tell apart configurations of one method."""
    seen: dict[tuple[str, str], set[Any]] = {}
    for one in settings:
        for name, value in one.items():
            seen.setdefault((one["method"], name), set()).add(value)
    return list(dict.fromkeys(name for (_, name), values in seen.items() if len(values) > 1))


def _configuration_labels(settings: dict[int, dict[str, Any]], without: str = "") -> dict[int, str]:
    """A label for each configuration: its method, and the settings that vary but `without`."""
    methods = {one["method"] for one in settings.values()}
    varying = {m: _varying([s for s in settings.values() if s["method"] == m]) for m in methods}
    labels = {}
    for index, one in settings.items():
        details = [f"{name}={one[name]}" for name in varying[one["method"]] if name != without]
        labels[index] = " ".join([one["method"], *details])
    return labels


def _sections_of(
    study: xr.Dataset, name: str, settings: dict[int, dict[str, Any]], numbers: xr.Dataset
) -> Iterator[Section]:
    middle, labels = study.sizes["z"] // 2, _configuration_labels(settings)
    reference = study["reference"].sel(subject=name)[middle].values
    shown = list(settings)[: _MOST_IMAGES // study.sizes["subject"] + 1]
    images = dict(zip(shown, study["mu"][shown, middle].values, strict=True))
    low, high = min(np.quantile(reference, 0.01), 0), np.quantile(reference, 0.999)
    reach = (high - low) / 5

    if "found_share" in study:
        yield _smallest_flaw_section(study, name, settings)
        yield _planted_voids_section(study, name, labels)
    charts = list(_charts_by_views(settings, numbers))
    row, few = len(reference) // 2, shown[:MOST_LISTED]
    profiles = {"reference": reference[row], **{labels[k]: images[k][row] for k in few}}
    across = {label: (study["x"].values, values) for label, values in profiles.items()}
    charts.append(chart("Profile along the middle row", across, "x", "mu"))
    for metric in ("residual", "psnr", "ssim"):
        if curves := _convergence_curves(study, metric, labels):
            caption = f"{metric} by iteration"
            charts.append(chart(caption, curves, "iteration", metric, log=metric == "residual"))
    yield Section(f"{name}: curves", pictures=charts)

    pictures = [Picture("reference", [grey_png_url(reference, low, high, FIGURE_SIDE)])]
    for index, image in images.items():
        difference = grey_png_url(image - reference, -reach, reach, FIGURE_SIDE)
        psnr = numbers["psnr"].values[index]
        likeness = "the reference" if np.isnan(psnr) else f"{psnr:.1f} dB"
        caption = f"{index}: {labels[index]} ({likeness})"
        pictures.append(Picture(caption, [grey_png_url(image, low, high, FIGURE_SIDE), difference]))
    text = (
        f"The middle slice of {len(shown)} of {len(settings)} configurations, from {low:.3g} "
        f"(black) to {high:.3g} (white). Beside each is its difference from the reference, within "
        f"±{reach:.3g}."
    )
    yield Section(f"{name}: images", text, pictures=pictures)


def _families_by_views(settings: dict[int, dict[str, Any]]) -> dict[str, list[int]]:
    """By their label, the configurations that differ only in their views, from few to many."""
    families: dict[str, list[int]] = {}
    labels = _configuration_labels(settings, without="views")
    for index in sorted(settings, key=lambda k: settings[k]["views"]):
        families.setdefault(labels[index], []).append(index)
    return dict(list(families.items())[:MOST_LISTED])


def _charts_by_views(settings: dict[int, dict[str, Any]], numbers: xr.Dataset) -> Iterator[Picture]:
    families = _families_by_views(settings)
    for metric in ("psnr", "unseen_error") if max(map(len, families.values())) > 1 else ():
        curves = {
            label: (np.array([settings[k]["views"] for k in own]), numbers[metric].values[own])
            for label, own in families.items()
        }
        yield chart(f"{metric} against views", curves, "views", metric, metric != "psnr")


def _convergence_curves(study: xr.Dataset, metric: str, labels: dict[int, str]) -> Curves:
    iterations = study["iteration_history"][list(labels)].values
    values = study[f"{metric}_history"][list(labels)].values
    curves = [
        (label, (steps, history))
        for label, steps, history in zip(labels.values(), iterations, values, strict=True)
        if np.isfinite(history).any()
    ]
    return dict(curves[:MOST_LISTED])
