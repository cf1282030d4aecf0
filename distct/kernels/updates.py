"""The element-by-element parts of iterations, each in one pass over memory."""

from distct.kernels.jit import In, Lanes, kernel
from distct.kernels.lanes import maximum, where

# Values below this are dropped: denormal arithmetic is very slow on some CPUs.
_TINY = 1e-30


@kernel
def divide_into(measured: Lanes, projected: Lanes, rays: int) -> None:
    """projected = measured / projected, kept finite where the projection is next to nothing."""
    for ray in range(rays):
        projected[ray] = measured[ray] / maximum(projected[ray], 1e-9 * measured[ray] + _TINY)


@kernel
def rescale(image: Lanes, factors: Lanes, inverse_sums: In) -> None:
    """image *= factors * inverse_sums, except in pixels whose inverse sum is 0."""
    for pixel, inverse_sum in enumerate(inverse_sums):
        if inverse_sum > 0:
            value = image[pixel] * (factors[pixel] * inverse_sum)
            image[pixel] = where(value < _TINY, 0, value)
