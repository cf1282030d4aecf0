"""What the formats built on HDF5 share: lazy frames, text, and numbers with units."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  Workers import this module to unpickle frames, and so get the filters.
import numpy as np
from numpy.typing import NDArray

from distct.diagnostics import report
from distct.errors import InputError
from distct.io.formats.frames import ArrayFrames
from distct.io.formats.raw import MILLIMETRES
from distct.io.paths import is_url, name_or_open_file

_SPELLINGS = {"µ": "u", "μ": "u", "micron": "um", "metre": "m", "meter": "m"}
_SPELLINGS |= {"centi": "c", "milli": "m", "micro": "u", "nano": "n"}
_MOST_METADATA_VALUES = 10_000_000
DEEPEST_ENTRY = 3  # A scan's group is looked for this many levels down.
_OPEN_KINDS = h5py.h5f.OBJ_FILE | h5py.h5f.OBJ_GROUP | h5py.h5f.OBJ_DATASET
_SIGNATURE, _SIGNATURE_PLACES = b"\x89HDF\r\n\x1a\n", (0, 512, 1024, 2048, 4096)


def is_hdf5(path: Path) -> bool:
    """Whether the file has HDF5's signature, at its start or after a user block."""
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_PLACES[-1] + len(_SIGNATURE))
    return any(start.startswith(_SIGNATURE, place) for place in _SIGNATURE_PLACES)


@contextlib.contextmanager
def open_file(path: str) -> Iterator[h5py.File]:
    """Open a file or a URL for reading, without a lock if HDF5 allows that."""
    with name_or_open_file(path) as source, _open_with_shared_locking(source) as file:
        yield file


def _open_with_shared_locking(source: Any) -> h5py.File:
    """A process must open a file with the same locking each time, even through a link to it.

    So the lockings of whatever it has open are tried first.
    """
    lockings = set[bool | str]()
    for held in h5py.h5f.get_obj_ids(types=_OPEN_KINDS):
        with contextlib.suppress(Exception):  # Another thread may have closed it since.
            locks, is_optional = h5py.h5i.get_file_id(held).get_access_plist().get_file_locking()
            lockings.add(bool(locks) and ("best-effort" if is_optional else True))
    for locking in filter(None, lockings):
        with contextlib.suppress(OSError):
            return h5py.File(source, "r", locking=locking)
    return h5py.File(source, "r", locking=False)


def is_hdf5_with(path: Path, find: Callable[[h5py.File], object]) -> bool:
    """Whether it is an HDF5 file in which `find` finds something."""
    if not is_hdf5(path):
        return False
    with open_file(str(path)) as file:
        return bool(find(file))


@contextlib.contextmanager
def first_scan(
    path: Path, find: Callable[[h5py.File], Sequence[h5py.Group]]
) -> Iterator[h5py.Group]:
    """Open the first of the scans that `find` lists, with a warning if there are others."""
    with open_file(str(path)) as file:
        first, *others = find(file)
        if others:
            report(
                "several_scans",
                "incomplete",
                f"{path} holds {1 + len(others)} scans. Reading the first, {first.name}.",
            )
        yield first


class Hdf5Frames(ArrayFrames):
    """The frames of an HDF5 dataset, which may be a virtual one made of other files."""

    def __init__(self, dataset: h5py.Dataset, axes: Sequence[str] | None = None) -> None:
        super().__init__(dataset.file.filename, dataset, axes)
        self.name = dataset.name
        if dataset.is_virtual and is_url(self.path):
            raise _missing_link_error(self.path, self.name, Path())
        # A virtual dataset reads a missing source as its fill value, without a word.
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            name = self.path if source.file_name == "." else source.file_name
            found = Path(self.path).parent / name
            if not found.exists() and "%" not in source.file_name:
                raise _missing_link_error(self.path, self.name, found)
            self.files.append(str(found))
        if dataset.is_virtual:
            self.files, self.views_per_read = list(dict.fromkeys(self.files)), 1

    @contextlib.contextmanager
    def _open(self) -> Iterator[h5py.Dataset]:
        with open_file(self.path) as file:
            yield file[self.name]


