"""The report of a study."""

import json
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import xarray as xr

from distct.constants import FIGURE_SIDE, MOST_LISTED
from distct.io.store.study import METRICS
from distct.view.png import grey_png_url
from distct.view.sections import Curves, Picture, Report, Section, chart

_MOST_IMAGES = 120


def study_report(study: xr.Dataset) -> Report:
    """A table of all configurations, then the curves and the images of each input."""
    settings = [json.loads(key) for key in study.attrs["configurations"]]
    measured = [*(["other_flaws"] if "found_share" in study else []), *METRICS, "error"]
    numbers = study[measured].load()
    names = ["input", "method", "views", *_varying(settings)]
    rows = [
        {"config": index}
        | {name: one.get(name) for name in names}
        | _found_shares(study, index)
        | {name: numbers[name].values[index] for name in measured}
        for index, one in enumerate(settings)
    ]
    done = np.flatnonzero(numbers["seconds"].notnull())
    summary = (
        f"{len(done)} of {len(rows)} configurations are done. Click a heading to sort. A phantom "
        "is compared with its truth, and a real scan with the image from all its views."
    )
    sections = [Section("Configurations", summary, rows)]
    for name in study["subject"].values:
        if own := [int(index) for index in done if settings[index]["input"] == name]:
            sections += _sections_of(
                study, name, {index: settings[index] for index in own}, numbers
            )
    every_name = dict.fromkeys(name for one in settings for name in one)
    full = [row | {k: settings[n].get(k) for k in every_name} for n, row in enumerate(rows)]
    return Report(sections, full)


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
        caption = f"{index}: {labels[index]} ({numbers['psnr'].values[index]:.1f} dB)"
        pictures.append(Picture(caption, [grey_png_url(image, low, high, FIGURE_SIDE), difference]))
    text = (
        f"The middle slice of {len(shown)} of {len(settings)} configurations, from {low:.3g} "
        f"(black) to {high:.3g} (white). Beside each is its difference from the reference, within "
        f"±{reach:.3g}."
    )
    yield Section(f"{name}: images", text, pictures=pictures)


def _charts_by_views(settings: dict[int, dict[str, Any]], numbers: xr.Dataset) -> Iterator[Picture]:
    families: dict[str, list[int]] = {}
    labels = _configuration_labels(settings, without="views")
    for index in sorted(settings, key=lambda k: settings[k]["views"]):
        families.setdefault(labels[index], []).append(index)
    for metric in ("psnr", "unseen_error") if len(families) < len(settings) else ():
        curves = {
            label: (np.array([settings[k]["views"] for k in own]), numbers[metric].values[own])
            for label, own in list(families.items())[:MOST_LISTED]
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
