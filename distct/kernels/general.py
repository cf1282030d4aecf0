"""Projection for any source and panel, by Joseph's method (IEEE Trans. Med. Imaging 1, 1982).

A ray steps along the axis that it follows most closely, and interpolates in each plane of voxels.
The lanes hold a *bundle*: the rays to one group of rows in one column. A tile of voxels is copied
into cells (`cells.py`) once for each axis, and then serves all views.

`shape` is `operators.general_matrix.RayLayout`. Its lengths count voxels, as (z, y, x). An image is
(group, y, x, lane), and `ramp` is 0, 1, 2 ... by lane. `corners` are those of the tiles to work on.
"""

import numpy as np

from distct.kernels.cells import add_to_cells, read_cells
from distct.kernels.constants import GROUP_LANES as LANES
from distct.kernels.jit import In, Lanes, Out, helper, kernel
from distct.kernels.lanes import Vector, any_lane, floor, maximum, minimum, sqrt, where

TILE = (64, 32, 32)
RIM = (
    2  # A tile's planes have this many more cells each way. Places outside it go to the outermost.
)
SOURCE, FIRST_RAY, COLUMN_STEP, ROW_STEP = range(4)  # the rows of a view's `vectors`


@helper
def _axes(axis: int) -> tuple[int, int, int]:
    """The axis to step along, and the two within a plane. A bundle spreads along the last."""
    return (0, 1, 2) if axis == 0 else (axis, 3 - axis, 0)


@helper
def _find_shadow(shape: In, view: int, corner: In, sides: In, shadow: Out) -> bool:
    """The start and stop of the columns, and of the groups of rows, whose rays may meet a tile."""
    matrix, source = shape.inverses[view], shape.vectors[view, SOURCE]
    left, right, low, high, behind = np.inf, -np.inf, np.inf, -np.inf, 0
    for k in range(8):
        z = corner[0] - 1 + (k & 1) * (sides[0] + 1) - source[0]
        y = corner[1] - 1 + (k >> 1 & 1) * (sides[1] + 1) - source[1]
        x = corner[2] - 1 + (k >> 2) * (sides[2] + 1) - source[2]
        depth = matrix[2, 0] * z + matrix[2, 1] * y + matrix[2, 2] * x
        column = (matrix[0, 0] * z + matrix[0, 1] * y + matrix[0, 2] * x) / depth
        row = (matrix[1, 0] * z + matrix[1, 1] * y + matrix[1, 2] * x) / depth
        left, right, low, high = (
            min(left, column),
            max(right, column),
            min(low, row),
            max(high, row),
        )
        behind += depth <= 0
    if behind:
        left, right, low, high = -np.inf, np.inf, -np.inf, np.inf
    left, right = max(np.ceil(left), 0.0), min(np.floor(right), shape.columns - 1.0)
    low, high = max(np.ceil(low), 0.0), min(np.floor(high), shape.rows - 1.0)
    if behind == 8 or left > right or low > high:
        return False
    shadow[:] = int(left), int(right) + 1, int(low) // LANES, int(high) // LANES + 1
    return True


@helper
def _where_positive(span: tuple[float, float], start: float, end: float) -> tuple[float, float]:
    """The part of a span, within 0 to 1, where the line from `start` to `end` is above 0."""
    if start > 0 and end > 0:
        return span
    if start <= 0 and end <= 0:
        return 1.0, -1.0
    root = start / (start - end)
    return (span[0], min(span[1], root)) if start > 0 else (max(span[0], root), span[1])


@helper
def _planes_met(
    shape: In, view: int, column: int, group: int, axis: int, corner: In, sides: In
) -> tuple[int, int]:
    """The start and stop of a tile's planes in which a bundle, by its end rays, may be inside."""
    vectors, rows = shape.vectors, min(LANES, shape.rows - group * LANES)
    ray = vectors[view, FIRST_RAY, axis] + column * vectors[view, COLUMN_STEP, axis]
    ray += group * LANES * vectors[view, ROW_STEP, axis]
    one, other = 1 / ray, 1 / (ray + (rows - 1) * vectors[view, ROW_STEP, axis])
    near = corner[axis] - vectors[view, SOURCE, axis]
    far, span = near + sides[axis], (0.0, 1.0)
    span = _where_positive(span, near * one, far * one)  # Nothing behind the source counts.
    for k in _axes(axis)[1:]:
        ray = vectors[view, FIRST_RAY, k] + column * vectors[view, COLUMN_STEP, k]
        ray += group * LANES * vectors[view, ROW_STEP, k]
        a, b = ray * one, (ray + (rows - 1) * vectors[view, ROW_STEP, k]) * other
        start = vectors[view, SOURCE, k] - corner[k] + 1
        span = _where_positive(span, start + max(a * near, b * near), start + max(a * far, b * far))
        room = sides[k] + 1 - start
        span = _where_positive(span, room - min(a * near, b * near), room - min(a * far, b * far))
    return int(np.ceil(span[0] * sides[axis])), min(int(span[1] * sides[axis] + 1), sides[axis])


