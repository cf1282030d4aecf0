"""Ray-by-ray updates, on an `operators.ray_matrix.RayMatrix`."""

import numpy as np

from distct.kernels.jit import In, Lanes, Out, helper, kernel
from distct.kernels.lanes import Vector, any_lane, maximum, minimum, where, zero_like

# No multiplicative step takes a pixel lower than this share of its value, so none reaches zero.
_LEAST_FACTOR = 1e-3
_TINY = 1e-30


@helper
def _entries(matrix: In, ray: int) -> range:
    return range(matrix.first_entry[ray], matrix.first_entry[ray + 1])


@helper
def _integrals(matrix: In, ray: int, image: Lanes) -> tuple[Vector, Vector]:
    """The sums of a x and of a^2 x along a ray."""
    plain, squared = zero_like(image), zero_like(image)
    for entry in _entries(matrix, ray):
        term = matrix.weight[entry] * image[matrix.pixel[entry]]
        plain += term
        squared += matrix.weight[entry] * term
    return plain, squared


@helper
def _share(amount: Vector, total: Vector) -> Vector:
    return where(total > _TINY, amount / total, 0)


@helper
def _scale_evenly(matrix: In, ray: int, factor: Vector, image: Lanes) -> None:
    for entry in _entries(matrix, ray):
        image[matrix.pixel[entry]] *= factor


@helper
def _scale_by_length(
    matrix: In, ray: int, gain: Vector, least: float, most: float, image: Lanes
) -> None:
    """x *= 1 + gain a, with the factor kept from `least` to `most`."""
    for entry in _entries(matrix, ray):
        factor = minimum(maximum(1 + matrix.weight[entry] * gain, least), most)
        value = image[matrix.pixel[entry]] * factor
        image[matrix.pixel[entry]] = where(value < _TINY, 0, value)


@kernel
def forward(matrix: In, rays: In, image: Lanes, integrals: Lanes) -> None:
    for slot, ray in enumerate(rays):
        integrals[slot] = _integrals(matrix, ray, image)[0]


@kernel
def squared_norms(matrix: In, norms: Out) -> None:
    for ray in range(len(norms)):
        total = 0.0
        for entry in _entries(matrix, ray):
            total += matrix.weight[entry] ** 2
        norms[ray] = total


@kernel
def fixed_sweep(
    matrix: In, rays: In, steps: In, measured: Lanes, floor: float, image: Lanes
) -> None:
    """x = max(x + step r a, floor), for each ray in turn."""
    for ray in rays:
        move = (measured[ray] - _integrals(matrix, ray, image)[0]) * steps[ray]
        for entry in _entries(matrix, ray):
            pixel = matrix.pixel[entry]
            image[pixel] = maximum(image[pixel] + matrix.weight[entry] * move, floor)


@kernel
def adaptive_sweep(
    matrix: In, rays: In, relaxations: In, measured: Lanes, max_change: float, image: Lanes
) -> None:
    """x += relaxation r a x / sum(a^2 x), by at most `max_change` of x, for each ray in turn."""
    least, most = max(1 - max_change, _LEAST_FACTOR), 1 + max_change
    for ray in rays:
        plain, squared = _integrals(matrix, ray, image)
        gain = _share((measured[ray] - plain) * relaxations[ray], squared)
        _scale_by_length(matrix, ray, gain, least, most, image)


@kernel
def clear_crossed(matrix: In, kept: Lanes, image: Lanes) -> None:
    """Multiply each ray's pixels by its `kept`, which is 0 or 1."""
    for ray in range(len(matrix.first_entry) - 1):
        if any_lane(kept[ray] < 1):
            _scale_evenly(matrix, ray, kept[ray], image)


@kernel
def disjoint(matrix: In, pairs: In, verdicts: Out) -> None:
    """Whether each pair of rays shares no pixel."""
    last_marked = np.full(matrix.size**2, -1, np.int32)
    for index in range(len(pairs)):
        for entry in _entries(matrix, pairs[index, 0]):
            last_marked[matrix.pixel[entry]] = index
        verdicts[index] = True
        for entry in _entries(matrix, pairs[index, 1]):
            if last_marked[matrix.pixel[entry]] == index:
                verdicts[index] = False
                break


SCALE, PAIR, WEIGHTED_PAIR = range(3)


@helper
def _correct(
    matrix: In, rule: int, first: int, second: int, measured: Lanes, taking: Vector, image: Lanes
) -> None:
    """One correction, in the lanes where `taking` is 1. The others are multiplied by exactly 1."""
    l1, squared1 = _integrals(matrix, first, image)
    y1 = measured[first]
    if rule == SCALE:
        _scale_evenly(matrix, first, where((taking > 0) & (l1 > _TINY), y1 / l1, 1), image)
        return
    l2, squared2 = _integrals(matrix, second, image)
    y2 = measured[second]
    moved = where((taking > 0) & (minimum(l1, l2) > _TINY), (y1 * l2 - y2 * l1) / (y1 + y2), 0)
    if rule == PAIR:
        _scale_evenly(matrix, first, 1 + _share(moved, l1), image)
        _scale_evenly(matrix, second, 1 - _share(moved, l2), image)
    else:
        _scale_by_length(matrix, first, _share(moved, squared1), _LEAST_FACTOR, np.inf, image)
        _scale_by_length(matrix, second, -_share(moved, squared2), _LEAST_FACTOR, np.inf, image)


@kernel
def correct(
    matrix: In,
    rule: int,
    pairs: In,
    measured: Lanes,
    usable: In,
    cursors: Out,
    owed: Out,
    flags: Out,
    flag_lanes: Lanes,
    image: Lanes,
) -> None:
    """Give each lane the `owed` corrections whose rays are `usable` in it, from its cursor on.

    Each lane keeps its own place in the cycle of `pairs`. One that finds nothing in a whole
    cycle is left owing. `flags` and `flag_lanes` are the same scratch vector.
    """
    position, wanted = cursors.min(), True
    while wanted:
        first, second = pairs[position % len(pairs)]
        wanted, taken = False, False
        for lane in range(len(owed)):
            seeking = (owed[lane] > 0) & (position < cursors[lane] + len(pairs))
            takes = (
                seeking & (position >= cursors[lane]) & usable[first, lane] & usable[second, lane]
            )
            flags[lane] = takes
            owed[lane] -= takes
            cursors[lane] = position + 1 if takes else cursors[lane]
            wanted, taken = wanted | seeking, taken | takes
        if taken:
            _correct(matrix, rule, first, second, measured, flag_lanes[0], image)
        position += 1
