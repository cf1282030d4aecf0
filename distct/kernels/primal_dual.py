"""The element-by-element halves of `methods.primal_dual`, each in one pass over memory."""

from distct.kernels.constants import TILE_SIDE
from distct.kernels.jit import Lanes, ceil_div, helper, kernel
from distct.kernels.lanes import Vector, any_lane, maximum, minimum, sqrt, zero_like

# A pixel has a dual value for its difference to each neighbour.
EAST, SOUTH, WEST, NORTH = range(4)
# The rows of `constants`: the image's step, the over-relaxation, and what a dual of 1 stands for.
# Then, in that unit: the duals' steps for differences either way, their bound, and Huber's term.
STEP, RELAXATION, UNIT, FORWARD, BACKWARD, RADIUS, SMOOTHING = range(7)
PER_CENT = 100  # `weight_cut` lowers a voxel's local weight of the penalty by so many per cent.


@helper
def _descend_row(
    image: Lanes,
    ahead: Lanes,
    duals: Lanes,
    row: int,
    columns: range,
    size: int,
    kept: Vector,
    constants: Lanes,
    low: float,
    high: float,
) -> tuple[Vector, Vector]:
    step, relaxation, unit = constants[STEP], constants[RELAXATION], constants[UNIT]
    moved, energy = zero_like(image), zero_like(image)
    for column in columns:
        pixel = row * size + column
        at = 4 * pixel
        slope = ahead[pixel] - unit * (duals[at] + duals[at + 1])
        slope -= unit * (duals[at + 2] + duals[at + 3])
        if column > 0:
            slope += unit * duals[at - 4 + EAST]
        if row > 0:
            slope += unit * duals[at - 4 * size + SOUTH]
        if column + 1 < size:
            slope += unit * duals[at + 4 + WEST]
        if row + 1 < size:
            slope += unit * duals[at + 4 * size + NORTH]
        old = image[pixel]
        new = kept * minimum(high, maximum(low, old - step * slope))
        change = new - old
        relaxed = old + relaxation * change
        # Adding and taking away a little flushes what would decay into slow denormals.
        ahead[pixel], image[pixel] = new + change, (relaxed + 1e-24) - 1e-24
        moved += change * change
        energy += new * new
    return moved, energy


@helper
def _ascend_row(
    image: Lanes,
    ahead: Lanes,
    duals: Lanes,
    weight_cut: Lanes,
    row: int,
    columns: range,
    size: int,
    kept: Vector,
    constants: Lanes,
    reweighting: Vector,
) -> None:
    forward, backward, radius = constants[FORWARD], constants[BACKWARD], kept * constants[RADIUS]
    relaxation, rest = constants[RELAXATION], 1 - constants[RELAXATION]
    smoothing = constants[SMOOTHING]
    up, down = size * (row > 0), size * (row + 1 < size)
    for column in columns:
        pixel = row * size + column
        left, right, at = pixel - (column > 0), pixel + (column + 1 < size), 4 * pixel
        dx, dy = image[right] - image[left], image[pixel + down] - image[pixel - up]
        narrowing = 1 + reweighting * sqrt(dx * dx + dy * dy)  # of the radius
        here = ahead[pixel]
        east = duals[at + EAST] + forward * (ahead[right] - here)
        south = duals[at + SOUTH] + forward * (ahead[pixel + down] - here)
        west = duals[at + WEST] + backward * (ahead[left] - here)
        north = duals[at + NORTH] + backward * (ahead[pixel - up] - here)
        length = sqrt((east * east + south * south) + (west * west + north * north))
        bound = radius - radius * (1 / PER_CENT) * weight_cut[pixel]
        shrink = relaxation * bound / maximum(length * narrowing, bound + smoothing * narrowing)
        duals[at + EAST] = shrink * east + rest * duals[at + EAST]
        duals[at + SOUTH] = shrink * south + rest * duals[at + SOUTH]
        duals[at + WEST] = shrink * west + rest * duals[at + WEST]
        duals[at + NORTH] = shrink * north + rest * duals[at + NORTH]


@kernel
def update_image(
    image: Lanes,
    ahead: Lanes,
    duals: Lanes,
    weight_cut: Lanes,
    support: Lanes,
    size: int,
    image_rows: tuple[int, int],
    dual_rows: tuple[int, int],
    constants: Lanes,
    reweighting: Lanes,
    low: float,
    high: float,
    sums: Lanes,
) -> None:
    """Step some rows of one group of slices, and a row behind them, some of the penalty's duals.

    `ahead` brings the data term's slope, and takes away the extrapolated image. Both the image and
    the duals stay 0 in the tiles where `support` is. Each row's two `sums` get its squared change
    and its squared image.
    """
    tiles = ceil_div(size, TILE_SIDE)
    for row in range(min(image_rows[0], dual_rows[0]), max(image_rows[1], dual_rows[1] + 1)):
        for tile in range(tiles if image_rows[0] <= row < image_rows[1] else 0):
            columns = range(tile * TILE_SIDE, min((tile + 1) * TILE_SIDE, size))
            kept = support[row // TILE_SIDE * tiles + tile]
            if any_lane(kept > 0):
                moved, energy = _descend_row(
                    image, ahead, duals, row, columns, size, kept, constants, low, high
                )
                sums[2 * row] += moved
                sums[2 * row + 1] += energy
        for tile in range(tiles if dual_rows[0] < row <= dual_rows[1] else 0):
            columns = range(tile * TILE_SIDE, min((tile + 1) * TILE_SIDE, size))
            kept = support[(row - 1) // TILE_SIDE * tiles + tile]
            if any_lane(kept > 0):
                at_edges = reweighting[0]
                _ascend_row(
                    image,
                    ahead,
                    duals,
                    weight_cut,
                    row - 1,
                    columns,
                    size,
                    kept,
                    constants,
                    at_edges,
                )


@kernel
def data_slope(
    projected: Lanes,
    measured: Lanes,
    duals: Lanes,
    residual: Lanes,
    lines: int,
    columns: int,
    coupling: float,
    relaxation: float,
) -> None:
    """Turn the extrapolated image's projection into the slope of the data term's duals.

    `residual` follows Ax - y for the image itself, which needs no projection of its own.
    """
    for line in range(lines):
        for column in range(columns):
            ray = line * columns + column
            excess = projected[ray] - measured[ray]
            residual[ray] += relaxation / 2 * (excess - residual[ray])
            beside = duals[ray - (column > 0)] + duals[ray + (column + 1 < columns)]
            projected[ray] = excess - duals[ray] - coupling * (2 * duals[ray] - beside)


@kernel
def absorb_noise(
    slope: Lanes,
    duals: Lanes,
    variances: Lanes,
    absorbed: Lanes,
    rays: int,
    step: Lanes,
    relaxation: float,
) -> None:
    """Weighted least squares by variable splitting: a ray's variance above 1 gets its own variable.

    `absorbed` is that variable, the share of the residual that the extra noise explains. This is
    its proximal step, which also takes it out of `slope`, the gradient of the duals.
    """
    for ray in range(rays):
        excess, old = maximum(variances[ray] - 1, 0), absorbed[ray]
        change = (old + step[0] * duals[ray]) * excess / (excess + step[0]) - old
        slope[ray] -= old + 2 * change
        absorbed[ray] = old + relaxation * change