def groups(parent: h5py.Group, depth: int) -> Iterator[h5py.Group]:
    """The groups within it, down to `depth` levels."""
    for name in parent if depth else ():
        if isinstance(group := parent.get(name), h5py.Group):
            yield group
            yield from groups(group, depth - 1)


def is_linked(group: h5py.Group, name: str) -> bool:
    """Whether `name` is there, even as a link that leads nowhere."""
    parent, _, last = name.rpartition("/")
    holder = group.get(parent) if parent else group
    return isinstance(holder, h5py.Group) and last in list(holder)


def linked_dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    """The dataset, or an error that names the file which its link leads to."""
    if isinstance(found := group.get(name), h5py.Dataset):
        return found
    link, path = group.get(name, getlink=True), group.file.filename
    if isinstance(link, h5py.SoftLink) and is_linked(group, link.path):
        link = group.get(link.path, getlink=True)
    if isinstance(link, h5py.ExternalLink):
        raise _missing_link_error(path, f"{group.name}/{name}", Path(path).parent / link.filename)
    raise InputError(f"{path} has no array at {group.name.rstrip('/')}/{name}.")


def _missing_link_error(path: str, name: str, target: Path) -> InputError:
    if is_url(path):
        return InputError(
            f"{path} keeps {name} in other files, which HDF5 can't follow at a URL. Copy the "
            "folder to a disk."
        )
    problem = "does not hold it" if target.exists() else "is missing"
    where = f"{path} keeps {name} in {target}"
    return InputError(f"{where}, which {problem}. Copy the right file there.")


def dataset_shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    """The shape of every dataset in the file, by its path."""
    nodes: dict[str, Any] = {}
    file.visititems(nodes.__setitem__)
    return {k: node.shape or () for k, node in nodes.items() if isinstance(node, h5py.Dataset)}


def text(value: Any) -> str:
    """An attribute or a small dataset as a string, however it was stored."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else ""
    if isinstance(value, np.ndarray):
        value = value.ravel()[0] if value.size == 1 else ":".join(map(text, value.ravel()))
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    return "" if value is None else str(value).strip("\0 ")


def numbers(dataset: h5py.Dataset) -> NDArray[np.float64]:
    """A small dataset of metadata as a flat array."""
    if dataset.size > _MOST_METADATA_VALUES or dataset.dtype.kind not in "iuf":
        raise InputError(
            f"{dataset.name} in {dataset.file.filename} should be a short list of numbers, but "
            f"holds {dataset.size:,} values of type {dataset.dtype}."
        )
    return np.asarray(dataset[()], np.float64).ravel()


def degrees(dataset: h5py.Dataset) -> NDArray[np.float64]:
    """A dataset of angles in degrees, converted if its `units` say radians."""
    in_radians = text(dataset.attrs.get("units")).lower().startswith("rad")
    return np.rad2deg(numbers(dataset)) if in_radians else numbers(dataset)


def first_magnitude(dataset: h5py.Dataset | None) -> float | None:
    """The size of a dataset's first number; None where it is absent, NaN or zero."""
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf" or not dataset.size:
        return None
    size = abs(float(numbers(dataset)[0]))
    return size if 0 < size < np.inf else None


def millimetres(dataset: h5py.Dataset | None, default_unit: str) -> float | None:
    """A length's size; None where it is absent, NaN, zero or in an unknown unit."""
    if dataset is None or (length := first_magnitude(dataset)) is None:
        return None
    if (unit := unit_in_millimetres(dataset, default_unit)) is None:
        problem = f"{dataset.name} is in {_unit(dataset)!r}, which is not a known unit of length"
        report("unknown_unit", "untrusted", f"{problem}, so it is not used.")
        return None
    return length * unit


def unit_in_millimetres(dataset: h5py.Dataset, default_unit: str = "") -> float | None:
    """The length of the dataset's unit, or None if that is not known."""
    unit = (_unit(dataset) or default_unit).lower().removesuffix("s")
    for long, short in _SPELLINGS.items():
        unit = unit.replace(long, short)
    return MILLIMETRES.get(unit)


def _unit(dataset: h5py.Dataset) -> str:
    return text(dataset.attrs.get("units", dataset.attrs.get("unit")))
