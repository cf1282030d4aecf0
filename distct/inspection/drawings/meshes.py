"""A drawing's mesh: read, closed, and wound so that its triangles face the air."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from distct.errors import InputError
from distct.geometry import Floats
from distct.inspection.drawings.mending import CRACK_WIDTH, mended
from distct.inspection.drawings.mesh_files import (
    MOST_TRIANGLES,
    MeshError,
    check_count,
    read_triangles,
)
from distct.inspection.drawings.winding import crossings, winding_numbers
from distct.inspection.indices import Indices, components
from distct.lazy import import_module

if TYPE_CHECKING:
    import trimesh

__all__ = ["MOST_TRIANGLES", "Mesh", "read_mesh"]

_MOST_LAYERS = 4  # Each costs a rendering. Further bodies share the last.
_FLAT = "is flat: it encloses no volume. Export the part as a solid."


@dataclass(frozen=True, eq=False)
class Mesh:
    """Closed surfaces. The material is the union of their bodies, each less its cavities.

    Attributes:
        vertices: The x, y and z of each vertex, in mm.
        faces: The three vertices of each triangle, anticlockwise as seen from the air.
        layers: A small number for each face. Bodies that overlap are in different layers.
    """

    vertices: Floats
    faces: Indices
    layers: NDArray[np.uint8]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @cached_property
    def digest(self) -> str:
        content = self.vertices.astype("<f8").tobytes() + self.faces.astype("<u4").tobytes()
        return hashlib.sha256(content).hexdigest()

    @cached_property
    def bounds(self) -> Floats:
        """The least x, y and z, and the greatest."""
        return np.array([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    @cached_property
    def volume(self) -> float:
        """In mm³. It is exact, but for where bodies overlap, which is sampled."""
        total = float(_areas_and_volumes(self.vertices, self.faces)[1].sum())
        return total - self._counted_again() if self.layers.any() else total

    def contains(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Whether each point, given as x, y and z along the last axis, is in the material."""
        points = np.asarray(points, float)
        numbers = winding_numbers(self.vertices, self.faces, points.reshape(-1, 3))
        return numbers.reshape(points.shape[:-1]) > 0

    def _counted_again(self, rays: int = 100_000) -> float:
        """The volume that the sum over the bodies counts more than once."""
        low, size = self.bounds[0], np.ptp(self.bounds, axis=0)
        evenly = (np.arange(rays)[:, None] + 0.5) * [1 / rays, (np.sqrt(5) - 1) / 2, 0] % 1
        found = crossings(self.vertices, self.faces, low + size * evenly)
        ray, _, z, sign = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort([z, ray])
        excess = np.maximum(-np.cumsum(sign[order])[:-1] - 1, 0)
        return float(excess @ np.diff(z[order]) * size[0] * size[1] / rays)


def read_mesh(source: "str | os.PathLike[str] | trimesh.Trimesh") -> Mesh:
    """The solid that an STL, PLY or OBJ file or a `Trimesh` describes, in mm."""
    is_path = isinstance(source, str | os.PathLike)
    name = f"The mesh {source}" if is_path else "The mesh"
    try:
        vertices, faces = mended(*_checked(*_triangles(source)))
        if not len(faces):
            raise MeshError(_FLAT)
        return _solid(vertices, faces)
    except MeshError as error:
        raise InputError(f"{name} {error}") from None
    except FileNotFoundError:
        raise InputError(f"{name} does not exist.") from None
    except OSError as error:
        raise InputError(f"{name} can't be read: {error.strerror}.") from error


def _triangles(source: object) -> tuple[Floats, Indices]:
    if isinstance(source, str | os.PathLike):
        return read_triangles(Path(source).expanduser())
    if not isinstance(source, import_module("trimesh").Trimesh):
        raise MeshError(f"must be a path or a trimesh.Trimesh, not a {type(source).__name__}.")
    return np.asarray(source.vertices, float), np.asarray(source.faces, np.intp)


def _checked(vertices: Floats, faces: Indices) -> tuple[Floats, Indices]:
    check_count(len(faces))
    if not len(faces):
        raise MeshError("is empty: it has no triangles.")
    if faces.min() < 0 or faces.max() >= len(vertices):
        raise MeshError("is truncated or damaged: a face names a vertex that it does not have.")
    is_used = np.bincount(faces.ravel(), minlength=len(vertices)) > 0
    if not is_used.all():
        vertices, faces = vertices[is_used], (np.cumsum(is_used) - 1)[faces]
    if not (abs(vertices) <= np.finfo(np.float32).max).all():
        raise MeshError("has coordinates that are not finite. Export it again.")
    variances = np.linalg.eigvalsh(np.cov(vertices.T))
    if variances[0] <= 1e-11 * variances[2]:
        raise MeshError(_FLAT)
    return vertices, faces


