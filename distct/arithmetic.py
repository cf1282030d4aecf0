"""Small sums that several packages need."""

from collections.abc import Sequence


def ceil_div(top: int, bottom: int) -> int:
    """The quotient, rounded up."""
    return -(-top // bottom)


def slab_range(index: int, height: int, total: int) -> range:
    """The places in slab number `index`, where `total` places are cut into slabs of `height`."""
    return range(index * height, min((index + 1) * height, total))


def parabola_minimum(values: Sequence[float]) -> float:
    """Where the parabola through three evenly spaced values is lowest, in steps from the middle.

    It is 0 if the parabola has no minimum, or if a value is NaN.
    """
    before, middle, after = values
    bend = before - 2 * middle + after
    return (before - after) / (2 * bend) if bend > 0 else 0.0
