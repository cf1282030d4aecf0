"""Recognise our stores, open them, and decide where a new one may go."""

import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from distct.checks import in_units
from distct.errors import InputError
from distct.paths import at, is_url, remove
from distct.store.layout import FORMAT_VERSION, RECORDS
from distct.store.slabs import finished

# File managers drop these into any folder that they show.
_LITTER = {".ds_store", "thumbs.db", "desktop.ini"}
HALF_WRITTEN = "*.*.partial"  # Zarr writes a file under such a name, then renames it.
OR_OVERWRITE = "Choose another output, or replace it with --overwrite (overwrite=True in Python)."


def header_of(path: str) -> dict[str, Any] | None:
    """The root attributes of a distct store; None for anything else."""
    try:
        attrs = json.loads((at(path) / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    ours = isinstance(attrs, dict) and {"kind", "format_version", "distct_version"} <= attrs.keys()
    return attrs if ours else None


def checked_header(path: str, *kinds: str) -> dict[str, Any]:
    attrs = header_of(path)
    if attrs is None:
        problem = "is not a distct store" if at(path).exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give the .zarr folder that distct wrote.")
    if attrs["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attrs['format_version']}, from distct "
            f"{attrs['distct_version']}. This distct reads up to version {FORMAT_VERSION}: "
            "upgrade it."
        )
    if kinds and attrs["kind"] not in kinds:
        raise InputError(f"{path} holds a {attrs['kind']}. Give a {' or a '.join(kinds)} instead.")
    return attrs


def open_store(path: str, *kinds: str) -> xr.Dataset:
    """Open a store lazily, a shard to a Dask chunk."""
    checked_header(path, *kinds)
    if not is_laid_out(path):
        raise InputError(f"{path} is unfinished. Run the command that made it again.")
    try:
        dataset: xr.Dataset = xr.open_zarr(path, consolidated=False)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"The store {path} is damaged ({error}). Write it again.") from error
    dataset.encoding["source"] = path
    return dataset


def require_complete(path: str) -> None:
    done = finished(path)
    if not done.all():
        raise InputError(
            f"{path} is unfinished: {done.sum()} of its {len(done)} slabs are there. Run the "
            "command that made it again."
        )


def scratch_beside(path: str) -> str:
    """Workers that can write the output can write here."""
    return f"{path}.scratch"


def is_laid_out(path: str) -> bool:
    """The records are made last and removed first."""
    return (at(path) / RECORDS / "zarr.json").exists()


def check_target(
    path: str, kind: str, *, overwrite: bool, inputs: Iterable[str | None] = ()
) -> dict[str, Any] | None:
    """Refuse an output whose writing would lose something. This changes nothing on disk.

    Gives the root attributes of the store to go on with, if there is one.
    """
    target = at(path)
    for source in filter(None, inputs):
        if Path(source).is_relative_to(path) or (
            Path(path).is_relative_to(source) and header_of(source)
        ):
            raise InputError(
                f"The output {path} overlaps the input {source}. Choose another output."
            )
    if not is_url(path):
        parent = next(folder for folder in (target, *target.parents) if folder.exists())
        if (not parent.is_dir() and parent != target) or not os.access(parent, os.W_OK):
            raise InputError(f"Can't write {path}: {parent} is not a writable folder.")
    if not target.exists() or (target.is_dir() and all(map(_is_litter, target.iterdir()))):
        return None
    attrs = header_of(path)
    if attrs is None or (kind == "scratch" and attrs["kind"] != kind):
        raise InputError(
            f"{path} exists and is not a distct store, so it is never replaced. Choose another "
            "output."
        )
    if not overwrite and attrs["kind"] != kind:
        raise InputError(f"{path} already holds a {attrs['kind']}. {OR_OVERWRITE}")
    if not overwrite and is_laid_out(path):
        return checked_header(path)
    if foreign := [entry.name for entry in target.iterdir() if not _is_ours(entry)]:
        raise InputError(
            f"{path} holds {foreign[0]}, which distct did not write. Move it out, or choose "
            "another output."
        )
    return None if overwrite else checked_header(path)


def require_space(path: str, needed: int) -> None:
    """What is at `path` now will be replaced or kept as a part, so it counts as room."""
    if is_url(path):
        return
    target = Path(path)
    free = shutil.disk_usage(next(p for p in (target, *target.parents) if p.exists())).free
    if needed > free and needed - free > sum(file.stat().st_size for file in target.rglob("*")):
        raise InputError(
            f"{path} needs up to {in_units(needed)}, and its disk has {in_units(free)} free. Make "
            "room, choose another disk, or shrink the job with --bin, --rows or --size."
        )


def clear(path: str) -> None:
    """Empty a target that `check_target` has passed. What marks it as ours goes last."""
    target = at(path)
    if target.exists():
        remove(target / RECORDS / "zarr.json")
        for entry in sorted(target.iterdir(), key=lambda entry: entry.name == "zarr.json"):
            remove(entry)


def _is_litter(entry: Path) -> bool:
    return entry.name.lower() in _LITTER or entry.match(HALF_WRITTEN)


def _is_ours(entry: Path) -> bool:
    if entry.is_dir():
        # A killed run may leave an array's folder without its description.
        names = {inner.name for inner in entry.iterdir() if not _is_litter(inner)}
        return "zarr.json" in names or names <= {"c", "mu", "checksum"}
    return entry.name == "zarr.json" or _is_litter(entry)
