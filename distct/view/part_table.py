"""The inspected parts as text for a terminal, and as a CSV file."""

import math

import xarray as xr

from distct.checks import counted
from distct.inspection.parts import Acceptance
from distct.inspection.verdict import place_in_words
from distct.view.writing import as_csv

_MEASURES = {"min_wall": "thinnest wall", "max_deviation": "largest deviation"}


def acceptance_in_words(acceptance: Acceptance) -> str:
    """The rules and the reference. It is empty if there are none."""
    scopes = [("The limits are", acceptance.rules.limits)]
    scopes += [
        (f"In the zone {zone.name} they are", zone.limits) for zone in acceptance.rules.zones
    ]
    sentences = [
        f"{lead} {', '.join(f'{name} = {value:.10g}' for name, value in limits.items())}."
        for lead, limits in scopes
        if limits
    ]
    reference = acceptance.reference
    return " ".join(sentences + ([f"The reference is {reference.name}."] if reference else []))


def parts_as_text(parts: xr.Dataset) -> str:
    """For each part, a line with its verdict and its measures, and one with the reason."""
    unit, lines = parts.attrs["length_unit"].replace("pixel", "pixels"), []
    for number, part in parts.to_dataframe().iterrows():
        measures = [counted(part["flaws"], "flaw"), f"porosity {100 * part['porosity']:.3g} %"]
        measures += [
            f"{words} {part[n]:.3g} {unit}" for n, words in _MEASURES.items() if part[n] >= 0
        ]
        verdict = f"{part['verdict'].upper()}. " if part["verdict"] else ""
        if math.isnan(part["x"]):
            lines.append(f"{verdict}{part['reason']}")
            continue
        lines.append(
            f"Part {number} at {place_in_words(part[list('xyz')])}: {verdict}{', '.join(measures)}."
        )
        lines += [f"  {part['reason']}"] * bool(part["reason"])
    return "\n".join(lines)


def parts_as_csv(parts: xr.Dataset) -> str:
    """The mark at its start tells a spreadsheet that the zones' names are in UTF-8."""
    return "\ufeff" + as_csv(parts.to_dataframe().reset_index().to_dict("records"))
