"""Total variation, with forward differences that are 0 across the image's border."""

from distct.kernels.jit import Lanes, helper, kernel
from distct.kernels.lanes import Vector, maximum, minimum, sqrt, zero_like


@helper
def _huber(length: Vector, tau: Vector) -> Vector:
    inner = minimum(length, tau)
    return length - inner + 0.5 * inner * (inner / tau)


@kernel
def huber(
    image: Lanes,
    rows: int,
    columns: int,
    taus: Lanes,
    isotropic: bool,
    above: Lanes,
    row_values: Lanes,
    gradient: Lanes,
) -> None:
    """The sum of huber(|grad x|) along each row, and the gradient of the whole sum.

    If not `isotropic`, the two differences are penalised separately. `above` is a row of zeros.
    """
    tau = taus[0]
    for row in range(rows):
        value, from_left = zero_like(image), zero_like(image)
        down = columns if row + 1 < rows else 0
        for column in range(columns):
            pixel = row * columns + column
            dx = image[pixel + (column + 1 < columns)] - image[pixel]
            dy = image[pixel + down] - image[pixel]
            if isotropic:
                length = sqrt(dx * dx + dy * dy)
                value += _huber(length, tau)
                inverse = 1 / maximum(length, tau)
                dx, dy = dx * inverse, dy * inverse
            else:
                value += _huber(abs(dx), tau) + _huber(abs(dy), tau)
                dx, dy = dx / maximum(abs(dx), tau), dy / maximum(abs(dy), tau)
            gradient[pixel] = (from_left - dx) + (above[column] - dy)
            from_left, above[column] = dx, dy
        row_values[row] = value
