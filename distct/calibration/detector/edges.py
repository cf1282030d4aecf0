"""Edges and pores that linger in one column, and so pass for a fault of that column."""

from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.io.row_reader import RowReader

_MANY_VIEWS = 48  # With these, the runs of views are so many that one or two count for little.


class LingeringEdges(Finding[bool]):
    """Has the search for erratic columns spare them, in a scan of few views."""

    key, default = "spares_edges", False

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        is_needed = sample.reader.steps.stripes and sample.geometry.views < _MANY_VIEWS
        return calibration.with_value(self, True) if is_needed else calibration

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_precorrections(spares_edges=True)


class LingeringTexture(Finding[bool]):
    """Has the search for stripes spare it. A store that was begun without this goes on without."""

    key, default = "spares_texture", False

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        return calibration.with_value(self, sample.reader.steps.stripes)

    def applied(self, reader: RowReader, calibration: Calibration) -> RowReader:
        return reader.with_precorrections(spares_texture=True)
