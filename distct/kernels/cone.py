"""Cone-beam projection, a column of voxels at a time, with z in the lanes.

In one view, the voxels above a pixel share their detector columns and their magnification. So a
column is stretched onto the detector's rows (`stretching.py`), and then added to each of its
detector columns with the weight that the pixel has in a fan.

`shape` is `operators.cone_matrix.ConeLayout`. An image is (group, y, x, lane). `lines` holds the
views as (view, column, group, lane), with one spare column, and `shape.pad` spare groups at each
end of a column. `ramp` is 0, 1, 2 ... by lane. `pillars` are the voxels to work on
(`operators/pillars.py`). They go through a `tile` in batches of `PIXELS`.
"""

import math

import numpy as np

from distct.kernels.constants import GROUP_LANES as LANES
from distct.kernels.gathers import permutes_quickly
from distct.kernels.jit import In, Lanes, Out, helper, kernel
from distct.kernels.lanes import Vector
from distct.kernels.stretching import (
    BITS,
    FEWEST_TAPS,
    PERMUTED,
    fixed,
    interpolated,
    lead,
    spacing_of,
    taps_for,
    under_tent,
    whole,
)
from distct.kernels.weights import AREA, LINE, area_beyond

PIXELS = 128
MIXED = 16  # pixels, whose detector columns are summed before any of the sums is read
COLUMN_PAD = 3  # Zeros between a tile's columns, in groups: enough for any read past their ends.
INTERPOLATED = -1  # in place of a weight model: FDK's back projection

# The rows of `places`. The first four hold for every view: a pillar's middle, its first slice, and
# its height in groups.
_X, _Y, _BOTTOM, _GROUPS, _DEPTH, _COLUMN, _FIRST, _STEP, _PLACES = range(9)
# The rows of `runs`. For each pixel: the groups to compute, where the first of them reads, how far
# on each next one does, with how many taps, where its first detector column begins, and the groups
# of that to read.
_START, _STOP, _POSITION, _ADVANCE, _TAPS, _LINE, _LOWEST, _HIGHEST, _RUNS = range(9)


@helper
def _take_batch(batch: In, places: Out) -> None:
    """A short batch is filled up with copies of its last pillar, which are planned but not used."""
    for p in range(PIXELS):
        x, y, first, stop = batch[min(p, len(batch) - 1)]
        places[_X, p], places[_Y, p] = x + 0.5, y + 0.5
        places[_BOTTOM, p], places[_GROUPS, p] = LANES * first, stop - first


@helper
def _locate(shape: In, view: int, places: Out) -> int:
    """Fill in each pixel's depth, its place on the detector, and the first column that it meets.

    This gives how many columns, from that one on, are enough for every pixel of the batch.
    """
    (a, b, c), (d, e, f) = shape.projections[view, 0], shape.projections[view, 1]
    last, most = shape.columns - 1.0, 0
    spread, slack = abs(d) + abs(e), 1e-5 + (0.0 if shape.model == LINE else 0.5)
    for p in range(PIXELS):
        x, y = places[_X, p], places[_Y, p]
        depth = d * x + e * y + f
        u = (a * x + b * y + c) / depth
        reach = 0.5 * (abs(a - u * d) + abs(b - u * e)) / (depth - spread) + slack
        first = max(np.ceil(u - reach), 0.0)
        most = max(most, whole(min(u + reach, last) - first) + 1)
        places[_DEPTH, p], places[_COLUMN, p], places[_FIRST, p] = depth, u, first
    return most


