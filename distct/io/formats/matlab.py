"""Arrays in MATLAB files: version 5 through SciPy, and version 7.3, which is HDF5."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from distct import checks
from distct.io.formats import hdf5
from distct.io.formats.frames import AXES, ArrayFrames
from distct.io.paths import as_path, name_or_open_file


def is_mat(path: Path) -> bool:
    """Whether the file starts with MATLAB's header."""
    with path.open("rb") as file:
        start = file.read(128)
    return start.startswith(b"MATLAB") or start[124:] in (b"\x00\x01IM", b"\x01\x00MI")


def variable_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each variable by its name, without reading any values."""
    if hdf5.is_hdf5(path):
        with hdf5.open_file(str(path)) as file:
            return {k: getattr(v, "shape", ()) for k, v in file.items() if not k.startswith("#")}
    with name_or_open_file(path) as source:
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(source)}
    for name, shape in shapes.items():  # Version 5 can't hold more, so such a header is damaged.
        checks.count(f"The size of {name} in {path}", max(math.prod(map(int, shape)), 1), 2**32)
    return shapes


@contextlib.contextmanager
def open_variable(path: Path, variable: str) -> Iterator[Any]:
    """The variable, or a field of one as "struct.field". Structs come as mappings."""
    first, *fields = variable.split(".")
    first = checks.choice(f"variable in {path}", first, variable_shapes(path))
    with contextlib.ExitStack() as stack:
        if hdf5.is_hdf5(path):
            value = stack.enter_context(hdf5.open_file(str(path)))[first]
        else:
            source = stack.enter_context(name_or_open_file(path))
            value = scipy.io.loadmat(source, variable_names=[first], simplify_cells=True)[first]
        for name in fields:
            known = list(value) if isinstance(value, Mapping) else []
            value = value[checks.choice(f"field of {first} in {path}", name, known)]
        yield value


def frames_of(path: Path, variable: str, array: Any, axes: Sequence[str] | None) -> ArrayFrames:
    """The frames of `array`, as `open_variable` gave it. `axes` are in MATLAB's order."""
    if isinstance(array, h5py.Dataset):
        axes = axes or (AXES if array.ndim != 2 else ("view", "column"))
        return hdf5.Hdf5Frames(array, axes[::-1])
    return _Version5Frames(path, variable, np.asarray(array), axes)


class _Version5Frames(ArrayFrames):
    """These files can only be read whole."""

    def __init__(self, path: Path, variable: str, array: Any, axes: Sequence[str] | None) -> None:
        super().__init__(str(path), array, axes, views_per_read=checks.MAX_VIEWS)
        self.variable = variable

    def _open(self) -> contextlib.AbstractContextManager[Any]:
        return open_variable(as_path(self.path), self.variable)
