"""Stretch a line of values onto the 16 lanes of a vector, such as slices onto rows.

The lanes lie `step` values apart. Each takes the values under a tent that falls from 1 to 0 within
`reach` of it. A reach of 1 interpolates, and a reach of `step` is the transpose of that.

There are two ways. With AVX-512, one permutation fetches a value for every lane. Other CPUs make
use of the lanes reading nearly side by side: each half of the vector loads a few runs of values,
its *taps*, and a lane gives the weight 0 to those that it does not need.

A *position* is where the first lane begins to read, as a whole number with `BITS` after the point.
"""

import numpy as np

from distct.kernels.gathers import by_half, halves, nearby, permutes_quickly
from distct.kernels.jit import Lanes, helper
from distct.kernels.lanes import Vector, floor, maximum, minimum, where

BITS = 32
PERMUTED = 0  # in place of a number of taps
FEWEST_TAPS = 3

_BIAS = 1.5 * 2.0 ** (52 - BITS)  # In a sum with this, a float's last bits are a position.
_MIDDLE = 3.5  # of half a vector's lanes
_FLOAT_BITS, _FLOAT_ONE = 23, 0x3F800000


@helper
def fixed(value: float) -> int:
    """As a position. Unlike a conversion, this takes several values at once on any CPU."""
    return int(np.float64(value + _BIAS).view(np.int64) - np.float64(_BIAS).view(np.int64))


@helper
def whole(value: float) -> int:
    """The same for a plain number, which is rounded down."""
    return fixed(np.floor(value) / (1 << BITS))


@helper
def taps_for(step: float, reach: float) -> float:
    """A permutation reaches 32 values, and three under a tent."""
    if permutes_quickly() and step < 2 and reach <= 1.5:
        return float(PERMUTED)
    return max(float(np.ceil(2 * _MIDDLE * abs(step - 1) + 2 * max(reach, 1))), FEWEST_TAPS)


@helper
def lead(step: float, reach: float, taps: float) -> float:
    """From the first lane's place to its position. The taps lie evenly about the lanes' places."""
    return 1 - reach if taps == PERMUTED else _MIDDLE * (step - 1) + 1 - taps / 2


@helper
def spacing_of(ramp: Vector, step: float, taps: int) -> Vector:
    """What each lane adds to `_one_plus_fraction`. `ramp` is 0, 1, 2 ... by lane.

    The sum is how far the lane lies past its second tap, or with none, where it begins to read.
    """
    if taps == PERMUTED:
        return ramp * step - 1
    middles = by_half(ramp, np.float32(_MIDDLE), np.float32(_MIDDLE + 8))
    return (ramp - middles) * (step - 1) + (taps / 2 - 3)


@helper
def _one_plus_fraction(position: int) -> np.float32:
    """It is put together from bits, which is quicker than a conversion."""
    fraction = (position >> (BITS - _FLOAT_BITS)) & ((1 << _FLOAT_BITS) - 1)
    return np.uint32(fraction | _FLOAT_ONE).view(np.float32)


@helper
def _placed(position: int, advance: int, like: Vector) -> tuple[int, int, Vector]:
    """Where each half's first tap begins, and its `_one_plus_fraction`."""
    upper = position + (advance >> 1)
    fractions = by_half(like, _one_plus_fraction(position), _one_plus_fraction(upper))
    return position >> BITS, upper >> BITS, fractions


@helper
def interpolated(values: Lanes, position: int, advance: int, spacing: Vector, taps: int) -> Vector:
    """With a reach of 1. The next vector would begin `advance` further on."""
    if taps == PERMUTED:
        start, offsets = position >> BITS, spacing + _one_plus_fraction(position)
        before, after = nearby(values, start, offsets, 0), nearby(values, start, offsets, 1)
        return before + (offsets - floor(offsets)) * (after - before)
    if taps > FEWEST_TAPS:
        return under_tent(values, position, advance, spacing, taps, np.float32(1))
    lower, upper, fractions = _placed(position, advance, spacing)
    past, middle = spacing + fractions, halves(values, lower + 1, upper + 1)
    side = where(past < 0, halves(values, lower, upper), halves(values, lower + 2, upper + 2))
    return middle + abs(past) * (side - middle)


@helper
def under_tent(
    values: Lanes, position: int, advance: int, spacing: Vector, taps: int, slope: np.float32
) -> Vector:
    """With a reach of 1 / `slope`."""
    if taps == PERMUTED:
        # Value t lies (t + 1) * slope - past along a tent that rises to 1 and falls to 0 at 2.
        start, offsets = position >> BITS, spacing + _one_plus_fraction(position)
        past = (offsets - floor(offsets)) * slope
        first, second = nearby(values, start, offsets, 0), nearby(values, start, offsets, 1)
        if slope >= 1:
            total = minimum(slope - past, past + (2 - slope)) * first
            return total + maximum(past + (2 - 2 * slope), 0) * second
        total = (slope - past) * first + minimum(2 * slope - past, past + (2 - 2 * slope)) * second
        return total + maximum(past + (2 - 3 * slope), 0) * nearby(values, start, offsets, 2)
    lower, upper, fractions = _placed(position, advance, spacing)
    past = slope * spacing + slope * fractions
    total = maximum((1 - slope) - past, 0) * halves(values, lower, upper)
    for tap in range(1, taps - 1):
        total += maximum(1 - abs(past), 0) * halves(values, lower + tap, upper + tap)
        past -= slope
    return total + maximum(past + 1, 0) * halves(values, lower + taps - 1, upper + taps - 1)
