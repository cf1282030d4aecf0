"""Many ranges and many groups at once, as arrays of indices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.lazy import import_module

Indices = NDArray[np.intp]


def concatenated_ranges(starts: NDArray[Any], lengths: Indices) -> NDArray[Any]:
    """All the numbers of those ranges, one range after another."""
    offsets = (starts - (np.cumsum(lengths) - lengths)).astype(starts.dtype)
    return np.repeat(offsets, lengths) + np.arange(lengths.sum(), dtype=starts.dtype)


def ranges(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """Which range each of those numbers is from, and the numbers."""
    return np.repeat(np.arange(len(lengths)), lengths), concatenated_ranges(starts, lengths)


def components(count: int, one: NDArray[Any], other: NDArray[Any]) -> Indices:
    """The number of the group that each of `count` items is in, if those pairs are joined."""
    links = import_module("scipy.sparse").coo_array(
        (np.ones(len(one), bool), (one, other)), shape=(count, count)
    )
    label = import_module("scipy.sparse.csgraph").connected_components
    return label(links, directed=False)[1].astype(np.intp)


def renumbered(labels: Indices) -> Indices:
    """The same groups, numbered from 0 with no gaps."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
