"""The small part of a scan that findings are estimated from."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.calibration.thumbnails import Thumbnails, row_shifts_of
from distct.geometry import Trajectory
from distct.io.formats.frames import Frames
from distct.io.formats.raw import RawScan
from distct.io.row_reader import RowReader
from distct.operators.thread_pool import ThreadPool
from distct.preprocess.rows import Readings
from distct.sampling import regular_sample

Kept = TypeVar("Kept")

_ROWS_READ = 9  # Rows are slow to read, and a few usually meet the object.
_HELD_BYTES = 2**25  # So much of what was read is kept, for the next finding that asks for it.


@dataclass(frozen=True)
class Sample:
    """What the estimators may read of a scan.

    Attributes:
        reader: The scan, with the findings so far applied to it.
        settled: The keys of the findings that the user or the file has given or switched off.
        pool: The threads that may make a coarse volume.
    """

    reader: RowReader
    settled: frozenset[str] = frozenset()
    pool: ThreadPool = field(default_factory=ThreadPool)
    _kept: dict[object, Any] = field(default_factory=dict)
    _current: dict[object, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, reader: RowReader, settled: Collection[str], threads: int = 1) -> Self:
        """The sample of a scan to which nothing has been applied."""
        held: dict[str, Any] = {k: _RememberedFrames(one) for k, one in reader.raw.stacks.items()}
        return cls(
            replace(reader, raw=replace(reader.raw, **held)),
            frozenset(settled),
            ThreadPool(threads),
        )

    def through(self, reader: RowReader) -> Self:
        """The same sample, read through a reader to which more findings have been applied."""
        return replace(self, reader=reader)

    def once(self, make: Callable[["Sample"], Kept]) -> Kept:
        """What `make` gave when it was first asked for, whatever has been found since."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return self._kept[make]

    def current(self, make: Callable[["Sample"], Kept]) -> Kept:
        """What `make` gives through this reader. It is made again once a finding changes that."""
        if make not in self._current:
            self._current[make] = make(self)
        return self._current[make]

    @property
    def raw(self) -> RawScan:
        return self.reader.raw

    @property
    def geometry(self) -> Trajectory:
        return self.raw.geometry

    @cached_property
    def recorded(self) -> list[Readings]:
        """A few rows from near the midplane, as they were recorded."""
        central = self.geometry.central_rows(self.raw.frames.shape[1])
        return self.reader.readings(regular_sample(central, _ROWS_READ))

    @cached_property
    def sinograms(self) -> NDArray[Any]:
        """(view, row, column): the line integrals of those of the `recorded` rows that hold any.

        Stripes stay in, since removing them takes a known axis.
        """
        steps = replace(self.reader.steps, repair=True, stripes=False)
        chain = replace(self.reader.chain, steps=steps)
        rows = [
            chain.finish(r, []).values for r in map(chain.convert, self.recorded) if not r.blank
        ]
        return np.stack(rows, axis=1) if rows else np.empty(0)

    @property
    def thumbnails(self) -> Thumbnails:
        """They have a vertical drift undone, but no roll, and no beam hardening removed."""
        if (key := (Thumbnails, row_shifts_of(self.reader))) not in self._kept:
            self._kept[key] = Thumbnails.read(self.reader)
        small: Thumbnails = self._kept[key]
        return small


class _RememberedFrames(Frames):
    """Frames that are read whole if they are small. Of others, the latest reads are kept."""

    def __init__(self, frames: Frames) -> None:
        super().__init__(frames.path, frames.shape, frames.dtype, frames.views_per_read)
        self.frames, self.files = frames, frames.files
        self._reads: dict[str, NDArray[Any]] = {}

    @cached_property
    def _whole(self) -> NDArray[Any]:
        return self.frames.read()

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        if np.prod(self.shape) * self.dtype.itemsize <= _HELD_BYTES:
            return self._whole[views, rows].copy()
        key = repr((views, rows))
        values = self._reads.pop(key) if key in self._reads else self.frames.read(views, rows)
        self._reads[key] = values
        while sum(one.nbytes for one in self._reads.values()) > _HELD_BYTES:
            del self._reads[next(iter(self._reads))]
        return values.copy()
