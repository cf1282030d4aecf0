"""Edges that linger in one column, and so pass for a column that reads erratically."""

from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader

_MANY_VIEWS = 128  # With these, the runs of views are so many that one or two count for little.


class LingeringEdges(Finding[bool]):
    """Finds whether the search for erratic columns must spare them. It repairs nothing itself."""

    key, default = "spares_edges", False

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if sample.reader.steps.stripes and sample.geometry.views < _MANY_VIEWS:
            return calibration.with_value(self, True)
        return calibration

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_mends(spares_edges=True)
