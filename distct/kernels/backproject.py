"""The pixel-driven back projection of the analytic methods."""

import numpy as np

from distct.kernels.jit import In, Lanes, ceil_div, kernel
from distct.kernels.lanes import zero_like
from distct.kernels.weights import tile_box

# A tile's shadows in one batch of views fit the first-level cache.
_SIDE, _BATCH = 16, 8


@kernel
def backproject(
    projections: In, squared: bool, filtered: Lanes, columns: int, image: Lanes, size: int
) -> None:
    """image += the sum over views of `filtered`, interpolated linearly, over depth or its square.

    Beyond the detector a view reads as its first or last column.
    """
    index = np.empty((_BATCH, _SIDE * _SIDE), np.uint32)
    lower = np.empty((_BATCH, _SIDE * _SIDE), np.float32)
    upper = np.empty((_BATCH, _SIDE * _SIDE), np.float32)
    across = (np.arange(_SIDE * _SIDE) % _SIDE).astype(np.float32)
    down = (np.arange(_SIDE * _SIDE) // _SIDE).astype(np.float32)
    zero, one, last = np.float32(0), np.float32(1), np.float32(columns - 1)

    for tile in range(ceil_div(size, _SIDE) ** 2):
        left, top, right, bottom = tile_box(tile, _SIDE, size)
        for first in range(0, len(projections), _BATCH):
            batch = min(_BATCH, len(projections) - first)
            for k in range(batch):
                (a, b, c), (d, e, f) = projections[first + k]
                c, f = (
                    a * (left + 0.5) + b * (top + 0.5) + c,
                    d * (left + 0.5) + e * (top + 0.5) + f,
                )
                a, b, c = np.float32(a), np.float32(b), np.float32(c)
                d, e, f = np.float32(d), np.float32(e), np.float32(f)
                for p in range(_SIDE * _SIDE):
                    nearness = one / (d * across[p] + e * down[p] + f)
                    position = min(max((a * across[p] + b * down[p] + c) * nearness, zero), last)
                    cell = min(np.floor(position), last - one)
                    gain = nearness * nearness if squared else nearness
                    index[k, p] = np.int32(cell)
                    upper[k, p] = gain * (position - cell)
                    lower[k, p] = gain - gain * (position - cell)

            for row in range(top, bottom):
                for column in range(left, right):
                    q = np.uint64((row - top) * _SIDE + column - left)
                    below, above = zero_like(image), zero_like(image)
                    for k in range(batch):
                        ray = (first + k) * columns + index[k, q]
                        below += lower[k, q] * filtered[ray]
                        above += upper[k, q] * filtered[ray + 1]
                    image[row * size + column] += below + above