@helper
def _component(shape: In, view: int, column: int, rows: Vector, k: int) -> Vector:
    first = shape.vectors[view, FIRST_RAY, k] + column * shape.vectors[view, COLUMN_STEP, k]
    return first + rows * shape.vectors[view, ROW_STEP, k]


@helper
def _trace_bundle(
    shape: In,
    view: int,
    column: int,
    group: int,
    axis: int,
    corner: In,
    sides: In,
    ramp: Lanes,
    cells: Lanes,
    sinogram: Lanes,
    is_forward: bool,
) -> None:
    first, stop = _planes_met(shape, view, column, group, axis, corner, sides)
    if first >= stop:
        return
    (_, outer, inner), rows = _axes(axis), ramp[0] + group * LANES
    inverse, source = 1 / _component(shape, view, column, rows, axis), shape.vectors[view, SOURCE]
    outward = _component(shape, view, column, rows, outer) * inverse
    inward = _component(shape, view, column, rows, inner) * inverse
    one, other = outward * shape.spacings[outer], inward * shape.spacings[inner]
    step = where(rows < shape.rows, sqrt(shape.spacings[axis] ** 2 + one * one + other * other), 0)
    near = corner[axis] - source[axis]
    outer_start = source[outer] - corner[outer] + 1 + outward * near
    inner_start = source[inner] - corner[inner] + 1 + inward * near

    stride, area = TILE[inner] + RIM, (TILE[inner] + RIM) * (TILE[outer] + RIM)
    at = (view * shape.axes.shape[1] + group) * shape.columns + column
    total, plane = 0 * rows if is_forward else sinogram[at] * step, 0 * rows + first
    for p in range(first, stop):
        across = minimum(maximum(outer_start + plane * outward, 0), sides[outer] + 1)
        along = minimum(maximum(inner_start + plane * inward, 0), sides[inner] + 1)
        s, t, plane = across - floor(across), along - floor(along), plane + 1
        if is_forward:
            a, b, c, d = read_cells(cells, p * area, stride, across, along)
            total += a + b * t + s * (c + d * t)
        else:
            terms = total, total * t, total * s, total * s * t
            add_to_cells(cells, p * area, stride, across, along, terms)
    if is_forward:
        sinogram[at] += total * step


@helper
def _trace_view(
    shape: In,
    view: int,
    shadow: In,
    axis: int,
    corner: In,
    sides: In,
    ramp: Lanes,
    cells: Lanes,
    sinogram: Lanes,
    is_forward: bool,
) -> None:
    for group in range(shadow[2], shadow[3]):
        for column in range(shadow[0], shadow[1]):
            if shape.axes[view, group, column] == axis:
                _trace_bundle(
                    shape,
                    view,
                    column,
                    group,
                    axis,
                    corner,
                    sides,
                    ramp,
                    cells,
                    sinogram,
                    is_forward,
                )


@helper
def _steps_along(shape: In, view: int, shadow: In, axis: int) -> bool:
    """Whether any bundle in a tile's shadow does."""
    for group in range(shadow[2], shadow[3]):
        for column in range(shadow[0], shadow[1]):
            if shape.axes[view, group, column] == axis:
                return True
    return False


@helper
def _laid_along(axis: int, voxels: Out, floats: Out) -> tuple[Out, Out]:
    """A tile's voxels, and its cells' floats, with the planes of that axis first."""
    _, outer, inner = _axes(axis)
    planes = voxels.transpose(2, 0, 1) if axis == 0 else voxels.transpose(axis - 1, 2 - axis, 2)
    size = (TILE[axis], TILE[outer] + RIM, TILE[inner] + RIM, 4)
    return planes[1:], floats[: size[0] * size[1] * size[2] * 4].reshape(size)


@helper
def _sides_of(shape: In, image: In, corner: In) -> In:
    room = np.array([shape.slices, image.shape[1], image.shape[2]]) - corner
    return np.minimum(room, np.array(TILE))


@helper
def _blank_tile() -> Out:
    """(y, x, z), with one zero before each axis and two after it."""
    return np.zeros((TILE[1] + 3, TILE[2] + 3, TILE[0] + 3), np.float32)


@helper
def _fill_cells(axis: int, sides: In, voxels: In, floats: Out) -> None:
    (planes, cells), (_, outer, inner) = _laid_along(axis, voxels, floats), _axes(axis)
    for p in range(sides[axis]):
        for s in range(sides[outer] + RIM):
            a, c = planes[p, s, 0], planes[p, s + 1, 0] - planes[p, s, 0]
            for t in range(sides[inner] + RIM):
                next_a, next_c = planes[p, s, t + 1], planes[p, s + 1, t + 1] - planes[p, s, t + 1]
                cells[p, s, t, 0], cells[p, s, t, 1] = a, next_a - a
                cells[p, s, t, 2], cells[p, s, t, 3] = c, next_c - c
                a, c = next_a, next_c


