"""scan.toml: the user's own description of arrays and images that have no header."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError, warn
from distct.geometry import Floats
from distct.geometry.registry import TRAJECTORIES
from distct.io.formats import files, text, tiff
from distct.io.formats.angles import angles_from
from distct.io.formats.arrays import open_frames
from distct.io.formats.frames import AXES, Frames, PickedFrames
from distct.io.formats.per_view import numbers_from
from distct.io.formats.raw import RawScan, Values

NAME = "scan.toml"

_REFERENCES = ("flats", "darks")
_KEYS = ("data", "variable", "axes", "values", *_REFERENCES, "geometry", "preprocess")


def recognises(path: Path) -> bool:
    """Whether it is named scan.toml, sets `data`, or is any TOML file other than a study."""
    start = text.start_of(path)
    has_data = re.search(r"^\s*data\s*=", start, re.IGNORECASE | re.MULTILINE)
    return (
        path.name.lower() == NAME
        or ("\0" not in start and bool(has_data))
        or (path.suffix.lower() == ".toml" and "[[" not in start)
    )


def read(path: Path) -> RawScan:
    """The scan that the file describes. docs/formats.md lists its keys."""
    table = text.with_known_keys(text.read_toml(path), _KEYS, str(path))
    _require(table, ("data", "geometry"), str(path))
    folder, axes = path.parent, _axes(table.get("axes"))
    geometry = table["geometry"]
    angles_listed = isinstance(geometry, dict) and not isinstance(geometry.get("angles_deg"), dict)

    given = {key: table[key] for key in _REFERENCES if key in table}
    in_files = {k: _located(folder, k, v) for k, v in given.items() if not _is_indices(v)}
    others = [found for paths, _ in in_files.values() for found in paths]
    paths, _ = _located(folder, "data", table["data"])
    paths = [found for found in paths if found not in others] or paths
    if gap := files.first_gap(paths, others):
        problem = f"Among the projections, {gap}."
        if not angles_listed:
            raise InputError(f"{problem} Restore it, or list each image's angle.")
        warn(problem)
    stack = open_frames(paths, _text(table, "variable"), axes)

    indices = {k: _indices(k, v, len(stack)) for k, v in given.items() if k not in in_files}
    not_views = [index for some in indices.values() for index in some]
    views = np.setdiff1d(np.arange(len(stack)), not_views)
    frames = PickedFrames(stack, views) if indices else stack
    picked = {k: PickedFrames(stack, v) for k, v in indices.items() if len(v)}
    references = picked | {k: _references(*found, stack, axes) for k, found in in_files.items()}

    flats_at = None
    if "flats" in indices:
        flats_at = np.searchsorted(views, indices["flats"])
    elif "flats" in in_files and len(paths) > 1:
        flats_at = _places_among(in_files["flats"][0], paths, len(references["flats"]))
    spelling = str(table.get("values", "counts")).replace("_", "-").replace(" ", "-")
    values = checks.choice("values", spelling, get_args(Values))
    return RawScan(
        frames=frames,
        values=cast("Values", values),
        flats=references.get("flats"),
        darks=references.get("darks"),
        views_before_flat=flats_at,
        preprocess=table.get("preprocess", {}),
        **_geometry(geometry, frames, views, len(stack), path),
    )


def _require(table: Mapping[str, Any], keys: Sequence[str], where: str) -> None:
    if missing := [key for key in keys if key not in table]:
        keys_missing = " and ".join(missing)
        raise InputError(f"{where} lacks {keys_missing}. docs/formats.md shows an example.")


def _text(table: Mapping[str, Any], key: str) -> str | None:
    if not isinstance(table.get(key), str | None):
        raise InputError(f"{key} must be text in quotes, not {table[key]!r}.")
    return table.get(key)


def _axes(given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    listed = given if isinstance(given, list) else []
    axes = tuple(checks.choice("axis", axis, AXES) for axis in listed)
    if len(set(axes)) != len(axes) or not {"view", "column"} <= set(axes):
        wanted = '"view", "column" and perhaps "row", once each'
        raise InputError(f"axes must list {wanted}, not {given!r}.")
    return axes


def _located(folder: Path, key: str, given: Any) -> tuple[list[Path], str | None]:
    """The files and the variable that a pattern, a list of patterns or a table names."""
    table = given if isinstance(given, dict) else {"data": given}
    table = text.with_known_keys(table, ("data", "variable"), key)
    named = table.get("data", [])
    patterns = named if isinstance(named, list) else [named]
    if not patterns or not all(isinstance(pattern, str) and pattern for pattern in patterns):
        raise InputError(f'{key} must name files, such as "images/*.tif", not {given!r}.')
    paths = [path for pattern in patterns for path in files.find(folder, pattern)]
    if len(paths) == 1 and paths[0].is_dir() and not _is_zarr(paths[0]):
        paths = files.find(paths[0], "*")
    if len(paths) > 1:
        # By name, since looking into every file would read the whole scan's headers.
        paths = [p for p in paths if p.suffix.lower() in (".tif", ".tiff") or tiff.is_tiff(p)]
    if not paths:
        raise InputError(f"{key} matches several files, but a series must be of TIFF images.")
    return paths, _text(table, "variable")


def _is_zarr(folder: Path) -> bool:
    return any("zarr" in entry.name or entry.name.startswith(".z") for entry in folder.iterdir())


def _is_indices(given: Any) -> bool:
    return isinstance(given, list) and all(type(item) is int for item in given)


def _indices(key: str, given: list[int], frames: int) -> NDArray[np.intp]:
    if any(not -frames <= index < frames for index in given):
        raise InputError(f"{key} lists a frame that is not among the {frames}, which count from 0.")
    return np.unique(np.array(given, np.intp) % frames)


def _references(
    paths: list[Path], variable: str | None, stack: Frames, axes: tuple[str, ...] | None
) -> Frames:
    """Flats or darks: laid out like the data, or else one image of the detector."""
    for layout in (axes, ("row", "column"), ("column", "row"), AXES, ("column",)):
        try:
            frames = open_frames(paths, variable, layout)
        except InputError:
            continue
        if frames.shape[1:] == stack.shape[1:]:
            return frames
    return open_frames(paths, variable, axes or (AXES if tiff.is_tiff(paths[0]) else None))


def _places_among(flats: list[Path], views: list[Path], count: int) -> NDArray[np.intp] | None:
    """Where the flats were taken, if their files are numbered in one series with the views'."""
    numbers = [re.findall(r"\d+", path.stem)[-1:] for path in (*views, *flats)]
    last = [int(found[0]) for found in numbers if found]
    if len(flats) != count or len(set(last)) != len(numbers):
        return None
    return np.searchsorted(last[: len(views)], last[len(views) :])


