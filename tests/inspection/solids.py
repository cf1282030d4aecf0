"""Parts as signed distances, in voxels: their volumes, meshes and surface points in any pose."""

import functools
import itertools

import numpy as np
import scipy.ndimage
import trimesh
import xarray as xr
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes

VOXEL, MU, SIDE = 0.5, 0.06, 84  # mm; 1/mm; voxels


def box(p, half, at=(0, 0, 0)):
    return np.maximum.reduce([abs(p[k] - at[k]) - half[k] for k in range(3)])


def rod(p, radius, half, at=(0, 0, 0), axis=2):
    q = [p[k] - at[k] for k in range(3)]
    across = np.sqrt(q[axis - 1] ** 2 + q[axis - 2] ** 2)
    return np.maximum(across - radius, abs(q[axis]) - half)


def sphere(p, radius, at=(0, 0, 0)):
    return np.sqrt(sum((p[k] - at[k]) ** 2 for k in range(3))) - radius


def solid(bodies, holes=()):
    return np.maximum.reduce([np.minimum.reduce(bodies), *(-hole for hole in holes)])


def casting(p, rib=True, core=0.0):
    bodies = [box(p, (26, 18, 5), (0, 0, -14)), rod(p, 13, 17, (6, 2, 0))]
    bodies += [box(p, (5, 4, 8), (-19, 11, -4))] + [box(p, (10, 2, 10), (-13, -4, 0))] * rib
    return solid(bodies, [rod(p, 8, 30, (6 + core, 2, 0)), rod(p, 3, 30, (-20, -12, 0))])


def housing(p, **changes):
    """The casting, with a closed cavity and a narrow slot that are meant."""
    holes = [sphere(p, 3, (-8, 10, -14)), box(p, (0.6, 5, 7), (-8, -17, -14))]
    return solid([casting(p, **changes)], holes)


def cube(p):
    return solid([box(p, (18, 18, 18))], [rod(p, 2.5, 5, (9, 4, 18))])


def flange(p):
    bolts = [
        rod(p, 2.5, 9, (23 * np.cos(a), 23 * np.sin(a), 0)) for a in np.arange(7) * np.pi / 3.5
    ]
    pin = rod(p, 2, 4, (16, 4, -4))
    return solid([rod(p, 29, 4), rod(p, 12, 8, (0, 0, 8))], [rod(p, 7, 30), pin, *bolts])


def shaft(p):
    return solid([rod(p, 10, 42)], [box(p, (3, 2, 6), (10, 0, 25))])


def pinned_rod(p):
    return solid([rod(p, 11, 36)], [rod(p, 2.5, 5, (11, 0, 14), axis=0)])


def lattice(p):
    cell = [(p[k] + 6) % 12 - 6 for k in range(3)]
    struts = np.minimum.reduce([rod(cell, 2.2, 9, axis=k) for k in range(3)])
    return solid([np.maximum(struts, box(p, (27, 27, 27))), box(p, (4, 4, 4), (24, 12, 0))])


def plate(p):
    return solid([box(p, (40, 40, 1.5))], [rod(p, 3, 9, (25, 10, 0))])


def ball(p):
    holes = [rod(p, 3, 6, (0, 0, 22)), rod(p, 2.5, 6, (21, 0, 6), axis=0)]
    return solid([sphere(p, 22)], holes)


def gear(p):
    teeth = np.hypot(p[0], p[1]) - 27 - 2 * np.cos(17 * np.arctan2(p[1], p[0]))
    return solid(
        [np.maximum(teeth / 1.5, abs(p[2]) - 5)], [rod(p, 8, 9), box(p, (3, 2, 9), (8, 0, 0))]
    )


def handed_block(p):
    """Only its second small hole tells it from its mirror image."""
    holes = [rod(p, 3, 6, (14, 0, 10)), rod(p, 2.5, 5, (-12, 16, 3), axis=1)]
    return solid([box(p, (24, 16, 10))], holes)


