"""The small values in which a beam answers: its vectors, samplings of its pixels, and blocks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.arithmetic import ceil_div

Floats = NDArray[np.float64]

EVERY_VIEW = range(checks.MAX_VIEWS)


class Vectors(NamedTuple):
    """Where the scanner stands in each view. Each array is (view, 3): x, y and z in mm.

    Attributes:
        sources: The focal spots. Parallel rays have none, and give the way towards it instead.
        detector_centers: The middles of the detector.
        column_steps: From one column to the next.
        row_steps: From one row to the next. It is zero where each slice has its own source.
    """

    sources: Floats
    detector_centers: Floats
    column_steps: Floats
    row_steps: Floats


class Sampling(NamedTuple):
    """`number` of a detector's rows or columns, which lie `step` apart from `first` on."""

    first: float
    step: float
    number: int

    @property
    def places(self) -> Floats:
        """Where each of them lies among all the rows or columns."""
        return self.first + self.step * np.arange(self.number, dtype=np.float64)

    def joined(self, count: int) -> "Sampling":
        """With so many joined into one. The last may have fewer."""
        first = self.first + self.step * (count - 1) / 2
        return Sampling(first, self.step * count, ceil_div(self.number, count))

    def offset_in(self, total: int) -> float:
        """How far their middle lies from that of all the `total` rows or columns."""
        return self.first + self.step * (self.number - 1) / 2 - (total - 1) / 2


@dataclass(frozen=True)
class Block:
    """Slices that are computed together, and the rows and views that they are made from.

    Where rays leave the volume through its top or bottom, the slices go on past it.
    """

    slices: range
    rows: range
    views: range = EVERY_VIEW
