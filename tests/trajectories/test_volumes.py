"""Volumes from a helix, stacked circles, a laminography and a crooked circle."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import distct
from distct.io.formats.frames import Frames
from distct.methods import get
from distct.pipeline.importing import ImportJob
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.run import run
from distct.runtime.rows import RowSplitter
from distct.runtime.runner import ThreadRunner, Worker
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.castings import CUBE, circle, porous
from tests.runtime.test_sharing import Listening, cramped, fail_at_checkpoint
from tests.scenes import (
    BALLS,
    COARSE_PANEL,
    GRID,
    NO_COARSE_VOLUME,
    cone,
    counts_of,
    describe,
    distance,
    write_array,
)

BOX = distct.Grid(64, 0.5, slices=50)
TRUTH = np.array([BALLS.draw(BOX, z) for z in cone().slice_heights(BOX)])


def cones(views):
    """Each with about so many views of a voxel."""
    stacked = np.repeat([9.0, 0, -9], views)
    return {
        "helix": cone(3 * views, 1440 + 90, rows=24, lift_per_turn=-8),
        "stacked": cone(3 * views, 3 * 360, rows=28, heights=stacked),
        "laminography": cone(views, rows=80, tilt_deg=20),
        "crooked": cone(views, rows=56, tilt_deg=4, roll_deg=6, shifts=np.sin(np.arange(views))),
    }


FEW = cones(18)
each_kind = pytest.mark.parametrize("kind", FEW)


def scanned(geometry):
    exact = BALLS.sinogram(geometry, BOX)
    noise = np.random.default_rng(0).normal(0, 0.002, exact.shape)
    return distct.make_scan(exact + noise, geometry)


def error_of(volume):
    return distance(
        *(scipy.ndimage.gaussian_filter(np.asarray(v), 1) for v in (volume["mu"], TRUTH))
    )


@pytest.mark.parametrize(
    ("kind", "most"), [("helix", 0.08), ("stacked", 0.08), ("laminography", 0.3), ("crooked", 0.06)]
)
def test_fdk_serves_them_all(kind, most):
    geometry = cones(120)[kind]
    volume = distct.reconstruct(scanned(geometry), "fdk", grid=BOX)
    assert error_of(volume) < most
    np.testing.assert_allclose(volume["z"], np.arange(-12.25, 12.5, 0.5))
    by_vectors = distct.reconstruct(scanned(geometry.to_vectors()), "fdk", grid=BOX)
    assert distance(by_vectors["mu"], volume["mu"]) < 0.005


@pytest.mark.parametrize(
    ("changes", "least_db"),
    [
        ({"angles_deg": np.arange(90) * 360 / 24.25, "rows": 32, "lift_per_turn": 23}, 35),
        ({"angles_deg": np.arange(36) * 10, "rows": 96, "tilt_deg": 25}, 30),
        ({"rows": 96, "tilt_deg": 3, "roll_deg": 5}, 35),
    ],
    ids=["helix", "laminography", "crooked"],
)
@pytest.mark.extra
def test_auto_keeps_the_pores(changes, least_db):
    part = porous()
    volume = distct.reconstruct(part.scan(circle(24, **changes), 1e5), grid=CUBE)
    assert part.shown(volume) >= len(part.flaws) - 1
    assert part.false_calls(volume) <= 1
    assert part.psnr(volume) > least_db
    assert volume.attrs["choice"]["held_out_error"] < 0.06


METHODS = {
    "sirt": (get("sirt", iterations=15), 1e-4),
    "sbir": (get("sbir", iterations=5, subsets=3, initial="fbp"), 1e-4),
    "cgls": (get("cgls", iterations=8), 0.01),
    "auto": (get("auto", alpha=0.01), 0.005),
    "upn": (get("tv", alpha=0.01, iterations=4, solver="upn"), 0.01),
}


@functools.cache
def on_one_thread(kind, method):
    return distct.reconstruct(scanned(FEW[kind]), method, grid=BOX, client=ThreadRunner(1))


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(("helix", name) for name in METHODS),
        ("stacked", "sirt"),
        ("laminography", "sbir"),
        ("crooked", "auto"),
    ],
)
@pytest.mark.extra
def test_workers_give_the_same_volume(kind, name, client):
    method, tolerance = METHODS[name]
    if kind == "crooked":  # The helix's run goes on to the search for flaws.
        method = replace(method, iterations=16)
    found = distct.reconstruct(scanned(FEW[kind]), method, grid=BOX, client=client)
    assert distance(found["mu"], on_one_thread(kind, method)["mu"]) < tolerance
    assert error_of(found) < (0.35 if kind == "laminography" else 0.2)


def test_a_helix_goes_on_from_its_checkpoint_in_other_subdomains(tmp_path):
    (method, tolerance), scan = METHODS["auto"], scanned(FEW["helix"])
    reconstruct = functools.partial(
        distct.reconstruct, scan, method, grid=BOX, output=tmp_path / "v.zarr"
    )
    fail_at_checkpoint(3, lambda: reconstruct(client=cramped(method, scan, BOX)))
    found = reconstruct(client=(runner := Listening()))
    assert runner.heard[0] == 3
    assert distance(found["mu"], on_one_thread("helix", method)["mu"]) < tolerance


@each_kind
@pytest.mark.parametrize("method", ["fdk", "sirt"])
def test_a_store_is_made_repaired_and_checked_against_its_input(kind, method, tmp_path):
    method, output = (
        get(method, **({"iterations": 3} if method == "sirt" else {})),
        tmp_path / "v.zarr",
    )
    in_memory = scanned(replace(FEW[kind], **COARSE_PANEL))
    stored = run(ImportJob(in_memory, tmp_path / "s.zarr"), ThreadRunner())
    expected = distct.reconstruct(in_memory, method)["mu"]
    scan = distct.open_scan(tmp_path / "s.zarr")
    distct.reconstruct(scan, method, output=output)
    with pytest.raises(distct.DistctError, match="input has changed"):
        distct.reconstruct(scan.assign(sinogram=stored["sinogram"] * 2), method, output=output)
    (output / "mu/c/0/0/0").unlink()
    xr.testing.assert_allclose(distct.reconstruct(scan, method, output=output)["mu"], expected)


def test_a_subdomain_of_a_helix_reads_only_the_views_near_it(tmp_path, monkeypatch):
    helix = cone(800, 40 * 360, rows=12, columns=24, lift_per_turn=4)
    np.save(tmp_path / "data.npy", np.ones((800, 12, 24), np.float32))
    path = describe(tmp_path, helix, data="data.npy", values="line-integrals")
    path.write_text(path.read_text() + "center = 11.5\n")
    job = VolumeJob(distct.open_scan(path, preprocess=NO_COARSE_VOLUME), "sirt")
    plan, read, asked = job.work_plan([Worker(1, 10**10)] * 5), Frames.read, set()

    def noting(frames, views=slice(None), rows=slice(None)):
        asked.update(range(800)[views])
        return read(frames, views, rows)

    monkeypatch.setattr(Frames, "read", noting)
    for rows in RowSplitter(job.scan).chunks(plan.subdomains[0]):
        rows.load()
    assert sorted(view for own in plan.subdomains for view in own.views) == list(range(800))
    assert set(plan.subdomains[0].views) <= asked <= set(range(270))


@pytest.mark.extra
def test_a_board_wider_than_the_field_keeps_its_grey_level():
    geometry, grid = cone(40, columns=48, rows=48, tilt_deg=40), distct.Grid(48, 0.5, slices=8)
    board = Shapes([Ellipsoid(0.1, 9, 9), Ellipsoid(-0.1, 0.2, 0.2)])
    volume = distct.reconstruct(
        distct.make_scan(board.sinogram(geometry, grid), geometry), grid=grid
    )
    radius = np.hypot(volume["x"], volume["y"])
    assert float(volume["mu"].where((radius > 4) & (radius < 11)).mean()) == pytest.approx(
        0.1, rel=0.03
    )
    assert float(volume["mu"].where(radius < 1.5).mean()) < 0.015


def test_an_object_thicker_than_a_laminographys_grid_is_not_squeezed_into_it():
    volume = distct.reconstruct(scanned(FEW["laminography"]), grid=distct.Grid(64, 0.5, slices=10))
    assert distance(volume["mu"], TRUTH[20:30]) < 0.15


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("helix", "on a helix of 4.17 turns, from z = -16.69 to 16.69 mm"),
        ("stacked", "on 3 stacked circles, from z = -9 to 9 mm"),
        ("laminography", "in a laminography, 20° out of"),
        ("crooked", "on a circle, tilted by 4°, with the panel rolled by 6°"),
    ],
)
@pytest.mark.parametrize("by_vectors", [False, True])
def test_a_scan_toml_describes_them(kind, words, by_vectors, tmp_path, cli):
    geometry = FEW[kind]
    np.save(tmp_path / "data.npy", counts_of(BALLS.sinogram(geometry, BOX)))
    path = describe(tmp_path, geometry, data="data.npy")
    path.write_text(path.read_text() + "center = 39.5\n")
    if by_vectors:
        np.savetxt(tmp_path / "v.csv", np.hstack(geometry.vectors()), delimiter=",")
        path.write_text('data = "data.npy"\n[geometry]\nbeam = "vector-cone"\nvectors = "v.csv"\n')
    assert words in json.loads(cli("info", path, "--json").out)["trajectory"]
    # Either form gives the coarse volume the same rays, so one is enough to check against it.
    scan = distct.open_scan(path, preprocess=NO_COARSE_VOLUME if by_vectors else {})
    found = distct.reconstruct(scan, "fdk", grid=BOX)["mu"]
    assert distance(found, distct.reconstruct(scanned(geometry), "fdk", grid=BOX)["mu"]) < 0.1


@pytest.mark.parametrize(
    "text",
    ["9\n0,5\n-9\n", "9 0.5 -9", "view;z [mm]\r\n0;9,0\r\n1;0,5\r\n2;-9,0\r\n", "# mm\n9\n.5\n-9"],
)
def test_heights_come_from_a_text_file(text, tmp_path):
    np.save(tmp_path / "data.npy", np.ones((3, 48, 80)))
    (tmp_path / "z.txt").write_bytes(text.encode("utf-16"))
    path = describe(tmp_path, cone(3, center=40), data="data.npy", values="line-integrals")
    path.write_text(path.read_text() + 'heights = "z.txt"\n')
    assert distct.open_scan(path)["heights"].values.tolist() == [9, 0.5, -9]
    (tmp_path / "z.txt").write_text("1\n2\n")
    with pytest.raises(distct.DistctError, match="is for 2 views, but there are 3"):
        distct.open_scan(path)


def test_a_centre_that_cannot_be_searched_for_is_warned_of(tmp_path):
    path = write_array(tmp_path, BALLS.sinogram(FEW["helix"], GRID), FEW["helix"], "line-integrals")
    with pytest.warns(distct.DistctWarning, match="only on an upright circle"):
        distct.open_scan(path, preprocess={"check": False})


def test_a_pipes_wall_on_a_helix_is_not_taken_for_stripes(tmp_path):
    helix = replace(FEW["helix"], center=39.5)
    exact = Shapes([Ellipsoid(0.2, 0.7, 0.7), Ellipsoid(-0.2, 0.66, 0.66)]).sinogram(helix, GRID)
    np.save(tmp_path / "flat.npy", np.full((1, 24, 80), 30000))
    counts = np.random.default_rng(0).poisson(counts_of(exact))
    path = write_array(tmp_path, counts, helix, flats="flat.npy")
    scan = distct.open_scan(path, preprocess={"align": False, "check": False})
    assert distance(scan["sinogram"].mean("view"), exact.mean(axis=0)) < 0.02


@pytest.mark.parametrize("data", ["fine", "matrix"])
@pytest.mark.parametrize("kind", ["helix", "laminography"])
def test_simulations_agree(kind, data):
    exact, other = (distct.simulate_scan("weld", FEW[kind], BOX, data=d) for d in ("exact", data))
    assert exact["truth"].sizes == {"z": 50, "y": 64, "x": 64}
    assert distance(other["sinogram"], exact["sinogram"]) < 0.05


@pytest.mark.extra
def test_the_commands_and_studies_take_them(cli, scheduler, tmp_path):
    scan, volume = tmp_path / "s.zarr", tmp_path / "v.zarr"
    for command in (
        ("simulate", "weld", scan, "--beam", "cone", "--size", 32, "--lift-per-turn", 12),
        ("reconstruct", scan, volume, "--slices", 20, "--method", "cgls"),
    ):
        assert (ran := cli(*command, "--scheduler", scheduler)).status == 0, ran.err
    assert xr.open_zarr(volume, consolidated=False)["mu"].shape == (20, 32, 32)
    assert "--slices" in cli("reconstruct", scan, volume, "--rows", "2:4").err

    methods = '[[methods]]\nname = "fdk"\n[[methods]]\nname = "auto"\n'
    moves = '[geometry]\nbeam = "cone"\nviews = 48\nlift_per_turn = [0, 16]\ntilt_deg = [0, 20]\n'
    phantom = 'history = true\n[[inputs]]\nphantom = "shepp-logan"\nsize = 32\n' + moves
    for name, text in {
        "phantom": phantom,
        "scan": '[[inputs]]\nscan = "s.zarr"\n[geometry]\nviews = 40\n',
    }.items():
        (path := tmp_path / f"{name}.toml").write_text(text + methods)
        study = distct.run_study(path, path.with_suffix(".zarr")).load()
        assert not any(study["error"].values)
        fdk, auto = study["unseen_error"].values.reshape(-1, 2).T
        assert (auto < fdk).all()
