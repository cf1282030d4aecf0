"""The primal-dual steps of total variation over a voxel's six neighbours.

Images are (group, y, x, lane), with z = 16 group + lane. Both kernels do the rows from `first` to
`stop` of every group, so threads can share them. The other arguments are:

    active: (group, y, x): the vectors to work on. The others are only read.
    constants: As in `kernels.primal_dual`.
    by_group: Each group's `RISE`, `FALL` and `REWEIGHTING`.
    halos: One lane of planes (y, x), from the subdomains below and above in turn.
"""

from distct.kernels.gathers import lanes_above, lanes_below
from distct.kernels.jit import In, Lanes, helper, kernel
from distct.kernels.lanes import Vector, maximum, minimum, sqrt, zero_like
from distct.kernels.primal_dual import (
    EAST,
    FORWARD,
    NORTH,
    PER_CENT,
    RADIUS,
    RELAXATION,
    SOUTH,
    STEP,
    UNIT,
    WEST,
)

UP, DOWN, DUALS = 4, 5, 6
# The factors of the differences up and down, which are 0 at the volume's ends; and how fast the
# penalty falls at an edge.
RISE, FALL, REWEIGHTING, BY_GROUP = range(4)


@helper
def _beside(
    array: Lanes, up: int, down: int, stride: int, ends: tuple[bool, bool], halos: Lanes, at: int
) -> tuple[Vector, Vector]:
    """`array[up]` of the slice below, and `array[down]` of the slice above."""
    below = zero_like(array) + halos[2 * at] if ends[0] else array[up - stride]
    above = zero_like(array) + halos[2 * at + 1] if ends[1] else array[down + stride]
    return lanes_below(below, array[up]), lanes_above(array[down], above)


@kernel
def descend(
    image: Lanes,
    ahead: Lanes,
    duals: Lanes,
    active: In,
    first: int,
    stop: int,
    constants: Lanes,
    by_group: Lanes,
    halos: Lanes,
    low: float,
    high: float,
    sums: Lanes,
) -> None:
    """`ahead` brings the data term's slope, and takes away the extrapolated image.

    `halos` are the duals that point at this subdomain. For each row, `sums` gets the squared change
    and the squared image.
    """
    groups, size, _ = active.shape
    step, relaxation, unit = constants[STEP], constants[RELAXATION], constants[UNIT]
    for row in range(first, stop):
        moved, energy = zero_like(image), zero_like(image)
        for group in range(groups):
            rise, fall = by_group[BY_GROUP * group + RISE], by_group[BY_GROUP * group + FALL]
            ends = group == 0, group + 1 == groups
            for column in range(size):
                if not active[group, row, column]:
                    continue
                pixel = row * size + column
                voxel = group * size * size + pixel
                at = DUALS * voxel
                below, above = _beside(
                    duals, at + UP, at + DOWN, DUALS * size * size, ends, halos, pixel
                )
                pull = fall * (below - duals[at + DOWN]) + rise * (above - duals[at + UP])
                pull -= (duals[at + EAST] + duals[at + SOUTH]) + duals[at + WEST]
                pull -= duals[at + NORTH]
                if column > 0:
                    pull += duals[at - DUALS + EAST]
                if row > 0:
                    pull += duals[at - DUALS * size + SOUTH]
                if column + 1 < size:
                    pull += duals[at + DUALS + WEST]
                if row + 1 < size:
                    pull += duals[at + DUALS * size + NORTH]
                old = image[voxel]
                new = minimum(high, maximum(low, old - step * (ahead[voxel] + unit * pull)))
                change = new - old
                # Adding and taking away a little flushes what would decay into slow denormals.
                ahead[voxel], image[voxel] = (
                    new + change,
                    (old + relaxation * change + 1e-24) - 1e-24,
                )
                moved += change * change
                energy += new * new
        sums[2 * row], sums[2 * row + 1] = moved, energy


@kernel
def ascend(
    image: Lanes,
    ahead: Lanes,
    duals: Lanes,
    weight_cut: Lanes,
    active: In,
    first: int,
    stop: int,
    constants: Lanes,
    by_group: Lanes,
    image_halos: Lanes,
    ahead_halos: Lanes,
    offset: float,
) -> None:
    """Step the duals along the differences of `ahead`, within a bound that is lower at edges.

    `offset` is added to each before it is rounded.
    """
    groups, size, _ = active.shape
    step, radius, relaxation = constants[FORWARD], constants[RADIUS], constants[RELAXATION]
    kept, plane, dither = 1 - relaxation, size * size, zero_like(image) + offset
    for row in range(first, stop):
        north, south = size * (row > 0), size * (row + 1 < size)
        for group in range(groups):
            rise, fall = by_group[BY_GROUP * group + RISE], by_group[BY_GROUP * group + FALL]
            reweighting = by_group[BY_GROUP * group + REWEIGHTING]
            ends = group == 0, group + 1 == groups
            for column in range(size):
                if not active[group, row, column]:
                    continue
                pixel = row * size + column
                voxel = group * plane + pixel
                west, east, at = voxel - (column > 0), voxel + (column + 1 < size), DUALS * voxel
                below, above = _beside(image, voxel, voxel, plane, ends, image_halos, pixel)
                dx, dy = image[east] - image[west], image[voxel + south] - image[voxel - north]
                dz = rise * (above - image[voxel]) + fall * (image[voxel] - below)
                narrowing = 1 + reweighting * sqrt(dx * dx + dy * dy + dz * dz)  # of the bound
                bound = radius - radius * (1 / PER_CENT) * weight_cut[voxel]

                below, above = _beside(ahead, voxel, voxel, plane, ends, ahead_halos, pixel)
                here = ahead[voxel]
                e = duals[at + EAST] + step * (ahead[east] - here)
                s = duals[at + SOUTH] + step * (ahead[voxel + south] - here)
                w = duals[at + WEST] + step * (ahead[west] - here)
                n = duals[at + NORTH] + step * (ahead[voxel - north] - here)
                u = duals[at + UP] + step * rise * (above - here)
                d = duals[at + DOWN] + step * fall * (below - here)
                length = sqrt((e * e + s * s) + (w * w + n * n) + (u * u + d * d))
                shrink = relaxation * bound / maximum(length * narrowing, bound + 1e-30)
                duals[at + EAST] = shrink * e + (kept * duals[at + EAST] + dither)
                duals[at + SOUTH] = shrink * s + (kept * duals[at + SOUTH] + dither)
                duals[at + WEST] = shrink * w + (kept * duals[at + WEST] + dither)
                duals[at + NORTH] = shrink * n + (kept * duals[at + NORTH] + dither)
                duals[at + UP] = shrink * u + (kept * duals[at + UP] + dither)
                duals[at + DOWN] = shrink * d + (kept * duals[at + DOWN] + dither)
