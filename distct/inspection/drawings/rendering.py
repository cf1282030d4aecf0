"""A mesh as a volume: the share of each voxel that it fills, seen through a scanner's blur.

The shares are exact. Each triangle is cut into the pieces that lie in one voxel each. A piece
changes the share from there on along y by the area of its shadow, so a running sum gives them all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from distct.errors import InputError
from distct.geometry import Floats
from distct.inspection.drawings.meshes import Mesh
from distct.inspection.drawings.winding import batches
from distct.inspection.indices import Indices, ranges

Image = NDArray[np.float32]

_MARGIN = 6  # Voxels of air on each side.
_LEAST_BLUR = 0.3  # Voxels. A narrower Gaussian gives a neighbour under 0.4 % of the weight.
_CHUNK = 16  # Slices.
_MOST_VOXELS_ACROSS = 8192
_BAND = 32  # The blur makes so many rows or columns with one product of matrices.
_PIECES_AT_ONCE = 16_000  # Their arrays stay in the cache.
_FULL = 2**22  # Shares are summed as integers, in which large terms cancel with no loss.
_ROUNDING = 2**8  # A sum this close to empty or full is taken for that.
X, Y, Z = range(3)


def rendered(mesh: Mesh, voxel: float, blur: float) -> xr.Dataset:
    """A lazy volume in the mesh's own frame, whose `mu` is 1 in the material and 0 in air.

    Args:
        mesh: The part.
        voxel: The voxels' size, in mm.
        blur: The standard deviation of a Gaussian, in voxels. It may be 0.
    """
    if not (0 < voxel < np.inf and 0 <= blur < np.inf):
        raise InputError(f"A mesh can't be rendered with voxels of {voxel} and a blur of {blur}.")
    extent = np.ptp(mesh.bounds, axis=0)
    if extent.max() > _MOST_VOXELS_ACROSS * voxel:
        raise InputError(
            f"The mesh is {extent.max():.4g} mm across, which is more than {_MOST_VOXELS_ACROSS} "
            f"voxels of {voxel:.4g} mm. Check that it is in mm."
        )
    counts = np.ceil(extent / voxel - 1e-6).astype(int) + 2 * _MARGIN
    corner = mesh.bounds.mean(axis=0) - counts * voxel / 2
    vertices = (mesh.vertices - corner) / voxel
    heights = vertices[mesh.faces, Z]
    lowest, highest = heights.min(axis=1), heights.max(axis=1)
    kernel = _gaussian(blur)
    columns, rows, slices = counts.tolist()
    name = f"rendered-{mesh.digest[:32]}-{float(voxel).hex()}-{float(blur).hex()}"
    graph, sizes = {}, []
    for start in range(0, slices, _CHUNK):
        sizes.append(min(_CHUNK, slices - start))
        first, stop = start - len(kernel) // 2, start + sizes[-1] + len(kernel) // 2
        near = np.flatnonzero((highest >= first) & (lowest <= stop))
        used, faces = np.unique(mesh.faces[near], return_inverse=True)
        slab = _Slab(
            vertices[used] - [0, 0, first],
            faces.reshape(-1, 3).astype(np.int32),
            mesh.layers[near],
            (stop - first, rows, columns),
            kernel,
        )
        graph[name, start // _CHUNK, 0, 0] = (slab.render,)
    mu = da.Array(graph, name, (tuple(sizes), (rows,), (columns,)), meta=np.empty((0,) * 3, "f4"))
    coordinates = {
        axis: (axis, corner[k] + (np.arange(counts[k]) + 0.5) * voxel, {"units": "mm"})
        for axis, k in (("z", Z), ("y", Y), ("x", X))
    }
    return xr.Dataset({"mu": (("z", "y", "x"), mu)}, coordinates)


@dataclass(frozen=True, eq=False)
class _Slab:
    """A chunk and the slices that the blur brings into it. Voxel k spans k to k + 1."""

    vertices: Floats
    faces: NDArray[np.int32]
    layers: NDArray[np.uint8]
    shape: tuple[int, int, int]
    kernel: Floats

    def render(self) -> Image:
        shares = self._layer(0)
        for layer in np.unique(self.layers[self.layers > 0]):
            _unite(shares, self._layer(layer))
        return _blurred(shares, self.kernel) if len(self.kernel) > 1 else shares

    def _layer(self, layer: int) -> Image:
        triangles = self.vertices[self.faces[self.layers == layer]]
        extents = np.ptp(triangles, axis=1)
        # Cut along z and y, a triangle has up to about so many sides.
        sides = 2 * (np.minimum(extents[:, Z], self.shape[0]) + 1) * (extents[:, Y] + 1)
        steps = np.zeros(self.shape, np.int32)
        for some in batches(sides.astype(np.intp), _PIECES_AT_ONCE):
            _add_steps(steps, triangles[some][extents[some, X] > 0])
        return _summed(steps)


class _Sides(NamedTuple):
    """The sides of flat polygons, in any order. The ends are (coordinate, side)."""

    polygon: Indices
    start: Floats
    end: Floats

    def take(self, which: Indices) -> "_Sides":
        return _Sides(self.polygon[which], self.start.take(which, 1), self.end.take(which, 1))


def _split(sides: _Sides, axis: int, cells: int) -> tuple[_Sides, Indices]:
    """Split the sides between the cells along an axis. All beyond them is cell -1 or `cells`.

    Returns the pieces and their cells. The sides' first pieces lead, and each of the others
    starts on a plane between two cells.
    """
    first, last = (np.floor(end[axis]).clip(-1, cells).astype(np.intp) for end in sides[1:])
    long = np.flatnonzero(first != last)
    counts = abs(last - first)[long]
    owner, number = ranges(np.ones_like(counts), counts)
    owner = long[owner]
    rises = (last > first)[owner]
    cell = first[owner] + np.where(rises, number, -number)
    polygon, start, end = sides.take(owner)
    plane = cell + ~rises
    points = start + (plane - start[axis]) / (end[axis] - start[axis]) * (end - start)
    points[axis] = plane
    # A piece ends where the next of its side starts, and the last where the side ends.
    count, stops = len(first), np.cumsum(counts)
    following = np.r_[0:count, count + 1 : count + len(owner) + 1]
    following[long], following[count + stops - 1] = count + stops - counts, long
    pieces = _Sides(
        np.concatenate([sides.polygon, polygon]),
        np.hstack([sides.start, points]),
        np.hstack([sides.end, points]).take(following, 1),
    )
    return pieces, np.concatenate([first, cell])


def _cut(sides: _Sides, axis: int, cells: int) -> _Sides:
    """Cut the polygons into closed ones in each cell, numbered `polygon * cells + cell`."""
    pieces, cell = _split(sides, axis, cells)
    numbers, count = pieces.polygon * cells + cell, len(sides.polygon)
    plane = pieces.start[axis, count:].astype(np.intp)
    cut = pieces.polygon[count:] * (cells + 1) + plane
    order = np.argsort(cut, kind="stable")
    rises = (cell[count:] == plane)[order]
    # An outline passes each plane as often upwards as downwards. A new side joins the two points.
    up, down = count + order[rises], count + order[~rises]
    at_up, at_down = pieces.start.take(up, 1), pieces.start.take(down, 1)
    closed = _Sides(
        np.concatenate([numbers, numbers[up], numbers[down]]),
        np.hstack([pieces.start, at_down, at_up]),
        np.hstack([pieces.end, at_up, at_down]),
    )
    cell = np.concatenate([cell, cell[up], cell[down]])
    is_kept = (cell >= 0) & (cell < cells)
    return closed if is_kept.all() else closed.take(np.flatnonzero(is_kept))


def _add_steps(steps: NDArray[np.int32], triangles: Floats) -> None:
    """Add how the triangles change the share from each voxel to the next along y.

    By Green's theorem, a piece's shadow and its mean y are integrals over x along its outline, so
    the cuts along x need no new sides. The integrand is the strip from the outline to the
    triangle's spine, which is the line between its first and last corner along x.
    """
    slices, rows, columns = steps.shape
    each = np.arange(len(triangles))
    start, end = (np.roll(triangles, -k, axis=1).reshape(-1, 3).T.copy() for k in (0, 1))
    sides = _cut(_cut(_Sides(each.repeat(3), start, end), Z, slices), Y, rows)
    triangle, line = np.divmod(sides.polygon, slices * rows)
    first = triangles[each, triangles[..., X].argmin(axis=1)].T
    spine = triangles[each, triangles[..., X].argmax(axis=1)].T - first
    slope = spine[Y:] / spine[X]
    slope, offset = slope.take(triangle, 1), (first[Y:] - slope * first[X]).take(triangle, 1)
    row = line % rows
    for point in sides[1:]:  # Y becomes the strip's mean depth in its voxel, and Z its width.
        y, z = offset + slope * point[X]
        point[Y] = (point[Y] + y) / 2 - row
        point[Z] -= z
    lengths = abs(sides.end[X] - sides.start[X]).astype(np.intp) + 1
    flat = steps.reshape(-1)
    for some in batches(lengths, _PIECES_AT_ONCE):
        strips = _Sides(line[some], sides.start[:, some], sides.end[:, some])
        (lines, start, end), column = _split(strips, X, columns)
        run, deepening, widening = end - start
        width, depth = (start[Z] + end[Z]) / 2, (start[Y] + end[Y]) / 2
        run *= -_FULL
        shadow, beyond = (
            np.rint(run * mean).astype(np.int64).astype(np.int32)
            for mean in (width, width * depth + widening * deepening / 12)
        )
        voxel = lines * columns + column
        np.add.at(flat, voxel, shadow - beyond)
        np.add.at(flat, voxel + columns, beyond)


def _summed(steps: NDArray[np.int32]) -> Image:
    """The shares, in the memory of the steps."""
    shares, level = steps.view(np.float32), np.full_like(steps[:, 0], -_ROUNDING)
    full = _FULL - 2 * _ROUNDING
    for row in range(steps.shape[1]):
        level += steps[:, row]
        np.divide(level.clip(0, full), full, out=shares[:, row], dtype=np.float32)
    return shares


def _unite(shares: Image, other: Image) -> None:
    """In one voxel, two surfaces that face the same way are flush, and otherwise they add up."""
    both = np.argwhere((shares > 0) & (shares < 1) & (other > 0) & (other < 1))
    agreement = np.zeros(len(both))
    for step in np.eye(3, dtype=int):
        ahead, behind = (
            tuple((both + move).clip(0, np.array(shares.shape) - 1).T) for move in (step, -step)
        )
        agreement += (shares[ahead] - shares[behind]) * (other[ahead] - other[behind])
    flush = tuple(both[agreement > 0].T)
    overlap = np.minimum(shares[flush], other[flush])
    shares += other
    shares[flush] -= overlap
    np.minimum(shares, 1, out=shares)


def _gaussian(blur: float) -> Floats:
    radius = int(3.5 * blur + 0.5) if blur > _LEAST_BLUR else 0
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (blur or 1)) ** 2)
    return weights / weights.sum()


def _blurred(shares: Image, kernel: Floats) -> Image:
    """Without the slices at both ends. Products of matrices are much quicker than a filter."""
    radius = len(kernel) // 2
    band = np.zeros((_BAND, _BAND + 2 * radius), np.float32)
    for k, row in enumerate(band):
        row[k : k + len(kernel)] = kernel
    count = len(shares) - 2 * radius
    blurred = np.tensordot(band[:count, : len(shares)], shares, 1)
    halfway = np.empty_like(blurred[0])
    for image in blurred:
        for source, target in ((image, halfway), (halfway.T, image.T)):
            for start in range(0, len(source), _BAND):
                near, made = source[max(start - radius, 0) :], target[start : start + _BAND]
                weights = band[: len(made), max(radius - start, 0) :][:, : len(near)]
                np.matmul(weights, near[: weights.shape[1]], out=made)
        np.minimum(image, 1, out=image)
    return blurred
