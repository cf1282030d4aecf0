"""Apply a matrix that is not stored: each ray's weights are found once for all lanes.

`rays` is `operators.matrix.Tracing`. `buffer` holds one tile with a rim of `RIM` pixels, so that a
ray may run a little past the tile with no test in the inner loop.
"""

import math

import numpy as np

from distct.kernels.jit import In, Lanes, Out, ceil_div, helper, kernel
from distct.kernels.lanes import zero_like
from distct.kernels.weights import LINE, Box, shadow, tile_box, trace

RIM = 3
# Positions across a ray are whole numbers with this many bits after the point.
_BITS = 40
_UNIT = 1 << _BITS
_ONE = np.float32(1)


@helper
def _aim(
    projection: In, first: int, count: int, box: Box, stride: int, scale: float, runs: Out
) -> None:
    """How each ray steps through the tile, along the axis that it is nearest to."""
    left, top, right, bottom = box
    whole, real = runs
    for k in range(count):
        a = projection[0, 0] - (first + k) * projection[1, 0]
        b = projection[0, 1] - (first + k) * projection[1, 1]
        c = projection[0, 2] - (first + k) * projection[1, 2] + a * left + b * top
        steep = abs(a) >= abs(b)
        steps, sides = (bottom - top, right - left) if steep else (right - left, bottom - top)
        inverse = -1 / (a if steep else b)
        slope, offset = (b if steep else a) * inverse, c * inverse
        if abs(slope) < 1e-12:  # A ray along a pixel edge goes to the higher index.
            slope, offset = 1e-30, offset + 1e-8
        offset, per_pixel = offset + min(slope, 0.0), 1 / slope
        enters, leaves = (-1 - offset) * per_pixel, (sides - offset) * per_pixel
        start = np.ceil(min(max(min(enters, leaves), 0.0), steps))
        stop = np.ceil(min(max(max(enters, leaves), 0.0), steps))
        whole[0, k], whole[1, k] = (offset + slope * start + RIM) * _UNIT, slope * _UNIT
        whole[2, k], whole[3, k] = start + RIM, stop - start
        whole[4, k], whole[5, k] = (stride, 1) if steep else (1, stride)
        real[0, k], real[1, k] = abs(per_pixel) / _UNIT, scale * math.sqrt(1 + slope * slope)


@helper
def _step(position: int, per_unit: float) -> tuple[int, np.float32]:
    """The first pixel that a step meets, counted across the ray, and its share of the step."""
    return position >> _BITS, min(np.float32(_UNIT - (position & (_UNIT - 1))) * per_unit, _ONE)


@helper
def _scratch(rays: In) -> tuple[Out, Out, Out]:
    runs = np.empty((6, rays.columns), np.int64), np.empty((2, rays.columns), np.float32)
    return runs, np.empty(rays.side**2 + 2, np.uint32), np.empty(rays.side**2 + 2, np.float32)


@kernel
def forward(rays: In, views: In, image: Lanes, buffer: Lanes, sinogram: Lanes) -> None:
    """sinogram += A image"""
    (whole, real), pixel, weight = _scratch(rays)
    stride, corner = rays.stride, RIM * (rays.stride + 1)
    for tile in range(ceil_div(rays.size, rays.side) ** 2):
        left, top, right, bottom = box = tile_box(tile, rays.side, rays.size)
        for index in range((rays.side + 2 * RIM) * stride):
            buffer[index] = 0
        for row in range(bottom - top):
            for column in range(right - left):
                buffer[corner + row * stride + column] = image[
                    (top + row) * rays.size + left + column
                ]

        for slot, view in enumerate(views):
            projection = rays.projections[view]
            first, count = shadow(projection, rays.model, rays.columns, box)
            _aim(projection, first, count, box, stride, rays.scale, (whole, real))
            for k in range(count):
                near, far = zero_like(image), zero_like(image)
                if rays.model == LINE:
                    position, slope, per_unit = whole[0, k], whole[1, k], real[0, k]
                    along, across = whole[4, k], whole[5, k]
                    line = whole[2, k] * along
                    for _ in range(whole[3, k]):
                        side, share = _step(position, per_unit)
                        near += share * buffer[line + side * across]
                        far += (_ONE - share) * buffer[line + side * across + across]
                        position, line = position + slope, line + along
                    near = real[1, k] * (near + far)
                else:
                    for e in range(
                        trace(
                            projection,
                            first + k,
                            rays.model,
                            box,
                            stride,
                            rays.scale,
                            pixel,
                            weight,
                        )
                    ):
                        near += weight[e] * buffer[corner + pixel[e]]
                sinogram[slot * rays.columns + first + k] += near


@kernel
def adjoint(rays: In, views: In, sinogram: Lanes, buffer: Lanes, image: Lanes) -> None:
    """image = (A transposed) sinogram"""
    (whole, real), pixel, weight = _scratch(rays)
    stride, corner = rays.stride, RIM * (rays.stride + 1)
    for tile in range(ceil_div(rays.size, rays.side) ** 2):
        left, top, right, bottom = box = tile_box(tile, rays.side, rays.size)
        for index in range((rays.side + 2 * RIM) * stride):
            buffer[index] = 0

        for slot, view in enumerate(views):
            projection = rays.projections[view]
            first, count = shadow(projection, rays.model, rays.columns, box)
            _aim(projection, first, count, box, stride, rays.scale, (whole, real))
            for k in range(count):
                value = sinogram[slot * rays.columns + first + k]
                if rays.model == LINE:
                    position, slope, per_unit = whole[0, k], whole[1, k], real[0, k]
                    along, across, value = whole[4, k], whole[5, k], real[1, k] * value
                    line = whole[2, k] * along
                    for _ in range(whole[3, k]):
                        side, share = _step(position, per_unit)
                        buffer[line + side * across] += share * value
                        buffer[line + side * across + across] += (_ONE - share) * value
                        position, line = position + slope, line + along
                else:
                    for e in range(
                        trace(
                            projection,
                            first + k,
                            rays.model,
                            box,
                            stride,
                            rays.scale,
                            pixel,
                            weight,
                        )
                    ):
                        buffer[corner + pixel[e]] += weight[e] * value

        for row in range(bottom - top):
            for column in range(right - left):
                image[(top + row) * rays.size + left + column] = buffer[
                    corner + row * stride + column
                ]
