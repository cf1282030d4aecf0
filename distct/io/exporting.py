"""From a volume store to the files that other viewers open."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.io.formats.export import WRITERS, Export
from distct.io.paths import locate
from distct.io.store import access

_READ_BYTES = 2**26


def export_volume(
    source: str, target: Path, form: str | None, dtype: str, window: tuple[float, float] | None
) -> list[Path]:
    """Write the volume, and give what was written. Nothing appears until it is whole."""
    by_suffix = "vgi" if target.suffix.lower() in (".vgi", ".vol") else "tiff"
    form = checks.choice("format", form or by_suffix, WRITERS)
    dtype = checks.choice("dtype", dtype, ("float32", "uint16"))
    path = locate(source)
    volume = access.open_store(path, "volume")
    access.require_complete(path)

    target = target.expanduser().resolve()
    outputs = [target]
    if form == "vgi":
        stem = target.stem if by_suffix == "vgi" else target.name
        outputs = [target.with_name(stem + suffix) for suffix in (".vgi", ".vol")]
    for output in outputs:
        if output.is_relative_to(path):
            raise InputError(f"{output} is inside the volume's own store. Choose another target.")
        if output.exists() and not (
            form == "tiff" and output.is_dir() and not any(output.iterdir())
        ):
            raise InputError(
                f"{output} exists, and an export replaces nothing. Choose another target."
            )

    mu = volume["mu"]
    if window is None and (form, dtype) != ("tiff", "float32"):
        extremes = np.array([(image.min(), image.max()) for image in _slices(path, mu)])
        low, high = float(extremes.min()), float(extremes.max())
        window = (low, high if high > low else low + 1)
    attrs = volume.attrs
    export = Export(
        mu.shape, tuple(attrs["voxel_size"]), attrs["length_unit"], dtype, window or (0, 1)
    )
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".distct-export-") as scratch:
        WRITERS[form](Path(scratch) / outputs[0].name, export, _slices(path, mu))
        for output in reversed(outputs):
            (Path(scratch) / output.name).replace(output)
    return outputs


def _slices(path: str, mu: xr.DataArray) -> Iterator[NDArray[np.float32]]:
    step = max(_READ_BYTES // (4 * mu[0].size), 1)
    for first in range(0, len(mu), step):
        try:
            block = mu[first : first + step].values
        except (RuntimeError, ValueError):
            block = np.array(np.nan)
        if np.isnan(block).any():
            raise InputError(f"{path} is damaged near slice {first}. Reconstruct it again.")
        yield from block
