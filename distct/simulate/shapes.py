"""Objects made of ellipsoids, which can be drawn and projected exactly.

Lengths are in half-widths of the grid, so an object fills -1 to 1 whatever the grid is.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from distct.geometry import Floats, Grid, PanelBeam, Trajectory


@dataclass(frozen=True)
class Ellipsoid:
    """A shape that adds `value` inside it. By default it is a cylinder along z.

    Its half-axes are `a`, `b` and `c`, and its centre is (x, y, z). `a` is turned from x by
    `turn_deg`, and `c` runs along z.
    """

    value: float
    a: float
    b: float
    x: float = 0.0
    y: float = 0.0
    turn_deg: float = 0.0
    c: float = math.inf
    z: float = 0.0

    @property
    def axes(self) -> Floats:
        """The directions of `a` and of `b`, as rows."""
        cos, sin = math.cos(math.radians(self.turn_deg)), math.sin(math.radians(self.turn_deg))
        return np.array([[cos, sin], [-sin, cos]])


def ball(value: float, radius: float, x: float, y: float, z: float = 0.0) -> Ellipsoid:
    """A sphere that adds `value` inside it."""
    return Ellipsoid(value, radius, radius, x, y, c=radius, z=z)


@dataclass(frozen=True)
class Shapes:
    """A phantom that is the sum of its ellipsoids."""

    ellipsoids: Sequence[Ellipsoid]

    def draw(self, grid: Grid, z: float = 0.0, samples: int = 4) -> NDArray[np.float32]:
        """The slice at `z` mm. Each pixel is the mean of `samples` x `samples` points."""
        side = grid.size * samples
        x = (np.arange(side) - (side - 1) / 2) * (2 / side)
        y, image = x[::-1], np.zeros((side, side), np.float32)
        for shape in self._section(2 * z / grid.width):
            reach = max(shape.a, shape.b)
            rows = np.flatnonzero(abs(y - shape.y) <= reach)
            columns = np.flatnonzero(abs(x - shape.x) <= reach)
            if len(rows) and len(columns):
                dx, dy = x[columns] - shape.x, y[rows, None] - shape.y
                (ax, ay), (bx, by) = shape.axes / [[shape.a], [shape.b]]
                inside = (ax * dx + ay * dy) ** 2 + (bx * dx + by * dy) ** 2 <= 1
                image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += shape.value * inside
        pixels = image.reshape(grid.size, samples, grid.size, samples).mean(axis=(1, 3))
        return np.asarray(pixels.round(6), np.float32)  # Shapes that cancel leave exactly 0.

    def chords(self, geometry: Trajectory, grid: Grid, z: float = 0.0) -> NDArray[np.float32]:
        """The exact (view, column) sinogram of the slice at `z` mm."""
        rays, half = geometry.ray_lines(np.arange(float(geometry.columns))), grid.width / 2
        normals, offsets = rays[..., :2], rays[..., 2] / half
        sinogram = np.zeros(offsets.shape)
        for shape in self._section(z / half):
            distance = normals @ [shape.x, shape.y] + offsets
            reach_squared = ((normals @ shape.axes.T * [shape.a, shape.b]) ** 2).sum(axis=-1)
            half_chord = np.sqrt((reach_squared - distance**2).clip(min=0)) / reach_squared
            sinogram += 2 * shape.value * shape.a * shape.b * half_chord
        return (sinogram * half).astype(np.float32)

    def sinogram(
        self, cone: PanelBeam, grid: Grid, rows: range | None = None
    ) -> NDArray[np.float32]:
        """A cone's exact (view, row, column) sinogram. In a laminography it ends with the grid."""
        half, rows = grid.width / 2, range(cone.rows) if rows is None else rows
        top = cone.slice_axis(grid).number / grid.size if cone.is_laminography else math.inf
        sinogram = np.zeros((cone.views, len(rows), cone.columns), np.float32)
        for view, source in enumerate(cone.vectors().sources / half):
            rays = cone.rays_to(rows, range(cone.columns), view).reshape(3, -1)
            rays /= np.linalg.norm(rays, axis=0)
            rise = np.where(rays[2] == 0, 1e-30, rays[2])
            first, last = np.sort([(side - source[2]) / rise for side in (-top, top)], axis=0)
            for shape in self.ellipsoids:
                # Stretched so that the shape is the unit ball, a ray is start + t * step.
                stretch = np.diag([0, 0, 1 / shape.c])
                stretch[:2, :2] = shape.axes / [[shape.a], [shape.b]]
                start, step = stretch @ (source - [shape.x, shape.y, shape.z]), stretch @ rays
                a, b = (step**2).sum(axis=0).clip(1e-30), start @ step
                reach = np.sqrt((b**2 - a * (start @ start - 1)).clip(min=0))
                span = np.minimum((reach - b) / a, last) - np.maximum((-reach - b) / a, first)
                sinogram[view] += shape.value * half * span.clip(0).reshape(len(rows), -1)
        return sinogram

    def _section(self, z: float) -> Iterator[Ellipsoid]:
        for shape in self.ellipsoids:
            if (left := 1 - ((z - shape.z) / shape.c) ** 2) > 0:
                yield replace(shape, a=shape.a * math.sqrt(left), b=shape.b * math.sqrt(left))
