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
    """A part that adds `value` inside it. By default it is a cylinder along z.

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
    """A phantom that is the sum of its parts."""

    parts: Sequence[Ellipsoid]

    def draw(self, grid: Grid, z: float = 0.0, samples: int = 4) -> NDArray[np.float32]:
        """The slice at `z` mm. Each pixel is the mean of `samples` x `samples` points."""
        side = grid.size * samples
        x = (np.arange(side) - (side - 1) / 2) * (2 / side)
        y, image = x[::-1], np.zeros((side, side), np.float32)
        for part in self._section(2 * z / grid.width):
            reach = max(part.a, part.b)
            rows = np.flatnonzero(abs(y - part.y) <= reach)
            columns = np.flatnonzero(abs(x - part.x) <= reach)
            if len(rows) and len(columns):
                dx, dy = x[columns] - part.x, y[rows, None] - part.y
                (ax, ay), (bx, by) = part.axes / [[part.a], [part.b]]
                inside = (ax * dx + ay * dy) ** 2 + (bx * dx + by * dy) ** 2 <= 1
                image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += part.value * inside
        pixels = image.reshape(grid.size, samples, grid.size, samples).mean(axis=(1, 3))
        return np.asarray(pixels.round(6), np.float32)  # Parts that cancel leave exactly 0.

    def chords(self, geometry: Trajectory, grid: Grid, z: float = 0.0) -> NDArray[np.float32]:
        """The exact (view, column) sinogram of the slice at `z` mm."""
        projections, half = geometry.projections(), grid.width / 2
        columns = np.arange(geometry.columns)[:, None]
        rays = projections[:, None, 0] - columns * projections[:, None, 1]
        rays /= np.hypot(rays[..., 0], rays[..., 1])[..., None]
        normals, offsets = rays[..., :2], rays[..., 2] / half
        sinogram = np.zeros(offsets.shape)
        for part in self._section(z / half):
            distance = normals @ [part.x, part.y] + offsets
            reach_squared = ((normals @ part.axes.T * [part.a, part.b]) ** 2).sum(axis=-1)
            half_chord = np.sqrt((reach_squared - distance**2).clip(min=0)) / reach_squared
            sinogram += 2 * part.value * part.a * part.b * half_chord
        return (sinogram * half).astype(np.float32)

    def sinogram(
        self, cone: PanelBeam, grid: Grid, rows: range | None = None
    ) -> NDArray[np.float32]:
        """A cone's exact (view, row, column) sinogram. In a laminography it ends with the grid."""
        half, places = grid.width / 2, range(cone.rows) if rows is None else rows
        top = cone.slice_axis(grid).number / grid.size if cone.is_laminography else math.inf
        sinogram = np.zeros((cone.views, len(places), cone.columns), np.float32)
        for view, source in enumerate(cone.vectors().sources / half):
            rays = cone.rays_to(places, range(cone.columns), view).reshape(3, -1)
            rays /= np.linalg.norm(rays, axis=0)
            rise = np.where(rays[2] == 0, 1e-30, rays[2])
            first, last = np.sort([(side - source[2]) / rise for side in (-top, top)], axis=0)
            for part in self.parts:
                # Stretched so that the part is the unit ball, a ray is start + t * step.
                stretch = np.diag([0, 0, 1 / part.c])
                stretch[:2, :2] = part.axes / [[part.a], [part.b]]
                start, step = stretch @ (source - [part.x, part.y, part.z]), stretch @ rays
                a, b = (step**2).sum(axis=0).clip(1e-30), start @ step
                reach = np.sqrt((b**2 - a * (start @ start - 1)).clip(min=0))
                span = np.minimum((reach - b) / a, last) - np.maximum((-reach - b) / a, first)
                sinogram[view] += part.value * half * span.clip(0).reshape(len(places), -1)
        return sinogram

    def _section(self, z: float) -> Iterator[Ellipsoid]:
        for part in self.parts:
            if (left := 1 - ((z - part.z) / part.c) ** 2) > 0:
                yield replace(part, a=part.a * math.sqrt(left), b=part.b * math.sqrt(left))
