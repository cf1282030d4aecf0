"""Edges that linger in one column, and so pass for a column that reads erratically."""

from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader


class LingeringEdges(Finding[bool]):
    """Finds whether the search for erratic columns must spare them. It repairs nothing itself."""

    key, default = "spares_edges", False

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        return calibration.with_value(self, sample.reader.steps.stripes)

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_mends(spares_edges=True)
