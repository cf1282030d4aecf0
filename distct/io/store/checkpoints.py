"""A solver's state, saved inside an unfinished volume so that a run can go on from it.

Each array is kept as one file for each group of slices or rows, or for each view where the scanner
travels, so any partition can read it. A file is raw values followed by their CRC-32.
`latest.json` names the one whole checkpoint.
"""

import json
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.errors import WorkerGroupError
from distct.io.zarr_files import ZarrFiles

FOLDER = "records/checkpoints"
_LATEST = f"{FOLDER}/latest.json"


@dataclass(frozen=True)
class CheckpointFiles:
    """`identity` changes with the data and with the shape of the state."""

    files: ZarrFiles
    identity: str

    def latest(self) -> tuple[str, int] | None:
        """The name and the iteration of the checkpoint to go on from."""
        try:
            found = json.loads(self.files.read(_LATEST) or "")
            return (
                (found["name"], found["iteration"]) if found["identity"] == self.identity else None
            )
        except (ValueError, KeyError, TypeError):
            return None

    def commit(self, name: str, iteration: int) -> None:
        """Once every rank has written its files, make them the latest, and delete the others."""
        pointer = {"name": name, "iteration": iteration, "identity": self.identity}
        self.files.write(_LATEST, json.dumps(pointer).encode())
        for other in set(self.files.names(FOLDER)) - {name, "latest.json"}:
            self.discard(other)

    def discard(self, name: str) -> None:
        self.files.discard(f"{FOLDER}/{name}")

    def write(self, key: str, values: NDArray[Any]) -> None:
        content = np.ascontiguousarray(values).ravel().view(np.uint8).data
        self.files.write(f"{FOLDER}/{key}", content, _checksum(content))

    def read_into(self, key: str, values: NDArray[Any]) -> None:
        """A damaged checkpoint is deleted, so that the next try starts from the beginning."""
        content = memoryview(self.files.read(f"{FOLDER}/{key}") or b"")
        if len(content) != values.nbytes + 4 or _checksum(content[:-4]) != content[-4:]:
            self.files.discard(_LATEST)
            raise WorkerGroupError("The checkpoint is damaged.")
        values[...] = np.frombuffer(content[:-4], values.dtype).reshape(values.shape)


def _checksum(content: memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")