@helper
def _weigh(shape: In, view: int, places: Out, weights: Out) -> int:
    """Fill in `places`, and the (column, pixel) weights. Gives the number of columns."""
    count = min(_locate(shape, view, places), len(weights))
    if shape.model == INTERPOLATED:
        for p in range(PIXELS):
            u = min(max(places[_COLUMN, p], 0.0), shape.columns - 1.0)
            first, nearness = np.floor(u), 1 / places[_DEPTH, p] ** 2
            weights[0, p], weights[1, p] = (first + 1 - u) * nearness, (u - first) * nearness
            places[_FIRST, p] = first
        return 2

    (a, b, _), (d, e, _) = shape.projections[view, 0], shape.projections[view, 1]
    for p in range(PIXELS):
        places[_FIRST, p], weights[1, p] = min(places[_FIRST, p], shape.columns - count), 0
    for k in range(count):
        if shape.model == LINE:
            for p in range(PIXELS):
                # A ray's length in the pixel is a trapezoid of its distance from the middle.
                column = places[_FIRST, p] + k
                across, along = abs(a - column * d), abs(b - column * e)
                long = max(across, along)
                short = max(min(across, along), 1e-6 * long)
                inside = (long + short) / 2 - abs(places[_DEPTH, p] * (places[_COLUMN, p] - column))
                length = shape.scale * math.sqrt(across * across + along * along)
                weights[k, p] = min(max(inside, 0.0), short) * length / (short * long)
        else:
            for p in range(PIXELS):
                column, u, depth = places[_FIRST, p] + k, places[_COLUMN, p], places[_DEPTH, p]
                near, before = _cut_off(a, b, d, e, column - 0.5, u, depth)
                far, after = _cut_off(a, b, d, e, column + 0.5, u, depth)
                over = shape.scale if shape.model == AREA else 1 / (near - far)
                weights[k, p] = (before - after) * shape.scale * over
    return count


@helper
def _cut_off(
    a: float, b: float, d: float, e: float, edge: float, u: float, depth: float
) -> tuple[float, float]:
    """How far a pixel's middle lies past the ray to `edge`, and how much of its area does."""
    across, along = a - edge * d, b - edge * e
    inverse = 1 / math.sqrt(across * across + along * along)
    distance = depth * (u - edge) * inverse
    return distance, area_beyond((across * inverse, along * inverse, 0.0), distance)


@helper
def _plan_forward(shape: In, view: int, places: Out, runs: Out) -> None:
    """Row r lies at start + r * step in a column of voxels."""
    line, (first_slice, first_row) = shape.row_groups + 2 * shape.pad, shape.firsts[view]
    for p in range(PIXELS):
        step = places[_STEP, p] = places[_DEPTH, p] * shape.slices_a_row
        start, inverse = first_row * step - first_slice - places[_BOTTOM, p], 1 / (LANES * step)
        first, taps = max(np.floor((step - 1 - start) * inverse), 0.0), taps_for(step, 1.0)
        stop = min((LANES * places[_GROUPS, p] - start) * inverse + 1, shape.row_groups)
        runs[_START, p], runs[_STOP, p], runs[_TAPS, p] = whole(first), whole(stop), whole(taps)
        runs[_POSITION, p] = fixed(start + first * LANES * step + lead(step, 1.0, taps))
        runs[_ADVANCE, p] = fixed(LANES * step)
        runs[_LINE, p] = whole((view * (shape.columns + 1) + places[_FIRST, p]) * line + shape.pad)


@helper
def _spread_pixel(
    p: int,
    count: int,
    taps: int,
    weights: In,
    runs: In,
    ramp: Vector,
    step: float,
    tile: Lanes,
    origin: int,
    lines: Lanes,
    line: int,
) -> None:
    """Add one pixel's column of voxels, which begins at `origin`, to its detector columns."""
    position, advance = runs[_POSITION, p] + (origin << BITS), runs[_ADVANCE, p]
    one, other, third = weights[0, p], weights[1, p], weights[2, p]
    spacing = spacing_of(ramp, step, taps)
    for at in range(runs[_LINE, p] + runs[_START, p], runs[_LINE, p] + runs[_STOP, p]):
        value = interpolated(tile, position, advance, spacing, taps)
        lines[at] += one * value
        lines[at + line] += other * value
        if count > 2:
            lines[at + 2 * line] += third * value
        for k in range(3, count):
            lines[at + k * line] += weights[k, p] * value
        position += advance


