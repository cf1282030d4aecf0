"""A scan dataset in the guise of files, so that it can be calibrated as they are."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.geometry import Trajectory
from distct.io.formats.frames import Frames
from distct.io.formats.raw import RawScan


class DatasetFrames(Frames):
    """The line integrals of a scan, in memory or lazy."""

    def __init__(self, sinogram: xr.DataArray, name: str) -> None:
        super().__init__(name, sinogram.shape, sinogram.dtype, views_per_read=None)
        self.sinogram, self.files = sinogram.variable, []

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        return np.array(self.sinogram[views, rows].compute(scheduler="synchronous"))


def raw_scan_of(scan: xr.Dataset, geometry: Trajectory) -> RawScan:
    """A `normalised` scan, whose rows and columns have that geometry."""
    frames = DatasetFrames(scan["sinogram"], scan.attrs.get("input", "the array"))
    return RawScan(frames, geometry, "line-integrals", is_described=True)
