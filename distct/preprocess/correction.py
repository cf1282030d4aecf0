"""What a finding may ask to have done to the line integrals, after the steps of preprocessing."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import NDArray


class Correction(ABC):
    """A small, picklable value that corrects any rows of a scan."""

    @property
    @abstractmethod
    def identity(self) -> object:
        """Plain values that tell it from any other. They go into a store's `input_digest`."""

    def for_views(self, views: NDArray[np.intp]) -> Self:
        """The same correction, for a sinogram that holds only those views."""
        return self

    def rows_needed(self, rows: range) -> range:
        """The rows that `apply` must be given to make `rows`."""
        return rows

    def moved(self, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Where the pixels of a (row, column) mask of the whole detector come to lie."""
        return mask

    @abstractmethod
    def apply(self, sinogram: NDArray[np.float32], rows: range) -> NDArray[np.float32]:
        """The corrected `rows`, from the (view, row, column) sinogram of their `rows_needed`."""
