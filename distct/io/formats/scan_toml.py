"""scan.toml: the user's own description of arrays and images that have no header."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast, get_args

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import Floats
from distct.geometry.registry import TRAJECTORIES
from distct.io.formats import bare, files, selection, text
from distct.io.formats.angles import angles_from
from distct.io.formats.arrays import image_format_of, open_frames
from distct.io.formats.frames import AXES, Frames, PickedFrames
from distct.io.formats.per_view import per_view_numbers
from distct.io.formats.polarity import as_positives
from distct.io.formats.raw import RawScan, Values
from distct.io.formats.series import SeriesFrames

NAME = "scan.toml"

_REFERENCES = ("flats", "darks")
_SOURCE_KEYS = ("data", "variable", "raw")
_KEYS = (*_SOURCE_KEYS, "axes", "values", "inverted", *_REFERENCES, "geometry", "preprocess")
# Flats and darks in such files are not bare frames, even if the projections are.
_ARRAY_SUFFIXES = (".npy", ".mat", ".h5", ".hdf5", ".hdf", ".nxs", ".zarr")


class _FrameFiles(NamedTuple):
    """Files, with the name of their array or the layout of their bare frames."""

    paths: list[Path]
    variable: str | None
    layout: bare.FrameLayout | None

    def frames(self, axes: Sequence[str] | None) -> Frames:
        return open_frames(self.paths, self.variable, axes, self.layout)


def recognises(path: Path) -> bool:
    """Whether it is named scan.toml, sets `data`, or is any TOML file other than a study."""
    start = text.read_start(path)
    has_data = re.search(r"^\s*data\s*=", start, re.IGNORECASE | re.MULTILINE)
    return (
        path.name.lower() == NAME
        or ("\0" not in start and bool(has_data))
        or (path.suffix.lower() == ".toml" and "[[" not in start)
    )


def read(path: Path, *, keeps_strays: bool = False) -> RawScan:
    """The scan that the file describes. docs/formats.md lists its keys."""
    table = text.with_known_keys(text.read_toml(path), _KEYS, str(path))
    _require(table, ("data", "geometry"), str(path))
    folder, axes = path.parent, _axes(table.get("axes"))
    geometry = table["geometry"]
    angles_listed = isinstance(geometry, dict) and not isinstance(geometry.get("angles_deg"), dict)

    given = {key: table[key] for key in _REFERENCES if key in table}
    layout = bare.FrameLayout.of(table["raw"]) if "raw" in table else None
    in_files = {
        k: _field_files(folder, k, v, layout) for k, v in given.items() if not _is_indices(v)
    }
    others = [found for source in in_files.values() for found in source.paths]
    # Flats and darks that are given by their indices may well be named unlike the projections.
    is_one_series = len(in_files) == len(given) and not keeps_strays
    paths = _data_files(folder, table["data"], others, layout, is_one_series=is_one_series)
    stack = open_frames(paths, _text_value(table, "variable"), axes, layout)
    if isinstance(stack, SeriesFrames) and (gap := stack.images.first_gap(others)):
        problem = f"Among the projections, {gap}."
        if not angles_listed:
            raise InputError(f"{problem} Restore it, or list each image's angle.")
        report("missing_views", "incomplete", problem, "Check that each angle is its image's.")

    indices = {k: _frame_indices(k, v, len(stack)) for k, v in given.items() if k not in in_files}
    not_views = [index for some in indices.values() for index in some]
    views = np.setdiff1d(np.arange(len(stack)), not_views)
    frames = PickedFrames(stack, views) if indices else stack
    picked = {k: PickedFrames(stack, v) for k, v in indices.items() if len(v)}
    references = picked | {k: _flats_or_darks(found, stack, axes) for k, found in in_files.items()}

    flats_at = None
    if "flats" in indices:
        flats_at = np.searchsorted(views, indices["flats"])
    elif "flats" in in_files and len(stack) == len(paths) > 1:
        flats_at = _flat_positions(in_files["flats"].paths, paths, len(references["flats"]))
    spelling = str(table.get("values", "counts")).replace("_", "-").replace(" ", "-")
    values = checks.choice("values", spelling, get_args(Values))
    if not isinstance(inverted := table.get("inverted"), bool | None):
        raise InputError(f"inverted must be true or false, not {inverted!r}.")
    scan = RawScan(
        frames=frames,
        values=cast("Values", values),
        flats=references.get("flats"),
        darks=references.get("darks"),
        views_before_flat=flats_at,
        preprocess=table.get("preprocess", {}),
        is_described=True,
        **_geometry_fields(geometry, frames, views, len(stack), path),
    )
    return as_positives(scan, inverted)


def _require(table: Mapping[str, Any], keys: Sequence[str], where: str) -> None:
    if missing := [key for key in keys if key not in table]:
        keys_missing = " and ".join(missing)
        raise InputError(f"{where} lacks {keys_missing}. docs/formats.md shows an example.")


def _text_value(table: Mapping[str, Any], key: str) -> str | None:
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


def _matches(folder: Path, key: str, given: Any) -> list[tuple[str, list[Path]]]:
    """Each pattern that a key gives, with what it matches. A folder stands for its files."""
    patterns = given if isinstance(given, list) else [given]
    if not patterns or not all(isinstance(pattern, str) and pattern for pattern in patterns):
        raise InputError(f'{key} must name files, such as "images/*.tif", not {given!r}.')
    found = [(pattern, files.find(folder, pattern)) for pattern in patterns]
    (pattern, (first, *more)), *others = found
    if not more and not others and first.is_dir() and not _is_zarr(first):
        return [(pattern, files.find(first, "*"))]
    return found


def _image_files(paths: list[Path], key: str, layout: bare.FrameLayout | None) -> list[Path]:
    return selection.images_among(paths, key, are_bare=bool(layout)) if len(paths) > 1 else paths


def _data_files(
    folder: Path,
    given: Any,
    references: Sequence[Path],
    layout: bare.FrameLayout | None,
    *,
    is_one_series: bool,
) -> list[Path]:
    """The files that `data` names, other than the `references`, and warnings of any left out."""
    if isinstance(given, dict):
        given = text.with_known_keys(given, ("data", "variable"), "data").get("data", [])
    matches = _matches(folder, "data", given)
    every, taken = [path for _, found in matches for path in found], set(references)
    every = [path for path in every if path not in taken] or every
    wanted = set(images := _image_files(every, "data", layout))
    selection.report_other_images(every, images)
    paths = list[Path]()
    for pattern, found in matches:
        series = [path for path in found if path in wanted]
        paths += selection.one_series(series, pattern) if is_one_series else series
    return paths


def _field_files(
    folder: Path, key: str, given: Any, layout: bare.FrameLayout | None
) -> _FrameFiles:
    """The flats or darks that a pattern, a list of patterns or a table names.

    Files in no known format share the projections' `layout`, unless the table gives their own.
    """
    table = given if isinstance(given, dict) else {"data": given}
    table = text.with_known_keys(table, _SOURCE_KEYS, key)
    paths = [path for _, found in _matches(folder, key, table.get("data", [])) for path in found]
    if "raw" in table:
        layout = bare.FrameLayout.of(table["raw"])
    elif layout and (paths[0].suffix.lower() in _ARRAY_SUFFIXES or image_format_of(paths[0])):
        layout = None
    return _FrameFiles(_image_files(paths, key, layout), _text_value(table, "variable"), layout)


def _is_zarr(folder: Path) -> bool:
    return any("zarr" in entry.name or entry.name.startswith(".z") for entry in folder.iterdir())


def _is_indices(given: Any) -> bool:
    return isinstance(given, list) and all(type(item) is int for item in given)


def _frame_indices(key: str, given: list[int], frames: int) -> NDArray[np.intp]:
    if any(not -frames <= index < frames for index in given):
        raise InputError(f"{key} lists a frame that is not among the {frames}, which count from 0.")
    return np.unique(np.array(given, np.intp) % frames)


def _flats_or_darks(source: _FrameFiles, stack: Frames, axes: tuple[str, ...] | None) -> Frames:
    """Flats or darks: laid out like the data, or else one image of the detector."""
    for order in (axes, ("row", "column"), ("column", "row"), AXES, ("column",)):
        try:
            frames = source.frames(order)
        except InputError:
            continue
        if frames.shape[1:] == stack.shape[1:]:
            return frames
    are_images = source.layout or image_format_of(source.paths[0])
    return source.frames(axes or (AXES if are_images else None))


def _flat_positions(flats: list[Path], views: list[Path], count: int) -> NDArray[np.intp] | None:
    """Where the flats were taken, if their files are numbered in one series with the views'."""
    numbers = [re.findall(r"\d+", path.stem)[-1:] for path in (*views, *flats)]
    last = [int(found[0]) for found in numbers if found]
    if len(flats) != count or len(set(last)) != len(numbers):
        return None
    return np.searchsorted(last[: len(views)], last[len(views) :])


def _geometry_fields(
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
            "vectors", per_view_numbers("vectors", table.pop("vectors"), 12, path.parent)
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
        table[name] = of_views(name, per_view_numbers(name, table[name], 1, path.parent))[:, 0]
    return {
        "geometry": beam(**table),
        "center_known": "center" in table,
        "pitch_known": "pitch" in table or "pitch" not in fields,
        "row_pitch": row_pitch,
    }
