"""Trace rays through pixels, and lay the weights out as a matrix.

Coordinates are in pixels from the grid's top left corner, so pixel (row, column) is the unit
square at x = column, y = row. `projections` are `Trajectory.pixel_projections`. A box is (left,
top, right, bottom), and pixels in it are numbered
(row - top) * stride + (column - left).
"""

import math

import numpy as np

from distct.kernels.jit import In, Out, ceil_div, helper, kernel

LINE, STRIP, AREA = range(3)

Box = tuple[int, int, int, int]
Line = tuple[float, float, float]

# Rounding makes weights this small where a ray only touches a pixel's corner.
_NEGLIGIBLE = 1e-7


@helper
def ray_line(projection: In, column: float) -> Line:
    """(a, b, c) such that a x + b y + c is the distance from the ray, towards higher columns."""
    a = projection[0, 0] - column * projection[1, 0]
    b = projection[0, 1] - column * projection[1, 1]
    c = projection[0, 2] - column * projection[1, 2]
    length = math.sqrt(a * a + b * b)
    return a / length, b / length, c / length


@helper
def _trace_line(ray: Line, box: Box, stride: int, scale: float, pixel: Out, weight: Out) -> int:
    """Step along the axis that the ray is nearest to. Each step meets one pixel or two."""
    a, b, c = ray
    left, top, right, bottom = box
    first, last, low, high, step_stride, side_stride = top, bottom, left, right, stride, 1
    if abs(a) < abs(b):
        a, b = b, a
        first, last, low, high, step_stride, side_stride = left, right, top, bottom, 1, stride
    slope, offset, length = -b / a, -c / a, scale / abs(a)
    if abs(slope) < 1e-12:  # A ray along a pixel edge goes to the higher index, as in ASTRA.
        slope, offset = 0.0, offset + 1e-8
    per_pixel = 1 / max(abs(slope), 1e-30)

    found = 0
    for step in range(first, last):
        entry = offset + slope * step + min(slope, 0.0)
        side = math.floor(entry)
        share = min((side + 1 - entry) * per_pixel, 1.0)
        index = (step - first) * step_stride + (side - low) * side_stride
        # Always write, and keep the entry by counting it: a branch here is a coin toss.
        pixel[found], weight[found] = index, share * length
        found += (low <= side) & (side < high) & (share > _NEGLIGIBLE)
        pixel[found], weight[found] = index + side_stride, (1 - share) * length
        found += (low <= side + 1) & (side + 1 < high) & (1 - share > _NEGLIGIBLE)
    return found


@helper
def area_beyond(edge: Line, distance: float) -> float:
    """How much of a pixel lies past `edge`, if its centre lies `distance` past it."""
    long, short = max(abs(edge[0]), abs(edge[1])), min(abs(edge[0]), abs(edge[1]))
    overhang = (long + short) / 2 - abs(distance)
    if overhang <= 0:
        cut = 0.0
    elif overhang < short:
        cut = overhang * overhang / (2 * long * short)
    else:
        cut = (overhang - short / 2) / long
    return 1 - cut if distance > 0 else cut


@helper
def _trace_beam(
    near: Line, far: Line, model: int, box: Box, stride: int, scale: float, pixel: Out, weight: Out
) -> int:
    """The pixels between the two edges of a detector cell's beam."""
    left, top, right, bottom = box
    near_reach, far_reach = (abs(near[0]) + abs(near[1])) / 2, (abs(far[0]) + abs(far[1])) / 2
    found = 0
    for row in range(top, bottom):
        y = row + 0.5
        start, stop = _narrow(left, right, near[0], near[1] * y + near[2] + near_reach)
        start, stop = _narrow(start, stop, -far[0], far_reach - far[1] * y - far[2])
        for column in range(start, stop):
            past_near = near[0] * (column + 0.5) + near[1] * y + near[2]
            past_far = far[0] * (column + 0.5) + far[1] * y + far[2]
            area = area_beyond(near, past_near) - area_beyond(far, past_far)
            if area > _NEGLIGIBLE:
                pixel[found] = (row - top) * stride + column - left
                weight[found] = (
                    area * scale * (scale if model == AREA else 1 / (past_near - past_far))
                )
                found += 1
    return found


