"""Passes over packed arrays that NumPy does slowly, or in an order that depends on the width."""

from distct.kernels.jit import In, Lanes, Out, ceil_div, kernel
from distct.kernels.lanes import maximum, zero_like

BLOCK = 128


@kernel
def block_dots(a: Lanes, b: Lanes, length: int, sums: Lanes) -> None:
    """The sum of a * b over each `BLOCK` elements: short enough for float32."""
    for block in range(ceil_div(length, BLOCK)):
        total = zero_like(a)
        for index in range(block * BLOCK, min((block + 1) * BLOCK, length)):
            total += a[index] * b[index]
        sums[block] = total


@kernel
def largest_magnitude(packed: Lanes, length: int, largest: Lanes) -> None:
    found = zero_like(packed)
    for index in range(length):
        found = maximum(abs(packed[index]), found)
    largest[0] = found


@kernel
def interleave(slices: In, packed: Out) -> None:
    """(slice, row, column) to (row, column, lane), a cached strip at a time."""
    for row in range(slices.shape[1]):
        for start in range(0, slices.shape[2], BLOCK):
            for lane in range(slices.shape[0]):
                source, target = slices[lane, row, start : start + BLOCK], packed[row, start:]
                for column in range(len(source)):
                    target[column, lane] = source[column]


@kernel
def separate(packed: In, slices: Out) -> None:
    """The inverse of `interleave`."""
    for row in range(slices.shape[1]):
        for start in range(0, slices.shape[2], BLOCK):
            for lane in range(slices.shape[0]):
                source, target = packed[row, start:], slices[lane, row, start : start + BLOCK]
                for column in range(len(target)):
                    target[column] = source[column, lane]
