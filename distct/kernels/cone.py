"""Cone-beam projection, a column of voxels at a time, with z in the lanes.

In one view, the voxels above a pixel share their detector columns and their magnification. So a
column is stretched onto the detector's rows by linear interpolation, and then added to each of its
detector columns with the weight that the pixel has in a fan.

`shape` is `operators.cone.Shape`. An image is (group, y, x, lane), and `lines` is (view, column,
group, lane) with `shape.pad` spare groups at each end of a column. `ramp` is 0, 1, 2 ... by lane.
"""

import math

import numpy as np

from distct.kernels import GROUP_LANES as LANES
from distct.kernels.jit import In, Lanes, Out, ceil_div, helper, kernel
from distct.kernels.lanes import Vector, maximum, shifted, zero_like
from distct.kernels.weights import AREA, LINE, area_beyond, ray_line, tile_box

SIDE = 8
INTERPOLATED = -1  # in place of a weight model: FDK's back projection


# Positions along z are whole numbers with this many bits after the point.
_BITS = 32
_UNIT = 1 << _BITS

Sampling = tuple[Vector, int, int, int, np.float32]


@helper
def _sampling(start: float, step: float, reach: float, ramp: Lanes) -> Sampling:
    """For a tent that reaches `reach` either way, at positions `step` apart from `start` on."""
    drift = (LANES - 1) * (step - 1)
    lead, taps = min(drift, 0.0) - reach, int(abs(drift) + 2 * reach) + 1
    distances = ramp[0] * ((step - 1) / reach) - (lead + 1) / reach
    first, stride = int((start + lead + 1) * _UNIT), int(LANES * step * _UNIT)
    return distances, first, stride, taps, np.float32(1 / reach)


@helper
def _sampled(source: Lanes, origin: int, last: int, group: int, sampling: Sampling) -> Vector:
    """The tent's sum about each lane's position, among the floats from `origin` on.

    A lane wants floats near its own place, so a few shifted loads serve all lanes.
    """
    distances, first, stride, taps, inverse = sampling
    position = first + group * stride
    distance = distances + np.float32(position & (_UNIT - 1)) * (inverse * np.float32(1 / _UNIT))
    start, total = origin + min(max(position >> _BITS, 0), last), zero_like(source)
    for tap in range(taps):
        total += maximum(0, 1 - abs(distance)) * shifted(source, start + tap)
        distance -= inverse
    return total


@helper
def _columns(
    shape: In, view: int, rays: In, x: float, y: float, weight: Out
) -> tuple[int, int, float]:
    """A pixel's first detector column, how many it has, and its depth. Fills in their weights."""
    projection = shape.projections[view]
    depth = projection[1, 0] * x + projection[1, 1] * y + projection[1, 2]
    nearness = 1 / depth
    u = (projection[0, 0] * x + projection[0, 1] * y + projection[0, 2]) * nearness
    if shape.model == INTERPOLATED:
        u = min(max(u, 0.0), shape.columns - 1.0)
        first = min(int(u), shape.columns - 2)
        weight[0], weight[1] = (first + 1 - u) * nearness**2, (u - first) * nearness**2
        return first, 2, depth

    slant = abs(projection[0, 0] - u * projection[1, 0]) + abs(
        projection[0, 1] - u * projection[1, 1]
    )
    reach = 0.5 * slant / (depth - abs(projection[1, 0]) - abs(projection[1, 1])) + 1e-5
    reach += 0 if shape.model == LINE else 0.5
    first = max(math.ceil(u - reach), 0)
    count = min(min(math.floor(u + reach) + 1, shape.columns) - first, len(weight))
    for k in range(count):
        a, b, c = rays[view, first + k, 0], rays[view, first + k, 1], rays[view, first + k, 2]
        distance = a * x + b * y + c
        if shape.model == LINE:
            inside = (rays[view, first + k, 3] - abs(distance)) * rays[view, first + k, 4]
            weight[k] = min(max(inside, 0.0), 1.0) * rays[view, first + k, 5]
        else:
            far = rays[view, first + k + 1]
            past = far[0] * x + far[1] * y + far[2]
            area = area_beyond((a, b, c), distance) - area_beyond((far[0], far[1], far[2]), past)
            weight[k] = (
                area * shape.scale * (shape.scale if shape.model == AREA else 1 / (distance - past))
            )
    return first, count, depth


