"""The element-by-element parts of iterations, each in one pass over memory."""

from distct.kernels.jit import Lanes, kernel
from distct.kernels.lanes import maximum, minimum, where

# Values below this are dropped: denormal arithmetic is very slow on some CPUs.
_TINY = 1e-30


@kernel
def divide_into(measured: Lanes, projected: Lanes, rays: int) -> None:
    """projected = measured / projected, kept finite where the projection is next to nothing."""
    for ray in range(rays):
        projected[ray] = measured[ray] / maximum(projected[ray], 1e-9 * measured[ray] + _TINY)


@kernel
def rescale(image: Lanes, factors: Lanes, inverse_sums: Lanes, pixels: int) -> None:
    """image *= factors * inverse_sums, except in pixels whose inverse sum is 0."""
    for pixel in range(pixels):
        value = image[pixel] * where(
            inverse_sums[pixel] > 0, factors[pixel] * inverse_sums[pixel], 1
        )
        image[pixel] = where(value < _TINY, 0, value)


@kernel
def add_weighted(image: Lanes, change: Lanes, weights: Lanes, floor: float, pixels: int) -> None:
    """image = max(image + weights * change, floor), with a weight for each pixel."""
    for pixel in range(pixels):
        image[pixel] = maximum(image[pixel] + weights[pixel] * change[pixel], floor)


@kernel
def combine(
    a: Lanes, x: Lanes, b: Lanes, y: Lanes, low: float, high: float, out: Lanes, length: int
) -> None:
    """out = a x + b y, clipped, with an `a` and a `b` for each lane."""
    first, second = a[0], b[0]
    for index in range(length):
        out[index] = minimum(high, maximum(low, first * x[index] + second * y[index]))
