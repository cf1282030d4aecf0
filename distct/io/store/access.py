"""Recognise our stores, open them, and decide where a new one may go."""

import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from distct.checks import counted, format_bytes
from distct.errors import InputError
from distct.io.outages import outlasting_outages
from distct.io.paths import LITTER, PathLike, as_path, is_url, is_web
from distct.io.store.layout import FORMAT_VERSION, RECORDS, UNRECORDED, Layout
from distct.io.store.lock import writable
from distct.io.store.shards import Shards, finished_slabs
from distct.io.zarr_files import HALF_WRITTEN, ZarrFiles

OR_OVERWRITE = "Choose another output, or replace it with --overwrite (overwrite=True in Python)."


def header_of(path: str) -> dict[str, Any] | None:
    """The root attributes of a distct store; None for anything else."""
    try:
        content = outlasting_outages(path, (as_path(path) / "zarr.json").read_bytes)
        attrs = json.loads(content)["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    ours = isinstance(attrs, dict) and {"kind", "format_version", "distct_version"} <= attrs.keys()
    return attrs if ours else None


def checked_header(path: str, *kinds: str) -> dict[str, Any]:
    attrs = header_of(path)
    if attrs is None:
        problem = "is not a distct store" if as_path(path).exists() else "does not exist"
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
        files = ZarrFiles(path, members=_root_array_names(path) if is_web(path) else None)
        dataset: xr.Dataset = xr.open_zarr(files, consolidated=False, zarr_format=3)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"The store {path} is damaged ({error}). Write it again.") from error
    dataset.encoding["source"] = path
    return dataset


def _root_array_names(path: str) -> list[str]:
    """The arrays at a store's root, found from its own descriptions instead of a listing."""
    root = zarr.open_group(ZarrFiles(path), mode="r", zarr_format=3)
    covered: Any = root[RECORDS].attrs["covers"]
    arrays: dict[str, Any] = {
        name: root[name] for name in (*covered, *UNRECORDED) if "/" not in name and name in root
    }
    dims = [dim for array in arrays.values() for dim in array.metadata.dimension_names]
    coordinates = {*dims, *str(root.attrs.get("coordinates", "")).split()}
    return sorted({*arrays, *(name for name in coordinates if name in root)})


def require_complete(path: str) -> None:
    done = finished_slabs(path)
    if not done.all():
        raise InputError(
            f"{path} is unfinished: it has {done.sum()} of {counted(len(done), 'slab')}. Run the "
            "command that made it again."
        )


def is_laid_out(path: str) -> bool:
    """The records are made last and removed first."""
    return outlasting_outages(path, (as_path(path) / RECORDS / "zarr.json").exists)


def check_target(
    path: str, kind: str, *, overwrite: bool, inputs: Iterable[str | None] = ()
) -> dict[str, Any] | None:
    """Refuse an output whose writing would lose something. This changes nothing on disk.

    Gives the root attributes of the store to go on with, if there is one.
    """
    for source in filter(None, inputs):
        if Path(source).is_relative_to(path) or (
            Path(path).is_relative_to(source) and header_of(source)
        ):
            raise InputError(
                f"The output {path} overlaps the input {source}. Choose another output."
            )
    return outlasting_outages(path, lambda: _resumable_header(path, kind, overwrite=overwrite))


def require_writable(path: PathLike) -> None:
    """Refuse a path that can be neither changed nor made. Of a URL, only a write would tell."""
    if is_web(path):
        raise InputError(f"Can't write {path}: a web server takes no writes. Choose a folder.")
    if is_url(path):
        return
    target = Path(path)
    parent = next(folder for folder in (target, *target.parents) if folder.exists())
    if (not parent.is_dir() and parent != target) or not os.access(parent, os.W_OK):
        raise InputError(f"Can't write {target}: {parent} is not a writable folder.")


def _resumable_header(path: str, kind: str, *, overwrite: bool) -> dict[str, Any] | None:
    target = as_path(path)
    require_writable(path)
    if not target.exists() or (target.is_dir() and all(map(is_litter, target.iterdir()))):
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
    if foreign := [entry.name for entry in target.iterdir() if not _is_store_entry(entry)]:
        raise InputError(
            f"{path} holds {foreign[0]}, which distct did not write. Move it out, or choose "
            "another output."
        )
    return None if overwrite else checked_header(path)


def require_space(path: str, needed: int) -> None:
    """What is at `path` now will be replaced or reused, so it counts as room."""
    if is_url(path):
        return
    target = Path(path)
    free = shutil.disk_usage(next(p for p in (target, *target.parents) if p.exists())).free
    if needed > free and needed - free > sum(file.stat().st_size for file in target.rglob("*")):
        raise InputError(
            f"{path} needs up to {format_bytes(needed)}, and its disk has {format_bytes(free)} "
            "free. Make room, choose another disk, or shrink the job."
        )


def create(path: str, layout: Layout) -> Shards:
    """Make a store in a target that `check_target` has passed. An old one's marks go last."""
    files = writable(path)
    files.discard(f"{RECORDS}/zarr.json")
    for name in sorted(files.names(), key=lambda name: name == "zarr.json"):
        files.discard(name)
    layout.create(path)
    return Shards.of(path)


def is_litter(entry: Path) -> bool:
    return entry.name.lower() in LITTER or entry.match(HALF_WRITTEN)


def _is_store_entry(entry: Path) -> bool:
    if entry.is_dir():
        # A killed run may leave an array's folder without its description.
        names = {inner.name for inner in entry.iterdir() if not is_litter(inner)}
        return "zarr.json" in names or names <= {"c", "mu", "checksum"}
    return entry.name == "zarr.json" or is_litter(entry)
