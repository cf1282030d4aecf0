"""A job's input: a scan, with what it takes to calibrate it or to recall its calibration."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from distct.io.row_reader import readers_in, with_reader
from distct.io.store.scan import normalised
from distct.io.store.shards import finished
from distct.pipeline.output import Output
from distct.pipeline.resuming import data_digest
from distct.runtime.runner import Runner

if TYPE_CHECKING:
    from distct.pipeline.opening import Opening

OPENING = "opening"  # the key under which a scan's `encoding` holds the `Opening` that made it


class ScanInput:
    """A scan dataset from Python, which is calibrated already. `Opening` is the form for a path.

    Attributes:
        scan: The scan, as far as it is known.
        is_calibrated: Whether nothing is left to find.
        recalled_digest: Where findings were recalled, they change the scan's digest. This is
            the one that the store holds, and finished slabs must be checked against their rows.
    """

    is_calibrated = True
    recalled_digest: str | None = None

    def __init__(self, scan: xr.Dataset) -> None:
        self.scan = normalised(scan)

    def calibrate(self, scan: xr.Dataset, runner: Runner) -> None:
        """Find what is unknown. `scan` is this input's own, perhaps read from a staged copy."""

    def recall(self, output: Output) -> None:
        """Take over what the run that began `output` found, if it found it in the same files."""
        held, scan = output.held, self.scan
        opening: Opening | None = scan.encoding.get(OPENING)
        if not (held and opening and "findings" in scan.attrs):
            return
        was_edited = scan.attrs["geometry"] != opening.whole.attrs["geometry"]
        if was_edited or held.get("findings") == scan.attrs["findings"]:
            return
        found_alike = held.get("findings", {}).items() <= scan.attrs["findings"].items()
        if not _has_same_files(output, opening.fingerprint, found_alike=found_alike):
            return

        recalled = opening.whole_with(opening.calibration_in(held))
        angles = opening.whole["angle_deg"].values
        order = np.argsort(angles)
        views = order[np.searchsorted(angles[order], scan["angle_deg"]).clip(max=len(order) - 1)]
        per_view = {k: v for k, v in recalled.isel(view=views).coords.items() if "view" in v.dims}
        found = {
            name: recalled.attrs[name] for name in ("geometry", "findings", "notes", "warnings")
        }
        self.scan = scan.assign_coords(per_view).assign_attrs(found)
        for key, reader in zip(readers_in(scan), readers_in(recalled).values(), strict=False):
            self.scan = with_reader(self.scan, key, reader)
            self.recalled_digest = held["input_digest"]

    def digests(self, scan: xr.Dataset) -> dict[str, str]:
        """The attributes by which a store knows this input again."""
        fingerprints = [reader.fingerprint for reader in readers_in(scan).values()]
        files = {"input_files": fingerprints[0]} if fingerprints else {}
        return {"input_digest": self.recalled_digest or data_digest(scan), **files}


def _has_same_files(output: Output, fingerprint: str, *, found_alike: bool) -> bool:
    """A store that names no files passes if it has finished slabs, which will be compared.

    With none, it passes if all that it found was `found_alike` in these files.
    """
    if output.held and "input_files" in output.held:
        return output.held["input_files"] == fingerprint
    return found_alike or (output.is_begun and bool(finished(str(output.path)).any()))