def _areas_and_volumes(vertices: Floats, faces: Indices) -> tuple[Floats, Floats]:
    """Each face's area along its normal, and the signed volume of its cone from the centre."""
    a, b, c = (vertices - vertices.mean(axis=0))[faces.T]
    areas = np.cross(b - a, c - a) / 2
    return areas, np.einsum("ij,ij->i", areas, a) / 3


def _solid(vertices: Floats, faces: Indices) -> Mesh:
    """Wind each shell, which is a connected surface, as a body or as a cavity."""
    joined = components(len(vertices), faces[:, :2].ravel(), faces[:, 1:].ravel())
    shell = joined[faces[:, 0]]
    areas, volumes = _areas_and_volumes(vertices, faces)
    volumes = np.bincount(shell, volumes).astype(float)
    step = CRACK_WIDTH * float(np.linalg.norm(np.ptp(vertices, axis=0)))
    if (abs(volumes) <= 1e-3 * step * np.bincount(shell, np.linalg.norm(areas, axis=1))).all():
        raise MeshError(_FLAT)
    is_inverted = volumes[shell, None] < 0
    faces, areas = (
        np.where(is_inverted, faces[:, ::-1], faces),
        np.where(is_inverted, -areas, areas),
    )
    if len(volumes) == 1:
        return Mesh(vertices, faces, np.zeros(len(faces), np.uint8))
    outer, inner = _samples(vertices, faces, shell, areas, step)
    around, within = (_shares_inside(vertices, faces, shell, points) for points in (outer, inner))
    is_cavity, layers = _roles(np.argsort(-abs(volumes), kind="stable"), around, within)
    return Mesh(vertices, np.where(is_cavity[shell, None], faces[:, ::-1], faces), layers[shell])


def _samples(
    vertices: Floats, faces: Indices, shell: Indices, areas: Floats, step: float
) -> tuple[Floats, Floats]:
    """Points just outside and just inside each shell, spread by area, as (shell, point, 3)."""
    order, sizes = np.argsort(shell, kind="stable"), np.linalg.norm(areas, axis=1)
    totals = np.bincount(shell, sizes)
    count = int(np.clip(100_000 // len(totals), 8, 2000))
    marks = np.cumsum(totals)[:, None] - totals[:, None] * (np.arange(count) + 0.5) / count
    face = order[np.cumsum(sizes[order]).searchsorted(marks).clip(max=len(faces) - 1)]
    weights = np.random.default_rng(0).dirichlet([1, 1, 1], face.shape)
    points = np.einsum("spc,spcx->spx", weights, vertices[faces[face]])
    normals = areas[face] / np.maximum(sizes[face, None], 1e-300)
    return points + step * normals, points - step / 10 * normals


def _shares_inside(
    vertices: Floats, faces: Indices, shell: Indices, samples: Floats
) -> list[dict[int, float]]:
    """For each shell, the share of its samples in each other shell that holds any."""
    shells, count = samples.shape[:2]
    points = samples.reshape(-1, 3)
    pairs, signs = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
    for found in crossings(vertices, faces, points):
        counts = (found.z > points[found.ray, 2]) & (shell[found.face] != found.ray // count)
        pairs.append((found.ray * shells + shell[found.face])[counts])
        signs.append(found.sign[counts])
    distinct, same = np.unique(np.concatenate(pairs), return_inverse=True)
    point, holder = np.divmod(distinct[np.bincount(same, np.concatenate(signs)) > 0], shells)
    shares: list[dict[int, float]] = [{} for _ in range(shells)]
    held = np.unique(point // count * shells + holder, return_counts=True)
    for pair, number in zip(*held, strict=True):
        shares[pair // shells][int(pair % shells)] = number / count
    return shares


def _roles(
    largest_first: Indices, around: list[dict[int, float]], within: list[dict[int, float]]
) -> tuple[NDArray[np.bool_], NDArray[np.uint8]]:
    """Which shells are cavities, and the layer of each.

    A shell is a cavity if a body's material lies all around it. One that reaches the surface is a
    body, and so is one that lies in a cavity, however tightly.
    """
    is_cavity, layers = np.zeros(len(around), bool), np.zeros(len(around), np.uint8)
    done: dict[int, int] = {}  # The shells so far, with their ranks.
    for shell in largest_first.tolist():
        met = sorted((other for other in within[shell] if other in done), key=done.__getitem__)
        holders = [
            other
            for other in met
            if (within[shell][other] > 0.5 if is_cavity[other] else around[shell].get(other) == 1)
        ]
        if holders:
            is_cavity[shell], layers[shell] = not is_cavity[holders[-1]], layers[holders[-1]]
        else:
            free = set(range(_MOST_LAYERS)) - {int(layers[other]) for other in met}
            layers[shell] = min(free, default=_MOST_LAYERS - 1)
        done[shell] = len(done)
    return is_cavity, layers