def random_pose(rng, reach=50):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.random(rng=rng).as_matrix(), rng.uniform(-reach, reach, 3)
    return pose


def pose_of(seed):
    """From a volume's voxels to the part's frame. With no seed, the part stands upright."""
    return np.eye(4) if seed is None else random_pose(np.random.default_rng(seed), 2)


def in_volume(place, seed):
    """Where a place of the part lies in its volume, in mm."""
    pose = pose_of(seed)
    return (np.array(place) - pose[:3, 3]) @ pose[:3, :3] * VOXEL


def shares_of(part, seed=None, side=SIDE):
    """Each voxel's share of it, which is exact for a plane or a thin sheet along the axes."""
    pose, x = pose_of(seed), np.arange(side, dtype="f4") - (side - 1) / 2
    p = np.tensordot(pose[:3, :3].astype("f4"), np.meshgrid(x, -x, x, indexing="ij")[::-1], 1)
    p += pose[:3, 3, None, None, None]
    shares = (distances := part(p)) < 0
    near, shares = abs(distances) < 1, shares.astype("f4")
    steps = np.array(list(itertools.product((-1 / 3, 0, 1 / 3), repeat=3)))
    shares[near] = np.mean([(0.5 - 3 * part(p[:, near] + s[:, None])).clip(0, 1) for s in steps], 0)
    return shares


def volume_of(shares, blur=0.6, noise=0.02):
    """As a scanner would show them, with y falling as the row grows."""
    mu = np.random.default_rng(0).normal(scipy.ndimage.gaussian_filter(shares, blur), noise)
    x = VOXEL * (np.arange(len(mu)) - (len(mu) - 1) / 2)
    coords = {name: (name, at, {"units": "mm"}) for name, at in zip("zyx", (x, -x, x), strict=True)}
    return xr.Dataset({"mu": (tuple("zyx"), (MU * mu).astype("f4"), {"units": "1/mm"})}, coords)


def scanned(part, seed=None, **how):
    return volume_of(shares_of(part, seed), **how)


def without(part, *holes):
    return lambda p: solid([part(p)], [hole(p) for hole in holes])


@functools.cache
def mesh_of(part):
    """Its drawing, in mm. Don't change it."""
    x = np.arange(-35, 35, 0.7, dtype="f4") + 0.013
    vertices, faces, *_ = marching_cubes(part(np.meshgrid(x, x, x, indexing="ij")), 0)
    return trimesh.Trimesh((x[0] + 0.7 * vertices.astype(float)) * VOXEL, faces)


def surface(part, pose, rng, spacing=1.0, noise=0.15):
    """Points and normals, on a grid of their own, which `pose` takes to the part's frame."""
    turn = pose[:3, :3]
    step = 8.0
    places = np.mgrid[-60:61:step, -60:61:step, -60:61:step].reshape(3, -1) + rng.random((3, 1))
    eighths = np.array(list(itertools.product((-0.25, 0.25), repeat=3))).T
    places, step = places * spacing / 2 ** np.floor(np.log2(spacing)), step * spacing
    step /= 2 ** np.floor(np.log2(spacing))
    while step > 1.01 * spacing:
        places = places[:, abs(part(turn @ places)) < step]
        places, step = (places[..., None] + step * eighths[:, None]).reshape(3, -1), step / 2
    places = turn @ places
    places = places[:, abs(part(places)) < spacing / 2]
    moves = np.eye(3)[..., None] * spacing / 2
    slopes = np.array([part(places + move) - part(places - move) for move in moves])
    normals = slopes / (np.linalg.norm(slopes, axis=0) + 1e-9)
    places += normals * (rng.normal(0, noise * spacing, places.shape[1]) - part(places))
    normals += rng.normal(0, noise / 2, normals.shape)
    normals /= np.linalg.norm(normals, axis=0)
    return (places.T - pose[:3, 3]) @ turn, normals.T @ turn
