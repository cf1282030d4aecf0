"""The element-by-element halves of `methods.primal_dual`, each in one pass over memory."""

from distct.kernels.jit import Lanes, helper, kernel
from distct.kernels.lanes import Vector, maximum, minimum, sqrt, zero_like

# A pixel has a dual value for its difference to each neighbour.
EAST, SOUTH, WEST, NORTH = range(4)


@helper
def _descend_row(
    image: Lanes,
    ahead: Lanes,
    duals: Lanes,
    first: int,
    row: int,
    size: int,
    constants: Lanes,
    low: float,
    high: float,
) -> tuple[Vector, Vector]:
    step, relaxation = constants[0], constants[5]
    moved, energy = zero_like(image), zero_like(image)
    for column in range(size):
        pixel = first + column
        at = 4 * pixel
        slope = ahead[pixel] - (duals[at] + duals[at + 1]) - (duals[at + 2] + duals[at + 3])
        if column > 0:
            slope += duals[at - 4 + EAST]
        if row > 0:
            slope += duals[at - 4 * size + SOUTH]
        if column + 1 < size:
            slope += duals[at + 4 + WEST]
        if row + 1 < size:
            slope += duals[at + 4 * size + NORTH]
        old = image[pixel]
        new = minimum(high, maximum(low, old - step * slope))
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
    first: int,
    row: int,
    size: int,
    constants: Lanes,
    reweighting: Vector,
) -> None:
    forward, backward, radius, smoothing = constants[1], constants[2], constants[3], constants[4]
    reach, kept = constants[5] * radius, 1 - constants[5]
    up, down = size * (row > 0), size * (row + 1 < size)
    for column in range(size):
        pixel = first + column
        left, right, at = pixel - (column > 0), pixel + (column + 1 < size), 4 * pixel
        dx, dy = image[right] - image[left], image[pixel + down] - image[pixel - up]
        narrowing = 1 + reweighting * sqrt(dx * dx + dy * dy)  # of the radius
        here = ahead[pixel]
        east = duals[at + EAST] + forward * (ahead[right] - here)
        south = duals[at + SOUTH] + forward * (ahead[pixel + down] - here)
        west = duals[at + WEST] + backward * (ahead[left] - here)
        north = duals[at + NORTH] + backward * (ahead[pixel - up] - here)
        length = sqrt((east * east + south * south) + (west * west + north * north))
        shrink = reach / maximum(length * narrowing, radius + smoothing * narrowing)
        duals[at + EAST] = shrink * east + kept * duals[at + EAST]
        duals[at + SOUTH] = shrink * south + kept * duals[at + SOUTH]
        duals[at + WEST] = shrink * west + kept * duals[at + WEST]
        duals[at + NORTH] = shrink * north + kept * duals[at + NORTH]


@kernel
def update_image(
    image: Lanes,
    ahead: Lanes,
    duals: Lanes,
    planes: int,
    size: int,
    constants: Lanes,
    reweighting: Lanes,
    low: float,
    high: float,
    sums: Lanes,
) -> None:
    """Step the image, then the penalty's duals, a row behind it.

    `ahead` brings the data term's slope, and takes away the extrapolated image. `constants` are
    the image's step, the duals' forward and backward steps, their radius, their smoothing, and
    the over-relaxation. `sums` gets the squared change and the squared image.
    """
    moved, energy = zero_like(image), zero_like(image)
    for plane in range(planes):
        for row in range(size + 1):
            first = (plane * size + row) * size
            if row < size:
                found = _descend_row(image, ahead, duals, first, row, size, constants, low, high)
                moved, energy = moved + found[0], energy + found[1]
            if row > 0:
                _ascend_row(
                    image, ahead, duals, first - size, row - 1, size, constants, reweighting[plane]
                )
    sums[0], sums[1] = moved, energy


@kernel
def data_slope(
    projected: Lanes,
    measured: Lanes,
    duals: Lanes,
    misfit: Lanes,
    lines: int,
    columns: int,
    coupling: float,
    relaxation: float,
) -> None:
    """Turn the extrapolated image's projection into the slope of the data term's duals.

    `misfit` follows Ax - y for the image itself, which needs no projection of its own.
    """
    for line in range(lines):
        for column in range(columns):
            ray = line * columns + column
            excess = projected[ray] - measured[ray]
            misfit[ray] += relaxation / 2 * (excess - misfit[ray])
            beside = duals[ray - (column > 0)] + duals[ray + (column + 1 < columns)]
            projected[ray] = excess - duals[ray] - coupling * (2 * duals[ray] - beside)
