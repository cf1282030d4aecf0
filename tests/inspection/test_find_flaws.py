"""The search for flaws, on volumes that are drawn with known flaws."""

import csv
import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import distct
from distct.inspection import flaws as search
from distct.inspection.search import blocks, examination, regions
from distct.inspection.search.runs import VoxelRuns
from distct.io.store import findings
from distct.io.store.flaws import kept_flaws
from distct.io.store.shards import Shards
from distct.runtime.runner import InlineRunner

SHAPE, PIXEL, LEVEL = (48, 64, 64), 0.25, 0.04
Z, Y, X = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in SHAPE), indexing="ij", sparse=True)


def ellipsoid(z, y, x, half_axes):
    """Each voxel's share of it."""
    c, b, a = np.broadcast_to(half_axes, 3)
    steps = (np.arange(3) - 1) / 3
    return np.mean(
        [
            ((Z + k - z) / c) ** 2 + ((Y + j - y) / b) ** 2 + ((X + i - x) / a) ** 2 < 1
            for k in steps
            for j in steps
            for i in steps
        ],
        axis=0,
    )


def block():
    return ((abs(Z) < 20) & (abs(Y) < 27) & (abs(X) < 27)).astype(float)


def volume_of(shares, noise=0.02, blur=0.5):
    mu = scipy.ndimage.gaussian_filter(shares, blur)
    mu = LEVEL * (mu + np.random.default_rng(0).normal(0, noise, mu.shape))
    coords = {"z": Z.ravel() + 400, "y": -Y.ravel(), "x": X.ravel()}
    coords = {name: (name, PIXEL * values, {"units": "mm"}) for name, values in coords.items()}
    return xr.Dataset({"mu": (("z", "y", "x"), mu.astype("f4"))}, coords)


# z, y, x, radius and the change of level
FLAWS = [(-8.3, 10.2, 12.6, 5, -1), (9.4, -14.7, 3.1, 3.5, 2), (14.2, 15.5, -15.1, 2.2, -1)]


@pytest.fixture(scope="module")
def part():
    """A block with those flaws, a bore through it, and a blind bore from its side."""
    shares = block() * (np.hypot(Y + 10, X + 14) > 4) * ((np.hypot(Z + 10, Y + 15) > 3) | (X < 8))
    return volume_of(shares + sum(change * ellipsoid(*ball) for *ball, change in FLAWS))


def test_flaws_have_their_place_size_depth_and_kind(part):
    flaws, (z, y, x, radius, _) = distct.find_flaws(part), np.transpose(FLAWS)
    assert list(flaws["kind"].values) == ["void", "inclusion", "void"]
    for name, expected in {"z": z + 400, "y": -y, "x": x}.items():
        np.testing.assert_allclose(flaws[name] / PIXEL, expected, atol=0.1)
    np.testing.assert_allclose(flaws["diameter"], 2 * radius * PIXEL, rtol=0.03)
    np.testing.assert_allclose(flaws["volume"], np.pi / 6 * flaws["diameter"] ** 3)
    np.testing.assert_allclose(flaws["depth"] / PIXEL, 20 - abs(z), atol=0.2)
    solid = 40 * 54**2 - 40 * np.pi * 16 - 19 * np.pi * 9
    assert flaws.attrs["porosity"] == pytest.approx(4.19 * (5**3 + 2.2**3) / solid, rel=0.05)
    assert flaws.attrs["material_level"] == pytest.approx(LEVEL, rel=0.01)


@pytest.mark.parametrize("slices", [1, 5])
def test_the_list_does_not_depend_on_the_blocks(part, slices, monkeypatch):
    whole = distct.find_flaws(part)
    monkeypatch.setattr(blocks, "BLOCK_VOXELS", slices * 64**2)
    xr.testing.assert_allclose(distct.find_flaws(part.chunk(z=7)), whole, rtol=1e-9)


def test_a_cluster_gives_the_same_list(part, client):
    xr.testing.assert_equal(distct.find_flaws(part, client=client), distct.find_flaws(part))


