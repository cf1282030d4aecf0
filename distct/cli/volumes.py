"""What the commands that read any volume share."""

import re
from pathlib import PurePath

import xarray as xr

from distct.cli import say
from distct.errors import InputError
from distct.inspection.record import InspectionRecord
from distct.io.output import OutputFiles
from distct.io.store.flaws import keep_flaws
from distct.io.volumes.opening import VoxelSize, location_of, open_volume, own_store_of


def voxel_size_from(text: str | None) -> VoxelSize:
    try:
        return None if text is None else [float(one) for one in re.split(r"[,x]", text)]
    except ValueError:
        raise InputError(f"--voxel-size takes MM or Z,Y,X, such as 0.05, not {text!r}.") from None


def opened(source: str, voxel_size: str | None) -> xr.Dataset:
    return open_volume(source, voxel_size_from(voxel_size))


class Outputs:
    """A search's table, if one is wanted, and the findings that our own store keeps.

    Making one refuses a table that can't be written.
    """

    def __init__(
        self, volume: xr.Dataset, source: str, table: str | None, *, overwrite: bool
    ) -> None:
        self._volume, self._source, self._table, self._files = volume, source, table, None
        if table is None:
            return
        if PurePath(table).suffix.lower() != ".csv":
            raise InputError(f"The list can't go to {table}. Name a .csv file outside the store.")
        self._files = OutputFiles(table, store=location_of(volume), overwrite=overwrite)

    def write(self, table: str, flaws: xr.Dataset, record: InspectionRecord | None = None) -> None:
        if self._files is not None:
            self._files.write([(self._files.paths[0], [table.encode()])])
            say(f"Wrote {self._table}")
        if keep_findings(self._volume, flaws, record):
            say(f"See them with: distct view {self._source}")


def keep_findings(volume: xr.Dataset, flaws: xr.Dataset, record: InspectionRecord | None) -> bool:
    """False if the volume has no store of ours that can be written."""
    if not ((store := own_store_of(volume)) and keep_flaws(store, flaws)):
        return False
    return record is None or record.keep(store)
