"""Edges and pores that linger in one column, and so pass for a fault of that column."""

from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader
from distct.preprocess.stripes import erratic_columns

_MANY_VIEWS = 48  # With these, the runs of views are so many that one or two count for little.
_MOST_PIXELS = 512**2  # A larger detector is slow to search, and likely to have such an edge.
_BLOCK_ROWS = 32


class LingeringEdges(Finding[bool]):
    """Finds whether the search for erratic columns must spare them. It repairs nothing itself."""

    key, default = "spares_edges", False

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        reader, (views, rows, columns) = sample.reader, sample.raw.frames.shape
        if not reader.steps.stripes or views >= _MANY_VIEWS:
            return calibration
        if (axis := reader.chain.axis_column) is None:
            return calibration
        if rows * columns > _MOST_PIXELS or _has_any(reader, axis):
            return calibration.with_value(self, True)
        return calibration

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_precorrections(spares_edges=True)


class LingeringTexture(Finding[bool]):
    """Has the search for stripes spare it. A store that was begun without this goes on without."""

    key, default = "spares_texture", False

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        return calibration.with_value(self, sample.reader.steps.stripes)

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_precorrections(spares_texture=True)


def _has_any(reader: RowReader, axis: float) -> bool:
    for first in range(0, reader.raw.frames.shape[1], _BLOCK_ROWS):
        for row in reader.thinned(1, slice(first, first + _BLOCK_ROWS)).swapaxes(0, 1):
            suspects = erratic_columns(row, axis, spares_edges=False)
            if suspects.any() and (suspects & ~erratic_columns(row, axis, spares_edges=True)).any():
                return True
    return False
