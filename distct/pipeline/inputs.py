"""A job's input: a scan, with what it takes to calibrate it or to recall its calibration."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.calibration.axis import Axis
from distct.calibration.sense import Sense
from distct.diagnostics import Diagnostic
from distct.io.row_reader import readers_in, with_reader
from distct.io.store.diagnostics import stored_diagnostics
from distct.io.store.scan import binned, normalised
from distct.io.store.shards import finished
from distct.pipeline.output import Output
from distct.pipeline.resuming import data_digest
from distct.runtime.runner import Runner

if TYPE_CHECKING:
    from distct.pipeline.opening import Opening

OPENING = "opening"  # the key under which a scan's `encoding` holds the `Opening` that made it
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


class ScanInput:
    """A scan dataset from Python, which is calibrated already. `Opening` is the form for a path.

    Attributes:
        scan: The scan, as far as it is known.
        whole: The scan before any selection or binning, if it came from a path.
        is_calibrated: Whether nothing is left to find.
        recalled_digest: Where findings were recalled, they change the scan's digest. This is
            the one that the store holds, and finished slabs must be checked against their rows.
    """

    is_calibrated = True
    recalled_digest: str | None = None

    def __init__(self, scan: xr.Dataset) -> None:
        self.scan = normalised(scan)
        self.whole = scan.encoding[OPENING].whole if OPENING in scan.encoding else None

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return stored_diagnostics(self.scan.attrs)

    def calibrate(self, scan: xr.Dataset, runner: Runner) -> None:
        """Find what is unknown. `scan` is this input's own, perhaps read from a staged copy."""

    def recall(self, output: Output) -> None:
        """Take over what the run that began `output` found, if it found it in the same files."""
        held, scan = output.held, self.scan
        opening: Opening | None = scan.encoding.get(OPENING)
        if not (held and opening and Axis.key in scan.attrs.get("findings", ())):
            return
        was_edited = scan.attrs["geometry"] != opening.whole.attrs["geometry"]
        if was_edited or all(held.get(k) == scan.attrs[k] for k in ("findings", "length_unit")):
            return
        # The sense counts from the header's, which releases have read in both ways.
        found = {key: value for key, value in held.get("findings", {}).items() if key != Sense.key}
        found_alike = found.items() <= scan.attrs["findings"].items()
        if not _has_same_files(output, opening.fingerprint, found_alike=found_alike):
            return

        recalled = opening.whole_with(opening.calibration_in(held))
        views = _same_views(scan, opening.whole, recalled)
        readers = dict(zip(readers_in(scan), readers_in(recalled).values(), strict=False))
        if recalled.sizes["view"] != opening.whole.sizes["view"]:  # Its graph has another shape.
            readers, scan = {}, binned(recalled.isel(view=views), scan.attrs.get("bin", 1))
            scan = scan.sel(row=self.scan["row"].values, column=self.scan["column"].values)
            self.recalled_digest = held["input_digest"]
        per_view = {k: v for k, v in recalled.isel(view=views).coords.items() if "view" in v.dims}
        found_since = [name for name in opening.whole.variables if name not in recalled.variables]
        scan = scan.drop_vars(found_since, errors="ignore").assign_coords(per_view)
        self.scan = scan.assign_attrs({name: recalled.attrs[name] for name in _CALIBRATED})
        for key, reader in readers.items():
            self.scan = with_reader(self.scan, key, reader)
            self.recalled_digest = held["input_digest"]

    def digests(self, scan: xr.Dataset) -> dict[str, str]:
        """The attributes by which a store knows this input again."""
        fingerprints = [reader.fingerprint for reader in readers_in(scan).values()]
        files = {"input_files": fingerprints[0]} if fingerprints else {}
        return {"input_digest": self.recalled_digest or data_digest(scan), **files}


def _same_views(scan: xr.Dataset, whole: xr.Dataset, recalled: xr.Dataset) -> NDArray[np.intp]:
    """The views of `recalled` that stand for those which `scan` picked out of `whole`."""
    angles, picked = whole["angle_deg"].values, scan["angle_deg"].values
    if np.array_equal(angles, picked):
        return np.arange(recalled.sizes["view"])
    order = np.argsort(angles)
    places = order[np.searchsorted(angles[order], picked).clip(max=len(order) - 1)]
    own, other = (next(iter(readers_in(one).values()), None) for one in (whole, recalled))
    if own is None or other is None:
        return places
    return other.view_numbers.searchsorted(own.view_numbers[places]).clip(
        max=other.view_numbers.size - 1
    )


def _has_same_files(output: Output, fingerprint: str, *, found_alike: bool) -> bool:
    """A store that names no files passes if it has finished slabs, which will be compared.

    With none, it passes if all that it found was `found_alike` in these files.
    """
    if output.held and "input_files" in output.held:
        return output.held["input_files"] == fingerprint
    return found_alike or (output.is_begun and bool(finished(str(output.path)).any()))