@kernel
def forward(shape: In, pillars: In, ramp: Lanes, image: Lanes, tile: Lanes, lines: Lanes) -> None:
    """lines += A image. `tile` begins with `COLUMN_PAD` zeros, and has room for a padded batch."""
    size, line = shape.size, shape.row_groups + 2 * shape.pad
    places, runs = np.empty((_PLACES, PIXELS)), np.empty((_RUNS, PIXELS), np.int64)
    weights = np.empty((shape.most_columns, PIXELS), np.float32)
    origins = np.empty(PIXELS, np.int64)
    for begin in range(0, len(pillars), PIXELS):
        batch = pillars[begin : begin + PIXELS]
        _take_batch(batch, places)
        at = COLUMN_PAD
        for p, (x, y, first, stop) in enumerate(batch):
            origins[p] = at * LANES
            for group in range(first, stop):
                tile[at] = image[(group * size + y) * size + x]
                at += 1
            for _ in range(COLUMN_PAD):
                tile[at] = 0
                at += 1

        for view in range(len(shape.projections)):
            count = _weigh(shape, view, places, weights)
            _plan_forward(shape, view, places, runs)
            for p in range(len(batch) if count > 0 else 0):
                taps, usual = runs[_TAPS, p], PERMUTED if permutes_quickly() else FEWEST_TAPS
                pixel = weights, runs, ramp[0], places[_STEP, p], tile, origins[p], lines, line
                # With these counts as constants, the usual cases compile to loops with no branch.
                if taps == usual and count <= 2:
                    _spread_pixel(p, 2, usual, *pixel)
                elif taps == usual and count == 3:
                    _spread_pixel(p, 3, usual, *pixel)
                elif taps == usual:
                    _spread_pixel(p, count, usual, *pixel)
                elif taps == FEWEST_TAPS + 1 and count <= 2:
                    _spread_pixel(p, 2, FEWEST_TAPS + 1, *pixel)
                else:
                    _spread_pixel(p, count, max(taps, FEWEST_TAPS), *pixel)


@helper
def _plan_backward(shape: In, view: int, places: Out, runs: Out) -> None:
    """Slice k lies at start + k * step in a padded detector column."""
    line, is_fdk = shape.row_groups + 2 * shape.pad, shape.model == INTERPOLATED
    last, (first_slice, first_row) = float(LANES * (line - shape.pad)), shape.firsts[view]
    for p in range(PIXELS):
        slope = places[_DEPTH, p] = places[_DEPTH, p] * shape.slices_a_row
        step, groups_a_row = 1 / slope, slope / LANES
        reach, groups = 1.0 if is_fdk else step, places[_GROUPS, p]
        taps, span = taps_for(step, reach), (LANES - 1) * step + reach
        start = (first_slice + places[_BOTTOM, p]) * step - first_row + LANES * shape.pad
        # A group that begins below `spent` or beyond `last` meets only padding. That is zeros,
        # except in FDK, which moves such a group to the padding's edge.
        before = lead(step, reach, taps)
        spent = max(LANES * shape.pad - span - 2, -before)
        first = 0.0 if is_fdk else max(np.floor(1 + (spent - start) * groups_a_row), 0.0)
        stop = min(np.floor((last + reach - 1 - start) * groups_a_row + 1), groups)
        stop = groups if is_fdk else stop
        lowest = start + first * LANES * step + before
        highest = min(max(start + (stop - 1) * LANES * step + before, 0.0), last) - before + span
        runs[_START, p], runs[_STOP, p], runs[_TAPS, p] = whole(first), whole(stop), whole(taps)
        runs[_POSITION, p], runs[_ADVANCE, p] = fixed(lowest), fixed(LANES * step)
        runs[_LINE, p] = whole((view * (shape.columns + 1) + places[_FIRST, p]) * line)
        runs[_LOWEST, p] = whole(min(max(lowest, 0.0), last) / LANES)
        runs[_HIGHEST, p] = whole(min((highest + 2) / LANES, line - 1))
        places[_STEP, p] = step


