"""The parts' surface as a closed mesh."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from distct.errors import InputError
from distct.geometry import Floats
from distct.inspection.indices import Indices, components
from distct.inspection.search.blocks import Block, Blocks
from distct.inspection.search.examination import LEAST_PART
from distct.inspection.search.greys import GreyScale
from distct.inspection.voxels import Voxels
from distct.lazy import import_module
from distct.runtime.choosing import runner_for

if TYPE_CHECKING:
    import trimesh

_CLEARANCE = 0.01  # No voxel is closer to the half level, or vertices would fall together.
_BYTES_PER_VOXEL = 40


def find_surface(volume: xr.Dataset, *, client: Any = None) -> "trimesh.Trimesh":
    """The closed surface of the parts and of their voids, in the volume's coordinates.

    It lies where the grey passes half of the material's local level. A fixture is left out, and a
    part that leaves the volume is closed there.

    Args:
        volume: From `reconstruct` or `open_volume`, a store opened with xarray, or a box of those.
        client: A Dask client. By default the current one, else threads in this process.
    """
    voxels = Voxels(volume)
    with runner_for(client).holding() as runner:
        if (greys := GreyScale.of(voxels, runner)) is None:
            raise InputError("The volume shows no material, so it has no surface.")
        work = functools.partial(_triangles, greys)
        blocks = Blocks(voxels, runner, greys.air)
        pieces = blocks.results("meshed", lambda _: work, greys.margin + 1, _BYTES_PER_VOXEL)
    indices, faces = _welded(pieces)
    vertices = voxels.places(indices)
    volumes = np.linalg.det((vertices - vertices.mean(axis=0))[faces])
    if volumes.sum() < 0:
        faces, volumes = faces[:, ::-1], -volumes
    shells = components(len(vertices), faces[:, :2].ravel(), faces[:, 1:].ravel())
    sizes = np.bincount(shells[faces[:, 0]], volumes)
    is_kept = ((sizes < 0) | (sizes >= LEAST_PART * sizes.max()))[shells]
    faces = (np.cumsum(is_kept) - 1)[faces[is_kept[faces[:, 0]]]]
    return import_module("trimesh").Trimesh(vertices[is_kept], faces, process=False)


def _triangles(greys: GreyScale, block: Block) -> tuple[Floats, Indices]:
    """Those between the block's first slice and the next block's, with vertices as (z, y, x)."""
    shares = greys.layers[0].shares(greys.cleaned(block.load()), block.box)
    below, above = int(block.own.start == 0), int(block.own.stop == block.shape[0])
    field = shares[block.inner.start : block.inner.stop + 1].clip(-0.5, 1.5) - np.float32(0.5)
    field = np.copysign(np.maximum(abs(field), _CLEARANCE), field)
    field = np.pad(field, ((below, above), (1, 1), (1, 1)), constant_values=-0.5)
    if not field.max() > 0:
        return np.empty((0, 3)), np.empty((0, 3), np.intp)
    vertices, faces, *_ = import_module("skimage.measure").marching_cubes(field, 0)
    return vertices + np.array([block.own.start - below, -1.0, -1.0]), faces.astype(np.intp)


def _welded(pieces: list[tuple[Floats, Indices]]) -> tuple[Floats, Indices]:
    """Two blocks make the same vertices in the slice that they share, each on its own edge."""
    firsts = np.cumsum([0, *(len(vertices) for vertices, _ in pieces)])
    vertices = np.vstack([own for own, _ in pieces])
    faces = np.vstack([own + first for (_, own), first in zip(pieces, firsts, strict=False)])
    if not len(faces):
        raise InputError("The volume shows no material, so it has no surface.")
    is_between = vertices != np.floor(vertices)
    cells = (np.floor(vertices) + 1).astype(np.intp).T
    edges = np.ravel_multi_index((*cells, is_between @ [1, 2, 4]), (*cells.max(axis=1) + 1, 8))
    _, first, same = np.unique(edges, return_index=True, return_inverse=True)
    return vertices[first], same[faces]
