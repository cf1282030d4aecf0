"""Make a source of a user's dataset, which may have been selected, binned or edited with xarray."""

import numpy as np
import xarray as xr
from dask.task_spec import DataNode
from numpy.typing import NDArray

from distct.calibration.geometry.axis import Axis
from distct.compat.resuming import may_be_of_same_files
from distct.io.row_reader import RowReader
from distct.io.store.scan import binned, normalised
from distct.pipeline.output import Output
from distct.pipeline.source import SOURCE, ScanSource

_CALIBRATED = (
    "geometry",
    "slice_spacing",
    "center_row",
    "length_unit",
    "findings",
    "diagnostics",
    "notes",
    "warnings",
)


class DatasetSource(ScanSource):
    """A scan from Python, which is calibrated already.

    Only its graph tells which readers survived the user's edits. Nothing else looks into a graph.
    """

    def __init__(self, scan: xr.Dataset) -> None:
        self.scan = normalised(scan)
        self._origin: ScanSource | None = scan.encoding.get(SOURCE)
        self.full_scan = self._origin.full_scan if self._origin else self.scan
        self.readers = {
            key: node.value
            for key, node in (self.scan["sinogram"].__dask_graph__() or {}).items()
            if isinstance(node, DataNode) and isinstance(node.value, RowReader)
        }

    def recall(self, output: Output) -> None:
        """Take over what the run that began `output` found, if it found it in the same files."""
        held, scan, origin = output.held, self.scan, self._origin
        if not (held and origin and Axis.key in scan.attrs.get("findings", ())):
            return
        was_edited = scan.attrs["geometry"] != origin.full_scan.attrs["geometry"]
        if was_edited or all(held.get(k) == scan.attrs[k] for k in ("findings", "length_unit")):
            return
        if "input_files" in held:
            is_same = held["input_files"] == origin.fingerprint
        else:
            laid_out = output.path if output.is_begun else None
            is_same = may_be_of_same_files(held, scan.attrs["findings"], laid_out)
        if not is_same:
            return

        recalled = origin.recalled(held)
        whole, views = recalled.full_scan, _same_views(scan, origin, recalled)
        readers = dict(zip(self.readers, recalled.readers.values(), strict=False))
        is_reshaped = whole.sizes["view"] != origin.full_scan.sizes["view"]
        if readers or is_reshaped:
            self.recalled_digest = held["input_digest"]
        if is_reshaped:  # The user's graph does not fit, so the selection is made afresh.
            scan = binned(whole.isel(view=views), scan.attrs.get("bin", 1))
            scan = scan.sel(row=self.scan["row"].values, column=self.scan["column"].values)
            self.readers, readers = recalled.readers, {}
        per_view = {k: v for k, v in whole.isel(view=views).coords.items() if "view" in v.dims}
        found_since = [name for name in origin.full_scan.variables if name not in whole.variables]
        scan = scan.drop_vars(found_since, errors="ignore").assign_coords(per_view)
        self.scan = scan.assign_attrs({name: whole.attrs[name] for name in _CALIBRATED})
        for key, reader in readers.items():
            self.replace_reader(key, reader)


def _same_views(scan: xr.Dataset, origin: ScanSource, recalled: ScanSource) -> NDArray[np.intp]:
    """The views of `recalled` that stand for those which `scan` picked out of `origin`."""
    angles, picked = origin.full_scan["angle_deg"].values, scan["angle_deg"].values
    numbers = recalled.view_numbers
    if np.array_equal(angles, picked):
        return np.arange(len(numbers))
    order = np.argsort(angles)
    places = order[np.searchsorted(angles[order], picked).clip(max=len(order) - 1)]
    return numbers.searchsorted(origin.view_numbers[places]).clip(max=len(numbers) - 1)