@helper
def _mix_pixel(
    p: int, count: int, weights: In, runs: In, lines: Lanes, line: int, mixed: Lanes
) -> None:
    """Sum one pixel's detector columns, each times its weight."""
    one, other, third = weights[0, p], weights[1, p], weights[2, p]
    offset = (p & (MIXED - 1)) * line - runs[_LINE, p]
    for at in range(runs[_LINE, p] + runs[_LOWEST, p], runs[_LINE, p] + runs[_HIGHEST, p] + 1):
        value = one * lines[at] + other * lines[at + line]
        if count > 2:
            value += third * lines[at + 2 * line]
        for k in range(3, count):
            value += weights[k, p] * lines[at + k * line]
        mixed[at + offset] = value


@helper
def _gather_pixel(
    p: int,
    is_fdk: bool,
    taps: int,
    places: In,
    runs: In,
    ramp: Vector,
    rows: Lanes,
    origin: int,
    last: int,
    tile: Lanes,
    own: int,
) -> None:
    """Add to each of a pixel's voxels the rows that reach it. Those begin at `origin`."""
    position, advance = runs[_POSITION, p], runs[_ADVANCE, p]
    spacing, slope = spacing_of(ramp, places[_STEP, p], taps), np.float32(places[_DEPTH, p])
    for at in range(own + runs[_START, p], own + runs[_STOP, p]):
        if is_fdk:
            within = min(max(position, 0), last << BITS) + (origin << BITS)
            tile[at] += interpolated(rows, within, advance, spacing, taps)
        else:
            tile[at] += under_tent(rows, position + (origin << BITS), advance, spacing, taps, slope)
        position += advance


@kernel
def backward(
    shape: In,
    pillars: In,
    ramp: Lanes,
    lines: Lanes,
    mixed: Lanes,
    tile: Lanes,
    image: Lanes,
    adds: bool,
) -> None:
    """Set those voxels to (A transposed) lines, or to FDK's sum, or with `adds` add that to them.

    `mixed` has room for `MIXED` + 1 columns.
    """
    size, line = shape.size, shape.row_groups + 2 * shape.pad
    places, runs = np.empty((_PLACES, PIXELS)), np.empty((_RUNS, PIXELS), np.int64)
    weights = np.empty((shape.most_columns, PIXELS), np.float32)
    origins = np.empty(PIXELS, np.int64)
    last, is_fdk = LANES * (line - shape.pad), shape.model == INTERPOLATED
    for begin in range(0, len(pillars), PIXELS):
        batch = pillars[begin : begin + PIXELS]
        _take_batch(batch, places)
        at = 0
        for p, (_, _, first, stop) in enumerate(batch):
            origins[p] = at
            at += stop - first
        for k in range(at):
            tile[k] = 0

        for view in range(len(shape.projections)):
            count = _weigh(shape, view, places, weights)
            _plan_backward(shape, view, places, runs)
            for first in range(0, len(batch) if count > 0 else 0, MIXED):
                # Several pixels are mixed first: reading what was just stored would stall.
                some = range(first, min(first + MIXED, len(batch)))
                for p in some:
                    if count <= 2:
                        _mix_pixel(p, 2, weights, runs, lines, line, mixed)
                    elif count == 3:
                        _mix_pixel(p, 3, weights, runs, lines, line, mixed)
                    else:
                        _mix_pixel(p, count, weights, runs, lines, line, mixed)
                for p in some:
                    taps, usual = runs[_TAPS, p], PERMUTED if permutes_quickly() else FEWEST_TAPS
                    origin = (p - first) * line * LANES
                    pixel = places, runs, ramp[0], mixed, origin, last, tile, origins[p]
                    if taps == usual and is_fdk:
                        _gather_pixel(p, True, usual, *pixel)
                    elif taps == usual:
                        _gather_pixel(p, False, usual, *pixel)
                    elif taps == FEWEST_TAPS + 1 and not is_fdk:
                        _gather_pixel(p, False, FEWEST_TAPS + 1, *pixel)
                    else:
                        _gather_pixel(p, is_fdk, max(taps, FEWEST_TAPS), *pixel)

        for p, (x, y, first, stop) in enumerate(batch):
            for group in range(first, stop):
                voxel, value = (group * size + y) * size + x, tile[origins[p] + group - first]
                image[voxel] = image[voxel] + value if adds else value