@kernel
def describe_rays(shape: In, rays: Out) -> None:
    """Each ray's line, or its cell's lower edge; and the trapezoid of its lengths in a pixel."""
    for view in range(len(rays)):
        for column in range(rays.shape[1]):
            a, b, c = ray_line(
                shape.projections[view], column - (0.0 if shape.model == LINE else 0.5)
            )
            long, short = max(abs(a), abs(b)), max(min(abs(a), abs(b)), 1e-6)
            for k, value in enumerate((a, b, c, (long + short) / 2, 1 / short, shape.scale / long)):
                rays[view, column, k] = value


@kernel
def forward(shape: In, rays: In, ramp: Lanes, image: Lanes, tile: Lanes, lines: Lanes) -> None:
    """lines += A image. `tile` is zeros: room for a tile's columns, with their padding."""
    size, pad, weight = shape.size, shape.pad, np.empty(shape.most_columns, np.float32)
    height, line = shape.slice_groups + 2 * pad, shape.row_groups + 2 * pad
    last = LANES * (height - pad)
    for index in range(ceil_div(size, SIDE) ** 2):
        left, top, right, bottom = tile_box(index, SIDE, size)
        for group in range(shape.slice_groups):
            for row in range(top, bottom):
                for column in range(left, right):
                    own = ((row - top) * SIDE + column - left) * height + pad
                    tile[own + group] = image[(group * size + row) * size + column]

        for view in range(len(shape.projections)):
            for row in range(top, bottom):
                for column in range(left, right):
                    first, count, depth = _columns(
                        shape, view, rays, column + 0.5, row + 0.5, weight
                    )
                    origin = ((row - top) * SIDE + column - left) * height * LANES
                    start = shape.first_row * depth - shape.first_slice + LANES * pad
                    sampling = _sampling(start, depth, 1.0, ramp)
                    target = (view * shape.columns + first) * line + pad
                    for group in range(shape.row_groups if count > 0 else 0):
                        value = _sampled(tile, origin, last, group, sampling)
                        for k in range(count):
                            lines[target + k * line + group] += weight[k] * value


@kernel
def backward(
    shape: In, rays: In, ramp: Lanes, lines: Lanes, mixed: Lanes, tile: Lanes, image: Lanes
) -> None:
    """image += (A transposed) lines, or FDK's sum. `mixed` has room for `SIDE` detector columns."""
    size, pad, weight = shape.size, shape.pad, np.empty(shape.most_columns, np.float32)
    groups, line = shape.slice_groups, shape.row_groups + 2 * pad
    last, steps = LANES * (line - pad), np.empty(SIDE)
    for index in range(ceil_div(size, SIDE) ** 2):
        left, top, right, bottom = tile_box(index, SIDE, size)
        for k in range(SIDE * SIDE * groups):
            tile[k] = 0

        for view in range(len(shape.projections)):
            for row in range(top, bottom):
                # A whole row is mixed first: a shifted load of what was just stored would stall.
                for p in range(right - left):
                    first, count, depth = _columns(
                        shape, view, rays, left + p + 0.5, row + 0.5, weight
                    )
                    steps[p], source = 1 / depth, (view * shape.columns + first) * line
                    for group in range(pad, line - pad):
                        value = zero_like(image)
                        for k in range(count):
                            value += weight[k] * lines[source + k * line + group]
                        mixed[p * line + group] = value
                    if shape.model == INTERPOLATED:  # Past its ends, a column goes on as it ends.
                        below = weight[0] * lines[source] + weight[1] * lines[source + line]
                        above = (
                            weight[0] * lines[source + line - 1]
                            + weight[1] * lines[source + 2 * line - 1]
                        )
                        for group in range(pad):
                            mixed[p * line + group], mixed[(p + 1) * line - 1 - group] = (
                                below,
                                above,
                            )
                for p in range(right - left):
                    step, own = steps[p], ((row - top) * SIDE + p) * groups
                    start = shape.first_slice * step - shape.first_row + LANES * pad
                    reach = 1.0 if shape.model == INTERPOLATED else step
                    sampling = _sampling(start, step, reach, ramp)
                    for group in range(groups):
                        tile[own + group] += _sampled(
                            mixed, p * line * LANES, last, group, sampling
                        )

        for group in range(groups):
            for row in range(top, bottom):
                for column in range(left, right):
                    own = ((row - top) * SIDE + column - left) * groups
                    image[(group * size + row) * size + column] += tile[own + group]