@pytest.mark.parametrize("seed", range(6))
def test_runs_are_joined_as_scipy_joins_voxels(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape := tuple(rng.integers(1, 14, 3))) < rng.uniform(0.05, 0.3)
    runs, (labels, count) = (
        VoxelRuns.of(mask, (0, 0, 0), shape),
        scipy.ndimage.label(mask, np.ones((3, 3, 3))),
    )
    assert runs.lengths.sum() == mask.sum()
    pairs = set(zip(runs.components(), labels[runs.origins], strict=True))
    assert len(pairs) == len(set(runs.components())) == count


def test_sphericity_is_that_of_a_spheroid():
    flaws = distct.find_flaws(volume_of(block() - ellipsoid(0, 0, 0, (12, 12, 3))))
    eccentricity = np.sqrt(1 - 1 / 16)
    area = 2 * np.pi * 144 * (1 + np.arctanh(eccentricity) / 16 / eccentricity)
    expected = 4 * np.pi * (12 * 12 * 3) ** (2 / 3) / area
    assert flaws["sphericity"].item() == pytest.approx(expected, abs=0.05)


def test_the_thresholds_can_be_set(part):
    assert distct.find_flaws(part, min_diameter=6 * PIXEL).sizes["flaw"] == 2
    slag = volume_of(block() - 0.35 * ellipsoid(0, 0, 0, 5))
    assert distct.find_flaws(slag, 0.5).sizes["flaw"] == 0
    assert distct.find_flaws(slag, 0.2)["diameter"].item() == pytest.approx(10 * PIXEL, rel=0.03)


def test_each_of_two_materials_has_its_pores_listed_once():
    shares = block() * np.where(X > 8, 4, 1)
    shares *= 1 - ellipsoid(0, 0, -10, 3) - ellipsoid(0, 0, 18, 4)
    flaws = distct.find_flaws(volume_of(shares))
    np.testing.assert_allclose(flaws["diameter"] / PIXEL, [8, 6], rtol=0.05)
    assert set(flaws["kind"].values) == {"void"}


def test_a_pore_in_a_thin_wall_is_listed():
    wall = (abs(Z) < 20) & (abs(Y) < 27) & (abs(X) < 3)
    flaws = distct.find_flaws(volume_of(wall - ellipsoid(0.5, 0.5, 0, 1.6)))
    assert flaws["diameter"].item() == pytest.approx(3.2 * PIXEL, rel=0.2)


def test_where_the_volume_cuts_the_part_a_pore_and_a_crack_are_listed_and_a_bore_is_not():
    crack = (abs(Y - 15.5) < 1) & (abs(X) < 5)
    shares = block() * (np.hypot(Y, X) > 8) * (np.hypot(Y + 18, X) > 2) * ~crack
    cut = volume_of(shares - ellipsoid(15, 0, 20, 2.5), blur=0.3).isel(z=slice(8, 40))
    flaws = distct.find_flaws(cut)
    np.testing.assert_allclose(flaws["x"] / PIXEL, [0, 20], atol=0.2)


def test_a_lone_slice_gives_the_diameter_of_the_section_and_warns_of_wide_holes():
    shares = block() * (np.hypot(Y, X) > 8) - ellipsoid(0.5, 18, 0, 2.5)
    with pytest.warns(distct.DistctWarning, match="taken for bores"):
        flaws = distct.find_flaws(volume_of(shares, blur=0).isel(z=24))
    assert flaws["diameter"].item() == pytest.approx(5 * PIXEL, rel=0.05)
    assert flaws["z"].item() == 400.5 * PIXEL


def test_a_large_void_that_the_volume_cuts_is_warned_of():
    cut = volume_of(block() - ellipsoid(10, 0, 0, 7)).isel(z=slice(35))
    with pytest.warns(distct.DistctWarning, match="taken for bores"):
        distct.find_flaws(cut)


def test_a_buried_inclusion_is_listed_however_large():
    flaws = distct.find_flaws(volume_of(block() + 2 * ellipsoid(0, 0, 0, 15)))
    assert flaws["kind"].item() == "inclusion"
    assert flaws["diameter"].item() == pytest.approx(30 * PIXEL, rel=0.02)


def test_a_bright_rim_is_no_inclusion():
    rim = block() - scipy.ndimage.binary_erosion(block(), iterations=2)
    assert distct.find_flaws(volume_of(block() + 1.2 * rim * (X > 20))).sizes["flaw"] == 0


