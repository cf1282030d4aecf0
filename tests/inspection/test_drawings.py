"""Meshes as programs export them, their rendering, and a part's pose on them."""

import numpy as np
import pytest
import scipy.ndimage
import trimesh

import distct
from distct.inspection.drawings import mesh_files
from distct.inspection.drawings.meshes import read_mesh
from distct.inspection.drawings.rendering import rendered
from distct.inspection.reference import Reference
from distct.inspection.shape.registration import register
from tests.inspection import solids


def cube(side, at=(0, 0, 0)):
    return trimesh.creation.box([side] * 3).apply_translation(at)


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("a.stl", {}),
        ("a.STL", {"file_type": "stl_ascii"}),
        ("a.ply", {}),
        ("a.ply", {"encoding": "ascii"}),
        ("a.obj", {}),
    ],
)
def test_each_format_gives_the_solid(tmp_path, name, how):
    ball = trimesh.creation.icosphere(2, 3.0)
    ball.export(tmp_path / name, **how)
    assert read_mesh(tmp_path / name).volume == pytest.approx(ball.volume, rel=1e-5)


@pytest.mark.parametrize(
    ("bodies", "volume"),
    [
        ([cube(4), cube(2)], 56),
        ([cube(4), cube(4, (2, 0, 0))], 96),
        ([cube(6), cube(4), cube(2)], 216 - 64 + 8),
    ],
    ids=["cavity", "overlapping", "nested"],
)
def test_shells_are_bodies_or_cavities_however_they_are_wound(bodies, volume):
    joined = trimesh.util.concatenate(bodies)
    is_flipped = np.random.default_rng(0).random(len(joined.faces)) < 0.3
    faces = np.where(is_flipped[:, None], joined.faces[:, ::-1], joined.faces)
    mesh = read_mesh(trimesh.Trimesh(joined.vertices, faces, process=False))
    assert mesh.volume == pytest.approx(volume, rel=0.01)
    assert float(rendered(mesh, 0.37, 0)["mu"].sum()) * 0.37**3 == pytest.approx(volume, rel=0.01)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        (
            "open.stl",
            trimesh.Trimesh(cube(4).vertices, cube(4).faces[2:]).export(file_type="stl"),
            "open|hole",
        ),
        ("cut.stl", cube(4).export(file_type="stl")[:300], "truncated"),
        ("empty.stl", b"", "empty"),
        ("text.obj", b"no mesh at all", "not a mesh"),
        ("part.step", b"ISO-10303-21;", "Export .* as STL"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_mesh_is_refused_by_its_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(distct.DistctError, match=cause):
        Reference.of(tmp_path / name)


def test_too_many_triangles_are_refused(monkeypatch):
    monkeypatch.setattr(mesh_files, "MOST_TRIANGLES", 10)
    with pytest.raises(distct.DistctError, match="12 triangles"):
        read_mesh(cube(1))


def test_a_rendering_has_the_shares_of_its_voxels_and_their_blur():
    turn = trimesh.transformations.random_rotation_matrix(np.array([0.3, 0.6, 0.1]))
    mesh = read_mesh(trimesh.creation.box([9, 5, 7], turn))
    sharp = rendered(mesh, 1.0, 0)
    centres = np.stack(np.meshgrid(*(sharp[k] for k in "zyx"), indexing="ij")[::-1], -1)
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (400, 1, 1, 1, 3))
    sampled = (abs((centres + offsets) @ turn[:3, :3]) < [4.5, 2.5, 3.5]).all(axis=-1).mean(axis=0)
    np.testing.assert_allclose(sharp["mu"], sampled, atol=0.09)
    assert float(sharp["mu"].sum()) == pytest.approx(9 * 5 * 7, rel=1e-4)
    blurred = scipy.ndimage.gaussian_filter(sharp["mu"].values, 0.8)
    np.testing.assert_allclose(rendered(mesh, 1.0, 0.8)["mu"], blurred, atol=1e-3)
    np.testing.assert_array_equal(
        mesh.contains(centres), (abs(centres @ turn[:3, :3]) < [4.5, 2.5, 3.5]).all(axis=-1)
    )


@pytest.mark.parametrize(
    "name", ["casting", "cube", "flange", "shaft", "pinned_rod", "lattice", "plate", "ball", "gear"]
)
def test_the_pose_is_found_though_only_a_small_feature_breaks_the_symmetry(name):
    part, rng = getattr(solids, name), np.random.default_rng(1)
    pose = solids.random_pose(rng)
    points, normals = solids.surface(part, pose, rng)
    fit = register(points, normals, *solids.surface(part, np.eye(4), rng, noise=0), 1.0)
    assert (min(fit.matched) > 0.95, fit.is_mirrored) == (True, False)
    assert abs(part((points @ fit.pose[:3, :3].T + fit.pose[:3, 3]).T)).max() < 1


def test_a_mirror_image_is_told_by_one_small_hole():
    rng = np.random.default_rng(0)
    points, normals = solids.surface(solids.handed_block, solids.random_pose(rng), rng)
    theirs = solids.surface(solids.handed_block, np.eye(4), rng, noise=0)
    fit = register(points * [1, 1, -1], normals * [1, 1, -1], *theirs, 1.0)
    assert fit.is_mirrored
    assert np.linalg.det(fit.pose) == pytest.approx(1)
