"""Apply a tiled matrix (`operators.matrix.Entries`) to a slab, in both directions.

`views` picks the views to use, and the sinogram holds those alone. `buffer` is scratch for one
tile, which stays in cache while every ray that meets it goes by.
"""

import numpy as np

from distct.kernels.jit import In, Lanes, Out, helper, kernel
from distct.kernels.lanes import maximum, zero_like
from distct.kernels.weights import tile_box

# Unsigned indices spare numba the test for a negative one.
_ONE, _TWO = np.uint64(1), np.uint64(2)


@helper
def _runs_of(matrix: In, tile: int, view: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """The first run, the end of the runs and the first entry of one view in one tile."""
    group = tile * matrix.first_column.shape[1] + view
    return matrix.first_run[group], matrix.first_run[group + 1], matrix.first_entry[group]


@kernel
def forward(matrix: In, views: In, image: Lanes, buffer: Lanes, sinogram: Lanes) -> None:
    """sinogram += A image"""
    pixel, weight, run_length = matrix.pixel, matrix.weight, matrix.run_length
    for tile in range(matrix.first_column.shape[0]):
        left, top, right, bottom = tile_box(tile, matrix.side, matrix.size)
        for row in range(top, bottom):
            for column in range(left, right):
                buffer[(row - top) * matrix.stride + column - left] = image[
                    row * matrix.size + column
                ]

        for slot, view in enumerate(views):
            first_run, end_run, entry = _runs_of(matrix, tile, view)
            ray = slot * matrix.columns + matrix.first_column[tile, view]
            for run in range(first_run, end_run):
                end = entry + run_length[run]
                # Two sums, so that a multiply-add does not wait for the one before it.
                even, odd = zero_like(image), zero_like(image)
                while entry + _ONE < end:
                    even += weight[entry] * buffer[pixel[entry]]
                    odd += weight[entry + _ONE] * buffer[pixel[entry + _ONE]]
                    entry += _TWO
                if entry < end:
                    even += weight[entry] * buffer[pixel[entry]]
                sinogram[ray] += even + odd
                entry, ray = end, ray + 1


@helper
def scatter_tile(matrix: In, views: In, tile: int, sinogram: Lanes, buffer: Lanes) -> None:
    """buffer = one tile of (A transposed) sinogram"""
    pixel, weight, run_length = matrix.pixel, matrix.weight, matrix.run_length
    for index in range(matrix.side * matrix.stride):
        buffer[index] = 0
    for slot, view in enumerate(views):
        first_run, end_run, start = _runs_of(matrix, tile, view)
        ray = slot * matrix.columns + matrix.first_column[tile, view]
        for run in range(first_run, end_run):
            end, value = start + run_length[run], sinogram[ray]
            for entry in range(start, end):
                buffer[pixel[entry]] += weight[entry] * value
            start, ray = end, ray + 1


@kernel
def adjoint(matrix: In, views: In, sinogram: Lanes, buffer: Lanes, image: Lanes) -> None:
    """image = (A transposed) sinogram"""
    for tile in range(matrix.first_column.shape[0]):
        scatter_tile(matrix, views, tile, sinogram, buffer)
        left, top, right, bottom = tile_box(tile, matrix.side, matrix.size)
        for row in range(top, bottom):
            for column in range(left, right):
                image[row * matrix.size + column] = buffer[
                    (row - top) * matrix.stride + column - left
                ]


@kernel
def add_view_mean(
    matrix: In, views: In, sinogram: Lanes, floor: float, buffer: Lanes, image: Lanes
) -> None:
    """image = max(image + A'sinogram / A'1, floor) for one view, whose A'1 is not worth storing."""
    sums = np.empty(matrix.side * matrix.stride, np.float32)
    for tile in range(matrix.first_column.shape[0]):
        scatter_tile(matrix, views, tile, sinogram, buffer)
        sums[:] = 0
        group = tile * matrix.first_column.shape[1] + views[0]
        for entry in range(matrix.first_entry[group], matrix.first_entry[group + 1]):
            sums[matrix.pixel[entry]] += matrix.weight[entry]
        left, top, right, bottom = tile_box(tile, matrix.side, matrix.size)
        for row in range(top, bottom):
            for column in range(left, right):
                local, pixel = (
                    (row - top) * matrix.stride + column - left,
                    row * matrix.size + column,
                )
                if sums[local] > 0:
                    image[pixel] = maximum(image[pixel] + buffer[local] * (1 / sums[local]), floor)


@kernel
def list_coordinates(matrix: In, rays: Out, pixels: Out) -> None:
    """The row and the column of every entry in the plain, untiled matrix."""
    for tile in range(matrix.first_column.shape[0]):
        left, top, _, _ = tile_box(tile, matrix.side, matrix.size)
        for view in range(matrix.first_column.shape[1]):
            first_run, end_run, start = _runs_of(matrix, tile, view)
            ray = view * matrix.columns + matrix.first_column[tile, view]
            for run in range(first_run, end_run):
                end = start + matrix.run_length[run]
                for entry in range(start, end):
                    row, column = divmod(np.int64(matrix.pixel[entry]), matrix.stride)
                    rays[entry], pixels[entry] = ray, (top + row) * matrix.size + left + column
                start, ray = end, ray + 1