@helper
def _add_cells(axis: int, sides: In, voxels: Out, floats: Out) -> None:
    """The transpose of `_fill_cells`. It leaves the cells zero."""
    (planes, cells), (_, outer, inner) = _laid_along(axis, voxels, floats), _axes(axis)
    for p in range(sides[axis]):
        for s in range(sides[outer]):
            for t in range(sides[inner]):
                own = cells[p, s + 1, t + 1, 0] - cells[p, s + 1, t + 1, 1]
                own -= cells[p, s + 1, t + 1, 2] - cells[p, s + 1, t + 1, 3]
                own += cells[p, s + 1, t, 1] - cells[p, s + 1, t, 3] + cells[p, s, t, 3]
                planes[p, s + 1, t + 1] += own + cells[p, s, t + 1, 2] - cells[p, s, t + 1, 3]
        cells[p] = 0


@kernel
def forward(
    shape: In, corners: In, ramp: Lanes, image: In, floats: Out, cells: Lanes, sinogram: Lanes
) -> None:
    """sinogram += A image. `floats` and `cells` are the same room for a tile's cells."""
    shadow = np.empty(4, np.int64)
    for corner in corners:
        sides, voxels, (bottom, top, left) = _sides_of(shape, image, corner), _blank_tile(), corner
        for z in range(0, sides[0], LANES):
            for y in range(sides[1]):
                for x in range(sides[2]):
                    for lane in range(min(LANES, sides[0] - z)):
                        value = image[(bottom + z) // LANES, top + y, left + x, lane]
                        voxels[y + 1, x + 1, z + lane + 1] = value
        for axis in range(3):
            is_filled = False
            for view in range(len(shape.vectors)):
                is_seen = _find_shadow(shape, view, corner, sides, shadow)
                if is_seen and _steps_along(shape, view, shadow, axis):
                    if not is_filled:
                        _fill_cells(axis, sides, voxels, floats)
                        is_filled = True
                    _trace_view(
                        shape, view, shadow, axis, corner, sides, ramp, cells, sinogram, True
                    )


@kernel
def adjoint(
    shape: In, corners: In, ramp: Lanes, sinogram: Lanes, floats: Out, cells: Lanes, image: Out
) -> None:
    """Set those tiles of the image to (A transposed) sinogram. The cells must be zeros."""
    shadow = np.empty(4, np.int64)
    for corner in corners:
        sides, voxels, (bottom, top, left) = _sides_of(shape, image, corner), _blank_tile(), corner
        for axis in range(3):
            is_filled = False
            for view in range(len(shape.vectors)):
                is_seen = _find_shadow(shape, view, corner, sides, shadow)
                if is_seen and _steps_along(shape, view, shadow, axis):
                    is_filled = True
                    _trace_view(
                        shape, view, shadow, axis, corner, sides, ramp, cells, sinogram, False
                    )
            if is_filled:
                _add_cells(axis, sides, voxels, floats)
        for z in range(0, sides[0], LANES):
            for y in range(sides[1]):
                for x in range(sides[2]):
                    for lane in range(LANES):
                        value = voxels[y + 1, x + 1, z + lane + 1]
                        image[(bottom + z) // LANES, top + y, left + x, lane] = value


@kernel
def add_interpolated(
    matrices: In,
    shares: Lanes,
    size: In,
    top: int,
    stop: int,
    ramp: Lanes,
    cells: Lanes,
    image: Lanes,
) -> None:
    """FDK's sum, for the image rows from `top` to `stop`: each view over the voxel's depth squared.

    `matrices` take (z, y, x, 1) to (column, row, 1) times the depth. `shares` is (view, group,
    lane), and `cells` is (view, column, row). `size` has the groups, the side, columns and rows.
    """
    groups, side, columns, rows = size
    for y in range(top, stop):
        for view in range(len(matrices)):
            m = matrices[view]
            for group in range(groups):
                share, z = shares[view * groups + group], ramp[0] + group * LANES
                if not any_lane(share > 0):
                    continue
                column = m[0, 0] * z + (m[0, 1] * y + m[0, 3])
                row, depth = (
                    m[1, 0] * z + (m[1, 1] * y + m[1, 3]),
                    m[2, 0] * z + (m[2, 1] * y + m[2, 3]),
                )
                for x in range(side):
                    nearness = 1 / maximum(depth + m[2, 2] * x, 0.05)
                    s = minimum(maximum((column + m[0, 2] * x) * nearness, 0), columns - 1)
                    t = minimum(maximum((row + m[1, 2] * x) * nearness, 0), rows - 1)
                    a, b, c, d = read_cells(cells, view * columns * rows, rows, s, t)
                    s, t = s - floor(s), t - floor(t)
                    value = (a + b * t + s * (c + d * t)) * share * nearness * nearness
                    image[(group * side + y) * side + x] += value