def _geometry(
    given: Any, frames: Frames, views: NDArray[np.intp], all_frames: int, path: Path
) -> dict[str, Any]:
    """The fields of a `RawScan` that the table [geometry] gives."""
    where = f"[geometry] of {path}"

    def of_views(name: str, values: Floats) -> Floats:
        """A table may also have entries for the flats and darks among the frames."""
        if len(values) not in (len(frames), all_frames):
            raise InputError(
                f"{name} in {path} is for {checks.counted(len(values), 'view')}, but there are "
                f"{len(frames)} projections. Give one line for each."
            )
        return values[views] if len(values) == all_frames else values

    every_key = {f.name: None for beam in TRAJECTORIES.values() for f in dataclasses.fields(beam)}
    table = text.with_known_keys(given, ["beam", "row_pitch", "vectors", *every_key], where)
    _require(table, ("beam",), where)
    beam = TRAJECTORIES[checks.choice("beam", table.pop("beam"), TRAJECTORIES)]
    fields = {field.name: field for field in dataclasses.fields(beam)}
    row_pitch = None if "row_pitch" in fields else table.pop("row_pitch", None)
    if "row_steps" in fields and not set(beam.per_view) <= set(table):
        _require(table, ["vectors"], where)
    if "vectors" in table and "row_steps" in fields:
        if both := [name for name in beam.per_view if name in table]:
            raise InputError(f"{where} gives vectors and {both[0]}. Give only one of them.")
        numbers = of_views(
            "vectors", numbers_from("vectors", table.pop("vectors"), 12, path.parent)
        )
        table |= dict(zip(beam.per_view, np.hsplit(numbers, 4), strict=True))
    table = text.with_known_keys(table, fields, f"{where}, for a {beam.beam} beam")

    for name, size in zip(("rows", "columns"), frames.shape[1:], strict=True):
        if name in fields and table.setdefault(name, size) != size:
            claim = f"{where} gives {table[name]} {name}"
            raise InputError(f"{claim}, but the data have {size}. Check axes.")
    _require(table, [name for name, f in fields.items() if f.default is dataclasses.MISSING], where)
    if str(table.get("center")).lower() == "auto":
        del table["center"]
    if "angles_deg" in table:
        angles = angles_from(table["angles_deg"], len(frames), path.parent)
        table["angles_deg"] = angles[views] if np.shape(angles) == (all_frames,) else angles
    for name in {"heights", "shifts"} & set(table):
        table[name] = of_views(name, numbers_from(name, table[name], 1, path.parent))[:, 0]
    return {
        "geometry": beam(**table),
        "center_known": "center" in table,
        "pitch_known": "pitch" in table or "pitch" not in fields,
        "row_pitch": row_pitch,
    }
