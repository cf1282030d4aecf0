"""How the terminal and every page word a flaw, a list of flaws, and a rule."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from distct.checks import counted
from distct.inspection.checks import Check
from distct.inspection.verdict import beyond

Flaw = Mapping[str, Any]  # one row of a list, by the names of `find_flaws`

# A void is long if it is so many times as long as its diameter, and longer by more voxels than
# blur would add. It is like a crack if it is so many times as broad, and as long, as it is wide.
_LONG, _BLUR_VOXELS, _FLAT, _THIN = 1.8, 4, 2.5, 8
RULES = {
    "max_diameter": "Diameter of a flaw",
    "max_length": "Length of a flaw",
    "max_porosity": "Porosity",
    "min_gap": "Gap between flaws",
    "min_wall": "Wall thickness",
    "tolerance": "Deviation from the reference",
}


def unit_of(attrs: Mapping[str, Any]) -> str:
    return "mm" if attrs["length_unit"] == "mm" else "px"


def listed(flaws: xr.Dataset, most: int) -> list[dict[str, Any]]:
    """So many rows: first those that break a rule, then the largest. A NaN becomes None."""
    is_sound = flaws["broken"].values == "" if "broken" in flaws else np.ones(flaws.sizes["flaw"])
    table = flaws.isel(flaw=np.argsort(is_sound, stable=True)[:most]).to_dataframe().reset_index()
    rows: list[dict[str, Any]] = json.loads(table.to_json(orient="records", double_precision=15))
    return rows


def reach_of(flaw: Flaw) -> float:
    """Its greatest extent. The lists of earlier releases have only its diameter."""
    return float(flaw.get("length") or flaw["diameter"])


def _is_long(flaw: Flaw, voxel: float) -> bool:
    return reach_of(flaw) > max(_LONG * flaw["diameter"], flaw["diameter"] + _BLUR_VOXELS * voxel)


def kind_in_words(flaw: Flaw, voxel: float) -> str:
    """Such as "pore", "open crack-like void" or "inclusion"."""
    kind = flaw["kind"]
    if kind == "void" and _is_long(flaw, voxel):
        breadth = flaw["diameter"] ** 3 / (flaw["length"] * flaw["width"])
        is_crack = min(breadth / _FLAT, flaw["length"] / _THIN) > flaw["width"]
        kind = "crack-like void" if is_crack else "long void"
    elif kind == "void" and flaw.get("length"):
        kind = "pore"
    return f"open {kind}" if flaw.get("is_open") else str(kind)


def size_in_words(flaw: Flaw, voxel: float, unit: str, checks: Sequence[Check] = ()) -> str:
    """A long flaw holds little volume, so its diameter alone would make light of it."""
    across = f"{measure_in_words(flaw['diameter'], 'max_diameter', checks)} {unit}"
    if not _is_long(flaw, voxel):
        return f"{across} across"
    length = measure_in_words(flaw["length"], "max_length", checks)
    return f"{length} {unit} long, {flaw['width']:.2g} wide (as a ball: {across})"


def measure_in_words(value: float | None, rule: str, checks: Iterable[Check]) -> str:
    """With as many digits as show on which side of that rule's limits it lies."""
    if value is None or math.isnan(value):
        return ""
    scale = 100 if rule == "max_porosity" else 1
    return beyond(scale * value, *(scale * one.limit for one in checks if one.rule == rule))


def list_in_words(flaws: xr.Dataset, checks: Sequence[Check] = ()) -> str:
    """What it holds, and what it leaves out."""
    attrs, count, voids = flaws.attrs, flaws.sizes["flaw"], int((flaws["kind"] == "void").sum())
    least = f" of {attrs['min_diameter']:g} {unit_of(attrs)} or more" * bool(attrs["min_diameter"])
    found = f"{counted(voids, 'void')} and {counted(count - voids, 'inclusion')}{least}."
    if not count:
        found = f"No flaw{least} was found."
    if least and "left_out" not in attrs:
        return f"{found} Smaller ones were left out, and so the porosity is not known."
    porosity = measure_in_words(
        attrs.get("whole_porosity", attrs["porosity"]), "max_porosity", checks
    )
    if left_out := attrs.get("left_out"):
        found += f" The list leaves out {counted(left_out, 'smaller flaw')}."
    return f"{found} The porosity{' of them all' * bool(left_out)} is {porosity} %."


def limits_in_words(flaws: Mapping[str, Any], smallest_flaw: float) -> str:
    """What a list with those attributes takes for a flaw, and what it may miss."""
    basis = "A flaw is what stands out of the noise, inside the part or at its surface."
    if flaws.get("threshold") != "noise":
        basis = f"Only closed flaws that differ by {100 * flaws['contrast']:.3g} % or more count."
    if reference := flaws.get("reference"):
        basis += f" What the reference has, which is {reference}, is no flaw."
    return f"{basis} A pore under {smallest_flaw:.3g} {unit_of(flaws)} across may be missed."
