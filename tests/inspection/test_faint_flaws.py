"""Flaws that stand out of the noise, though they never fall to half of the material's level."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from scipy.spatial.distance import cdist
from skimage.measure import regionprops

import distct
from distct.inspection.search import blocks, filters, sensitivity, tiles
from distct.inspection.search.extents import gaps
from distct.inspection.search.runs import VoxelRuns
from tests.inspection.solids import (
    VOXEL,
    box,
    casting,
    in_volume,
    rod,
    scanned,
    shares_of,
    sphere,
    volume_of,
    without,
)


def block(p):
    return box(p, (22, 18, 16))


def found(flaws, name):
    return flaws[name].item() / VOXEL


@pytest.mark.parametrize("seed", [None, 0, 1])
@pytest.mark.parametrize("width", [0.5, 1.2, 2.5])
@pytest.mark.parametrize(("y", "is_open"), [(0, False), (18, True)])
def test_a_crack_is_listed_whole(seed, width, y, is_open):
    crack = without(block, lambda p: box(p, (width / 2, 6 if is_open else 3, 10), (0.2, y, 0)))
    flaws = distct.find_flaws(scanned(crack, seed))
    assert (flaws["kind"].item(), flaws["is_open"].item()) == ("void", is_open)
    assert found(flaws, "length") == pytest.approx(np.hypot(20, 6), rel=0.1)
    assert found(flaws, "width") == pytest.approx(1.3 * width, rel=0.5)
    assert flaws["volume"].item() / VOXEL**3 == pytest.approx(width * 6 * 20, rel=0.35)
    assert flaws["significance"].item() > sensitivity.SIGNIFICANT


@pytest.mark.parametrize("seed", [None, 0])
def test_a_void_under_a_skin_of_less_than_a_voxel_is_closed(seed):
    flaws = distct.find_flaws(scanned(without(block, lambda p: sphere(p, 4, (0, 13.2, 0))), seed))
    assert not flaws["is_open"].item()
    assert found(flaws, "diameter") == pytest.approx(8, rel=0.05)
    np.testing.assert_allclose(
        [flaws[k].item() for k in "xyz"], in_volume((0, 13.2, 0), seed), atol=0.15
    )


def test_a_void_under_the_thin_skin_of_a_long_pipes_bore_is_listed():
    pipe = without(
        lambda p: rod(p, 30, 99), lambda p: rod(p, 12, 99), lambda p: sphere(p, 4, (16.4, 0, 0))
    )
    assert found(distct.find_flaws(scanned(pipe)), "diameter") == pytest.approx(8, rel=0.07)


@pytest.mark.parametrize("radius", [5, 13])
def test_a_spongy_zone_is_sized_by_its_missing_material(radius):
    flaws = distct.find_flaws(
        volume_of(shares_of(block) - 0.2 * shares_of(lambda p: sphere(p, radius)))
    )
    assert found(flaws, "diameter") == pytest.approx(2 * radius * np.cbrt(0.2), rel=0.07)
    assert found(flaws, "length") == pytest.approx(2 * radius, rel=0.1)


@pytest.mark.parametrize("blur", [0.3, 0.7, 1.1])
@pytest.mark.parametrize("noise", [0.005, 0.06])
def test_edges_corners_and_bores_are_no_flaws(blur, noise):
    assert distct.find_flaws(scanned(casting, 3, blur=blur, noise=noise)).sizes["flaw"] == 0


@pytest.fixture(scope="module")
def pores():
    """Rows of x, y, z and radius, with walls of a voxel or more between them."""
    rng, rows = np.random.default_rng(0), np.empty((0, 4))
    while len(rows) < 50:
        radius, at = rng.uniform(2, 3.5), rng.uniform(-1, 1, 3) * [16, 12, 10]
        if (np.linalg.norm(rows[:, :3] - at, axis=1) > rows[:, 3] + radius + 1).all():
            rows = np.vstack([rows, [*at, radius]])
    return rows


@pytest.fixture(scope="module")
def porous(pores):
    holes = (lambda p, pore=pore: sphere(p, pore[3], pore) for pore in pores)
    return volume_of(shares_of(without(block, *holes), side=52), blur=0.4)


def test_close_pores_stay_apart_and_have_their_gaps(pores, porous):
    flaws = distct.find_flaws(porous)
    matches = cdist(np.c_[flaws.x, flaws.y, flaws.z] / VOXEL, pores[:, :3]).argmin(axis=1)
    assert sorted(matches) == list(range(len(pores)))
    np.testing.assert_allclose(flaws["diameter"] / VOXEL, 2 * pores[matches, 3], rtol=0.05)
    apart = cdist(pores[:, :3], pores[:, :3]) - np.add.outer(pores[:, 3], pores[:, 3])
    np.testing.assert_allclose(flaws["gap"] / VOXEL, np.sort(apart)[matches, 1], atol=0.3)


def test_pore_volumes_are_those_that_scikit_image_counts(porous):
    flaws, fine = (
        distct.find_flaws(porous),
        scipy.ndimage.zoom(porous["mu"].values, 2, order=3, grid_mode=True, mode="reflect"),
    )
    regions = regionprops(scipy.ndimage.label(fine < flaws.attrs["material_level"] / 2)[0])
    counted = sorted((one.area / 8 for one in regions), reverse=True)[1:]
    # A count at half the level loses a tenth of a voxel all round, through the blur.
    radii = np.cbrt(np.array(counted) * 3 / 4 / np.pi)
    np.testing.assert_allclose(flaws["diameter"] / VOXEL / 2, radii + 0.1, atol=0.06)


def test_the_parts_volume_does_not_depend_on_the_threshold(porous):
    volumes = {distct.find_flaws(porous, c).attrs["part_volume"] for c in (None, 0.4, 0.7)}
    assert volumes.pop() == pytest.approx(44 * 36 * 32 * VOXEL**3, rel=0.01)
    assert not volumes


@pytest.mark.parametrize("keeps_unit", [False, True])
def test_air_need_not_be_zero(porous, keeps_unit):
    shifted = porous["mu"].copy(data=porous["mu"].values * 4e5 + 10_000)
    shifted[:, :4, :4] = 0  # Some programs fill the corners so.
    flaws = distct.find_flaws(
        porous.assign(mu=shifted if keeps_unit else shifted.drop_attrs(deep=False))
    )
    np.testing.assert_allclose(flaws["diameter"], distct.find_flaws(porous)["diameter"], rtol=0.005)


def test_a_contrast_lists_only_closed_flaws_that_reach_it():
    holes = [lambda p: box(p, (1, 6, 10), (9, 18, 0)), lambda p: box(p, (0.25, 3, 9), (0.2, 0, 0))]
    volume = scanned(without(block, *holes, lambda p: sphere(p, 3, (-12, 0, 0))))
    assert distct.find_flaws(volume).sizes["flaw"] == 3
    assert found(distct.find_flaws(volume, 0.5), "diameter") == pytest.approx(6, rel=0.05)


def test_tiles_and_blocks_do_not_change_the_list(monkeypatch):
    holes = [
        lambda p: box(p, (0.3, 6, 10), (9, 18, 0)),
        lambda p: sphere(p, 6),
        lambda p: rod(p, 1, 9, (-12, 0, 0)),
    ]
    whole = distct.find_flaws(volume := volume_of(shares_of(without(block, *holes), 1, side=72)))
    monkeypatch.setattr(blocks, "BLOCK_VOXELS", 11 * 72**2)
    monkeypatch.setattr(tiles, "ROWS", 16)
    assert whole.sizes["flaw"] == 3
    xr.testing.assert_allclose(distct.find_flaws(volume), whole, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_filters_and_the_runs_are_scipys(seed):
    rng = np.random.default_rng(seed)
    image = rng.random(shape := tuple(rng.integers(1, 12, 3)), np.float32)
    binomial = np.einsum("i,j,k", *[[0.25, 0.5, 0.25]] * 3)
    expected = scipy.ndimage.correlate(image, binomial, mode="nearest")
    np.testing.assert_allclose(filters.smoothed(image), expected, rtol=1e-5)
    np.testing.assert_array_equal(filters.dilated(image, 2), scipy.ndimage.maximum_filter(image, 5))
    runs, (labels, count) = (
        VoxelRuns.of(image < 0.4, (0, 0, 0), shape),
        scipy.ndimage.label(image < 0.4),
    )
    np.testing.assert_array_equal(runs.mask(tuple(map(range, shape))), image < 0.4)
    pieces = runs.cut(10**6)[0]
    own = pieces.components(at_corners=False)
    assert len(set(zip(own, labels[pieces.origins], strict=True))) == len(set(own)) == count


def test_gaps_are_those_of_all_pairs():
    points, owners = np.random.default_rng(0).random((300, 3)), np.arange(300) % 37
    apart = np.where(owners[:, None] == owners, np.inf, cdist(points, points)).min(axis=1)
    expected = [apart[owners == k].min() for k in range(37)]
    np.testing.assert_allclose(gaps(points, np.zeros(300), owners, 37), expected)
