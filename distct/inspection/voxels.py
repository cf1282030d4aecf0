"""A volume's values and coordinates, in the form that the search for flaws reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import Floats
from distct.io.store import access
from distct.runtime.rows import Rows, RowSplitter

_AXES = ("z", "y", "x")


@dataclass(frozen=True)
class LazySlices:
    """Consecutive slices, which a task can load for itself."""

    numbers: range
    rows: Rows

    def load(self, rows: range, columns: range, air: float = 0.0) -> NDArray[np.float32]:
        """Those rows and columns, less the value of air."""
        mu, first = np.empty((len(self.numbers), len(rows), len(columns)), np.float32), 0
        for piece in self.rows.in_pieces("mu"):
            own = mu[first : (first := first + len(piece))]
            np.subtract(
                piece[:, rows.start : rows.stop, columns.start : columns.stop], air, out=own
            )
            if not np.isfinite([own.min(), own.max()]).all():
                raise InputError(
                    f"The volume has values that are not finite in slices {self.numbers.start}:"
                    f"{self.numbers.stop}. If it is a store, check it with `distct verify`."
                )
        return mu


class Voxels:
    """Making one refuses what is no finished volume.

    Attributes:
        centres: The voxels' coordinates, by axis.
        origin: The (z, y, x) of the first voxel.
        steps: From one voxel to the next along each axis, with its sign.
        unit: The unit of both.
        value_unit: That of the values.
        deblurred: The scanner's blur that the reconstruction has undone, in pixels.
        field_radius: Further from the axis, the part left some of the views.
    """

    def __init__(self, volume: xr.Dataset | xr.DataArray) -> None:
        mu = volume.get("mu") if isinstance(volume, xr.Dataset) else volume
        dims = set(mu.dims) if isinstance(mu, xr.DataArray) and mu.size else set()
        if mu is None or dims | {"z"} != set(_AXES):
            raise InputError("volume must be what `reconstruct` gives: its mu is (z, y, x).")
        source = volume.encoding.get("source")
        if source and (access.header_of(source) or {}).get("kind") == "volume":
            access.require_complete(source)
        mu = (mu if "z" in dims else mu.expand_dims("z")).transpose(*_AXES)
        self.shape = (mu.shape[0], mu.shape[1], mu.shape[2])
        self.unit = mu["x"].attrs.get("units", "pixel")
        self.value_unit = mu.attrs.get("units", "")
        self.deblurred = float(volume.attrs.get("deblurred") or 0)
        self.field_radius = float(volume.attrs.get("field_radius") or np.inf)
        self.centres = {axis: mu[axis].values for axis in _AXES}
        self.origin: Floats = np.array([mu[axis].values[0] for axis in _AXES], float)
        pixel = _voxel_spacing(mu["x"], 1.0)
        thickness = _voxel_spacing(mu["z"], volume.attrs.get("slice_spacing", abs(pixel)))
        self.steps: Floats = np.array([thickness, _voxel_spacing(mu["y"], pixel), pixel])
        self._rows = RowSplitter(xr.Dataset({"mu": (("row", "y", "x"), mu.data)}))

    @property
    def spacing(self) -> Floats:
        """A voxel's size along z, y and x."""
        return abs(self.steps)

    @property
    def size(self) -> float:
        """A voxel's longest side."""
        return float(self.spacing[self.shape[0] == 1 :].max())

    def places(self, indices: NDArray[Any]) -> Floats:
        """The (x, y, z) of each fractional (z, y, x) index. Both are along the last axis."""
        return (self.origin + indices * self.steps)[..., ::-1]

    def indices(self, places: Floats) -> Floats:
        """The inverse of `places`."""
        return (places[..., ::-1] - self.origin) / self.steps

    def covers(self, places: Floats, margin: float = 0) -> NDArray[np.bool_]:
        """Whether each of those lies in the volume, by at least so many voxels."""
        sizes = np.array(self.shape)
        reach = np.maximum(sizes / 2 - margin, 0.5)
        return np.asarray((abs(self.indices(places) - (sizes - 1) / 2) <= reach).all(axis=-1))

    def slices(self, numbers: range, margin: int = 0) -> LazySlices:
        """Those slices, and `margin` more on each side where the volume has them."""
        wider = range(max(numbers.start - margin, 0), min(numbers.stop + margin, self.shape[0]))
        return LazySlices(wider, self._rows[wider])


def _voxel_spacing(axis: xr.DataArray, lone: float) -> float:
    steps = np.diff(axis.values)
    if len(steps) and not (steps[0] and np.allclose(steps, steps[0], rtol=1e-3, atol=0)):
        raise InputError(f"The volume's voxels must be evenly spaced along {axis.name}.")
    return float(steps.mean()) if len(steps) else lone