@helper
def _narrow(start: int, stop: int, slope: float, offset: float) -> tuple[int, int]:
    """The columns of start:stop that may have slope * x + offset > 0 at their centre."""
    if slope == 0:
        return (start, stop) if offset > 0 else (start, start)
    root = int(min(max(-offset / slope, start), stop))
    return (root, stop) if slope > 0 else (start, min(root + 1, stop))


@helper
def trace(
    projection: In,
    column: int,
    model: int,
    box: Box,
    stride: int,
    scale: float,
    pixel: Out,
    weight: Out,
) -> int:
    """List one ray's pixels and weights in `box`, and say how many. `scale` is the pixel size.

    `pixel` and `weight` are scratch, with room for every pixel of the box and two more.
    """
    if model == LINE:
        return _trace_line(ray_line(projection, column), box, stride, scale, pixel, weight)
    near, far = ray_line(projection, column - 0.5), ray_line(projection, column + 0.5)
    return _trace_beam(near, far, model, box, stride, scale, pixel, weight)


@helper
def tile_box(tile: int, side: int, size: int) -> Box:
    row, column = divmod(tile, ceil_div(size, side))
    return column * side, row * side, min((column + 1) * side, size), min((row + 1) * side, size)


@helper
def shadow(projection: In, model: int, columns: int, box: Box) -> tuple[int, int]:
    """The first column whose ray may meet the box, and how many do."""
    left, top, right, bottom = box
    reach, low, high = 1e-6 if model == LINE else 0.5, math.inf, -math.inf
    for x, y in ((left, top), (right, top), (left, bottom), (right, bottom)):
        depth = projection[1, 0] * x + projection[1, 1] * y + projection[1, 2]
        column = (projection[0, 0] * x + projection[0, 1] * y + projection[0, 2]) / depth
        low, high = min(low, column), max(high, column)
    start = math.ceil(min(max(low - reach, 0), columns))
    stop = math.floor(min(max(high + reach, -1), columns - 1)) + 1
    return start, max(stop - start, 0)


@kernel
def find_shadows(
    projections: In, model: int, columns: int, size: int, side: int, first: Out, runs: Out
) -> None:
    """`shadow`, for each tile and view."""
    for tile in range(first.shape[0]):
        box = tile_box(tile, side, size)
        for view in range(len(projections)):
            first[tile, view], runs[tile, view] = shadow(projections[view], model, columns, box)


@kernel
def trace_tiles(projections: In, model: int, scale: float, matrix: Out, fill: bool) -> None:
    """Write a tiled matrix's run lengths and entry offsets and, if `fill`, its entries."""
    pixel = np.empty(matrix.side**2 + 2, np.uint16)
    weight = np.empty(matrix.side**2 + 2, np.float32)
    newest = np.full(matrix.side * matrix.stride, -1)  # each pixel's last entry
    entry = 0
    for tile in range(matrix.first_column.shape[0]):
        box = tile_box(tile, matrix.side, matrix.size)
        for view in range(len(projections)):
            projection, group = projections[view], tile * len(projections) + view
            matrix.first_entry[group] = last_run_start = entry
            column = matrix.first_column[tile, view]
            for run in range(matrix.first_run[group], matrix.first_run[group + 1]):
                start = entry
                for k in range(
                    trace(projection, column, model, box, matrix.stride, scale, pixel, weight)
                ):
                    shared = newest[pixel[k]] >= last_run_start
                    own = newest[pixel[k]] = newest[pixel[k]] if shared else entry
                    if fill:
                        matrix.pixel[own], matrix.weight[2 * own + shared] = pixel[k], weight[k]
                    entry += not shared
                matrix.run_length[run], last_run_start = entry - start, start
                column += 1
    matrix.first_entry[-1] = entry


@kernel
def trace_rays(projections: In, model: int, scale: float, matrix: Out, fill: bool) -> None:
    """Write a ray matrix's offsets and, if `fill`, its entries."""
    size = matrix.size
    pixel, weight = np.empty(size**2 + 2, np.uint32), np.empty(size**2 + 2, np.float32)
    entry = 0
    for ray in range(len(projections) * matrix.columns):
        view, column = divmod(ray, matrix.columns)
        found = trace(
            projections[view], column, model, (0, 0, size, size), size, scale, pixel, weight
        )
        matrix.first_entry[ray] = entry
        for k in range(found if fill else 0):
            matrix.pixel[entry + k], matrix.weight[entry + k] = pixel[k], weight[k]
        entry += found
    matrix.first_entry[-1] = entry
