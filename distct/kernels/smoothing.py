"""Symmetric filters on one group of slices. `taps[k]` weighs each of the two values k away."""

from distct.kernels.gathers import lanes_above, lanes_below
from distct.kernels.jit import In, Lanes, kernel


@kernel
def within_slices(image: Lanes, size: int, taps: In, line: Lanes, out: Lanes) -> None:
    """Filter along y and x. The border's values go on past it. `line` has room for one row."""
    for row in range(size):
        for column in range(size):
            total = taps[0] * image[row * size + column]
            for k in range(1, len(taps)):
                north, south = max(row - k, 0) * size, min(row + k, size - 1) * size
                total += taps[k] * (image[north + column] + image[south + column])
            line[column] = total
        for column in range(size):
            total = taps[0] * line[column]
            for k in range(1, len(taps)):
                total += taps[k] * (line[max(column - k, 0)] + line[min(column + k, size - 1)])
            out[row * size + column] = total


@kernel
def across_slices(
    lower: Lanes, own: Lanes, upper: Lanes, pixels: int, taps: In, out: Lanes
) -> None:
    """Filter along z, given the groups below and above."""
    for pixel in range(pixels):
        below = above = own[pixel]
        under, over, total = lower[pixel], upper[pixel], taps[0] * below
        for k in range(1, len(taps)):
            below, under = lanes_below(under, below), lanes_below(under, under)
            above, over = lanes_above(above, over), lanes_above(over, over)
            total += taps[k] * (below + above)
        out[pixel] = total


@kernel
def enlarge(image: Lanes, size: int, lower: In, shares: In, out: Lanes) -> None:
    """Interpolate: along y and x, pixel k of `out` lies `shares[k]` past pixel `lower[k]`."""
    for row in range(len(lower)):
        for column in range(len(lower)):
            at, share = lower[row] * size + lower[column], shares[column]
            north = (image[at + 1] - image[at]) * share + image[at]
            south = (image[at + size + 1] - image[at + size]) * share + image[at + size]
            out[row * len(lower) + column] = (south - north) * shares[row] + north
