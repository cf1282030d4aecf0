"""Stores whose voxels are known, written without a reconstruction."""

import numpy as np
import trimesh

import distct
from distct.geometry import VoxelGrid
from distct.io.store import access
from distct.io.store.volume import coarser_levels, volume_layout
from tests.scenes import parallel

HEIGHT, VOXEL = 8, 0.5
VOID, INCLUSION = (9, 14, 40), (22, 44, 20)  # their middle voxels, as (z, y, x)
MARKUP = """<b onclick="x">'weld'</b>"""
CHECKED = {"preprocess": {"check": True}, "findings": {"misfit": 0.02}, "warnings": []}


def block():
    """Metal of 1 in air, with a void and a smaller inclusion."""
    mu = np.zeros((32, 64, 64), np.float32)
    mu[2:-2, 4:-4, 4:-4] = 1
    for middle, radius, value in ((VOID, 3.2, 0), (INCLUSION, 2.2, 2)):
        mu[radius > np.linalg.norm(np.indices(mu.shape).T - middle, axis=-1).T] = value
    return mu


def cracked():
    """The same, with a crack that is 10 mm long and one voxel wide."""
    mu = block()
    mu[14:19, 30, 10:30] = 0
    return mu


def drawing(folder, shorter_by=0):
    """That of the block, or of one that is so many mm shorter along x."""
    trimesh.creation.box([28 - shorter_by, 28, 14]).export(folder / "block.stl")
    return folder / "block.stl"


class Volume:
    """A store that is laid out for `mu`, but has no slab yet."""

    def __init__(self, path, mu, unit="mm", **attrs):
        grid = distct.Grid(mu.shape[-1], VOXEL)
        voxels = VoxelGrid(grid, range(len(mu)), VOXEL * np.arange(len(mu)), VOXEL, unit)
        attrs |= {"geometry": parallel().to_dict(), "grid": grid.to_dict(), "method_revision": 2}
        attrs |= {"selection": {"rows": "32 from 0 to 31", "columns": "80 from 0 to 79"}}
        self.path, self.mu = path, mu
        self.shards = access.create(str(path), volume_layout(voxels, [], [], HEIGHT, attrs))

    def write(self, *slabs):
        """Write those slabs, or else all, and give the path."""
        for index in slabs or range(self.shards.count):
            mu = self.mu[index * HEIGHT :][:HEIGHT]
            parts = {"mu": mu, "stop_reason": np.zeros(len(mu))}
            self.shards.write(index, parts | coarser_levels(mu, HEIGHT))
        return self.path
