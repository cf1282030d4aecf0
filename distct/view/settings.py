"""A volume's settings as a table for people: rounded, and in the pixels of the scan's own files."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from distct.checks import counted
from distct.constants import MOST_NAMED
from distct.geometry import Sampling
from distct.geometry.registry import trajectory_from_dict
from distct.geometry.wording import scale_in_words
from distct.inspection.verdict import smallest_flaw_in_words
from distct.version import __version__
from distct.view.flaw_wording import unit_of

_SAID_ELSEWHERE = {"ome", "diagnostics", "notes", "warnings", "choice", "findings.center"}
_SAID_ELSEWHERE |= {"geometry.columns", "geometry.rows"}  # The selection gives both.
_RENAMED = {"geometry.center": "center", "geometry.center_row": "geometry.midplane_row"}


def scan_in_words(volume: xr.Dataset) -> dict[str, str]:
    """The few settings that a customer asks for."""
    attrs, unit = volume.attrs, unit_of(volume.attrs)
    sides = " x ".join(f"{side:.4g}" for side in attrs["voxel_size"][::-1])
    size = f"{' x '.join(map(str, volume['mu'].shape[::-1]))} voxels of {sides} {unit}."
    said = {"Input": str(attrs.get("input", "")), "Scanner": "", "Volume": size}
    if "geometry" in attrs:
        geometry, whole = trajectory_from_dict(attrs["geometry"]), _geometry_in_file(attrs)
        lengths = (
            name for name in ("source_to_axis", "source_to_detector", "pitch") if name in whole
        )
        distances = ", ".join(f"{n.replace('_', ' ')} {_rounded(whole[n])} {unit}" for n in lengths)
        scanner = [geometry.in_words(), f"{counted(geometry.views, 'view')} used", distances]
        said["Scanner"] = "; ".join(filter(None, scanner)) + "."
        scale = attrs["voxel_size"][-1], attrs["grid"]["size"], attrs["length_unit"]
        said["Volume"] += f" {scale_in_words(geometry, *scale)}"
    said["Resolution"] = smallest_flaw_in_words(attrs)
    if method := attrs.get("choice", {}).get("method") or attrs.get("method", {}).get("name"):
        said["Reconstructed"] = f"By {method}, in distct {attrs['distct_version']}."
    said["Reported"] = f"By distct {__version__}."
    return {name: text for name, text in said.items() if text}


def settings_table(attrs: Mapping[str, Any]) -> list[dict[str, str]]:
    """A row for each setting, with the centre first. It is the one that `--center` would take."""
    geometry = _geometry_in_file(attrs) if "geometry" in attrs else None
    flat = _flattened({**attrs, "geometry": geometry}, "")
    rows = [{"setting": _RENAMED.get(name, name), "value": _rounded(value)} for name, value in flat]
    return sorted(rows, key=lambda row: row["setting"] != "center")


def _geometry_in_file(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """A volume keeps the geometry that was left by selecting and binning. This undoes both."""
    geometry = trajectory_from_dict(attrs["geometry"])
    geometry = geometry.with_columns(_inverse_sampling(attrs["selection"]["columns"]))
    if geometry.row_count:
        geometry = geometry.with_rows(_inverse_sampling(attrs["selection"]["rows"]))
    described = geometry.to_dict()
    return described | ({"center": round(described["center"], 2)} if "center" in described else {})


def _inverse_sampling(selection: str) -> Sampling:
    """The file's pixels, counted in those of a selection such as "32 from 0.5 to 62.5"."""
    count, first, last = map(float, re.findall(r"[\d.]+", selection)[:3])
    step = (last - first) / (count - 1) if count > 1 else 1
    return Sampling(-first / step, 1 / step, math.ceil(last + step / 2))


def _flattened(attrs: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in attrs.items():
        if prefix + name in _SAID_ELSEWHERE or value is None or value == []:
            continue
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _rounded(value: Any) -> str:
    if isinstance(value, float):  # Four digits, but a centre or a distance keeps two decimals.
        return f"{round(value, 2):.10g}" if abs(value) >= 100 else f"{value:.4g}"
    if not isinstance(value, list | tuple) or not value:
        return str(value).lower() if isinstance(value, bool) else str(value)
    if isinstance(value[0], list | tuple) and len(value) > MOST_NAMED:
        return f"{len(value)} entries"
    texts = [f"({_rounded(v)})" if isinstance(v, list | tuple) else _rounded(v) for v in value]
    if len(texts) > MOST_NAMED:
        return f"{texts[0]} … {texts[-1]} ({len(texts)} values)"
    return ", ".join(texts)