@pytest.mark.parametrize(
    ("shares", "noise", "cause"),
    [(block(), 0.2, "noise or streaks"), (0 * block(), 0, "no material")],
)
def test_a_list_that_cannot_be_trusted_comes_with_a_warning(shares, noise, cause):
    with pytest.warns(distct.DistctWarning, match=cause):
        flaws = distct.find_flaws(volume_of(shares, noise))
    assert cause in flaws.attrs["warnings"][0]


@pytest.mark.parametrize("shares", [0 * block(), block() - ellipsoid(0, 0, 0, 8)])
def test_noise_through_which_every_void_reaches_the_air_is_refused(shares):
    with pytest.raises(distct.DistctError, match="too noisy to search"):
        distct.find_flaws(volume_of(shares, noise=0.6))


def test_more_specks_than_a_list_can_hold_are_refused(monkeypatch):
    monkeypatch.setattr(examination, "_MOST_REGIONS", 500)
    with pytest.raises(distct.DistctError, match="too noisy to search"):
        distct.find_flaws(volume_of(block(), noise=0.25), 0.5)


@pytest.mark.parametrize("noise", [0.2, 0.35, 3])
def test_a_task_takes_about_the_memory_that_it_claims_however_noisy_its_block(noise, monkeypatch):
    class Watching(InlineRunner):
        def run(self, tasks):
            for task in tasks:
                tracemalloc.start()
                (outcome,) = super().run([task])
                shares[task.name] = tracemalloc.get_traced_memory()[1] / (task.memory or np.inf)
                tracemalloc.stop()
                yield outcome

    shares, volume = {}, volume_of(np.ones(SHAPE), noise)
    whole = search.FlawSearch(volume).run(InlineRunner(), is_trial=True)
    monkeypatch.setattr(regions, "_RUNS_AT_ONCE", 2**12)  # in proportion to this small block
    xr.testing.assert_identical(search.FlawSearch(volume).run(Watching(), is_trial=True), whole)
    assert 0 < max(shares.values()) < 1.5


def test_bad_arguments_are_refused(part):
    for cause, arguments in {
        "contrast must be a share": (part, 50),
        "min_diameter must be at least 0": (part, 0.5, -1),
        "volume must be": (part["mu"].values,),
        "not finite in slices": (part.where(part["z"] != part["z"][5]),),
        "evenly spaced along z": (part.isel(z=[0, 1, 5]),),
    }.items():
        with pytest.raises(distct.DistctError, match=cause):
            distct.find_flaws(*arguments)


@pytest.fixture
def store(tmp_path):
    geometry = distct.ParallelBeam(angles_deg=np.arange(0, 180, 1.5), columns=96, pitch=PIXEL)
    grid, shares = distct.Grid(64, PIXEL), block() - ellipsoid(0, 5, 8, 4)
    views = distct.Projector(geometry, grid).forward(LEVEL * shares)
    path = tmp_path / "part.zarr"
    distct.reconstruct(distct.make_scan(views, geometry), "fbp", grid=grid, output=path)
    return path


def test_the_command_lists_the_flaws_and_leaves_the_arrays(store, cli, scheduler, tmp_path):
    def files():
        return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}

    before, table = files(), tmp_path / "lists/flaws.csv"
    ran = cli("flaws", store, table, "--scheduler", scheduler)
    assert (ran.status, ran.out.split(".")[0]) == (0, "1 void and 0 inclusions")
    (row,) = csv.DictReader(table.open(encoding="utf-8"))
    assert float(row["diameter"]) == pytest.approx(8 * PIXEL, rel=0.05)
    assert files() == before | {store / findings.FLAWS: (store / findings.FLAWS).read_bytes()}
    assert kept_flaws(str(store))["x"].item() == pytest.approx(float(row["x"]), abs=1e-5)
    assert "add --overwrite" in cli("flaws", store, table).err
    assert "outside the store" in cli("flaws", store, store / "flaws.csv").err

    Shards.of(str(store)).forget(0)
    assert kept_flaws(str(store)) is None
    assert "is unfinished" in cli("flaws", store).err
