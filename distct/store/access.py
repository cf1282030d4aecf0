"""Recognise our stores, open them, and decide where a new one may go."""

import json
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from distct.errors import InputError
from distct.store.layout import FORMAT_VERSION
from distct.store.slabs import finished

PathLike = str | os.PathLike[str]

# File managers drop these into any folder that they show.
LITTER = {".ds_store", "thumbs.db", "desktop.ini"}


def locate(path: PathLike) -> str:
    """The absolute path, since workers have other working folders."""
    return str(Path(path).expanduser().resolve())


def header_of(path: str) -> dict[str, Any] | None:
    """The root attributes of a distct store; None for anything else."""
    try:
        attrs = json.loads((Path(path) / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    ours = isinstance(attrs, dict) and {"kind", "format_version", "distct_version"} <= attrs.keys()
    return attrs if ours else None


def checked_header(path: str, *kinds: str) -> dict[str, Any]:
    attrs = header_of(path)
    if attrs is None:
        problem = "is not a distct store" if Path(path).exists() else "does not exist"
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


def check_target(
    path: str, *, overwrite: bool, inputs: Iterable[str | None] = (), only_kind: str | None = None
) -> None:
    """Refuse an output whose writing would lose something. This changes nothing on disk."""
    target = Path(path)
    for source in filter(None, inputs):
        if Path(source).is_relative_to(target) or (
            target.is_relative_to(source) and header_of(source)
        ):
            raise InputError(
                f"The output {path} overlaps the input {source}. Choose another output."
            )
    parent = next(folder for folder in (target, *target.parents) if folder.exists())
    if (not parent.is_dir() and parent != target) or not os.access(parent, os.W_OK):
        raise InputError(f"Can't write {path}: {parent} is not a writable folder.")
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    attrs = header_of(path)
    if attrs is None or only_kind not in (None, attrs["kind"]):
        raise InputError(
            f"{path} exists and is not a distct store, so it is never replaced. Choose another "
            "output."
        )
    if not overwrite:
        raise InputError(
            f"{path} already holds a {attrs['kind']}. Choose another output, or replace it with "
            "--overwrite (overwrite=True in Python)."
        )
    if foreign := [entry.name for entry in target.iterdir() if not _is_ours(entry)]:
        raise InputError(
            f"{path} holds {foreign[0]}, which distct did not write. Move it out, or choose "
            "another output."
        )


def clear(path: str) -> None:
    """Empty a target that `check_target` has passed. What marks it as ours goes last."""
    target = Path(path)
    for entry in sorted(target.iterdir() if target.exists() else (), key=Path.is_file):
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink()


def _is_ours(entry: Path) -> bool:
    if entry.is_dir():
        return (entry / "zarr.json").exists() or not any(entry.iterdir())
    return entry.name == "zarr.json" or entry.name.lower() in LITTER
