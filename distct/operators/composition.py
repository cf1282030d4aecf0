"""Linear operators on sinograms, which compose with the projection: `blur @ matrix` is a Matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from distct.operators import packed
from distct.operators.matrix import Matrix, Views
from distct.operators.packed import Packed


class DetectorOperator(ABC):
    """A linear map of each view to a view of the same shape, such as a blur.

    It is given the readings that one rank of a problem owns, and must keep the spare lanes at 0.
    `places` says which of that rank's views they are. A stack's lanes are separate problems, so it
    must treat them alike and apart.
    """

    # True of a convolution along the columns whose gain is at most 1. After any other operator,
    # the preconditioner is scaled again by power iteration.
    keeps_preconditioner = False

    @abstractmethod
    def forward(self, sinogram: Packed, places: Views) -> Packed:
        """It may overwrite `sinogram`."""

    @abstractmethod
    def adjoint(self, sinogram: Packed, places: Views) -> Packed:
        """The exact transpose of `forward`. It must leave `sinogram` as it is."""

    def __matmul__(self, matrix: Matrix) -> Matrix:
        return _Product(self, matrix)


@dataclass(frozen=True)
class RayWeights(DetectorOperator):
    """A diagonal operator. The weights are a packed sinogram, or one view that stands for all."""

    weights: Packed

    def forward(self, sinogram: Packed, places: Views) -> Packed:
        return np.multiply(sinogram, self._at(places), out=sinogram)

    def adjoint(self, sinogram: Packed, places: Views) -> Packed:
        return np.multiply(sinogram, self._at(places), out=packed.like(sinogram))

    def __matmul__(self, matrix: Matrix) -> Matrix:
        product = super().__matmul__(matrix)
        product.least_width = max(matrix.least_width, self.weights.shape[-1])
        return product

    def _at(self, places: Views) -> Packed:
        return self.weights if len(self.weights) == 1 else self.weights[places]


class _Product(Matrix):
    def __init__(self, outer: DetectorOperator, inner: Matrix) -> None:
        super().__init__(inner.image_axes, inner.view_axes, len(inner.all_views), inner.own_views)
        self.outer, self.inner, self.least_width = outer, inner, inner.least_width

    def _project(self, views: Views, image: Packed, sinogram: Packed) -> None:
        self.inner._project(views, image, sinogram)
        sinogram[...] = self.outer.forward(sinogram, self.places(views))

    def _backproject(self, views: Views, sinogram: Packed, image: Packed) -> None:
        sinogram = np.ascontiguousarray(self.outer.adjoint(sinogram, self.places(views)), "f4")
        self.inner._backproject(views, sinogram, image)
