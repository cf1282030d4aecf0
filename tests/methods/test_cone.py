import platform

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import distct
from distct.geometry import Block
from distct.methods import get
from distct.operators.cone import ConeOperator
from distct.pipeline.reconstruct import VolumeJob
from distct.simulate.shapes import Shapes, ball
from tests.scenes import BALLS, COARSE_GRID, COARSE_PANEL, GRID, cone, distance
from tests.test_surface import run

OFFSET = cone(center=42.3, center_row=20.6, row_pitch=1.1)


def scanned(geometry, shapes=BALLS, grid=GRID):
    return distct.make_scan(shapes.sinogram(geometry, grid), geometry)


def truth(geometry, grid=GRID):
    return np.array([BALLS.draw(grid, z) for z in geometry.slice_heights(grid)])


@pytest.mark.parametrize(
    ("views", "turn", "center"), [(180, 360, 42.3), (120, 216, 41.1), (180, 360, 12.4)]
)
def test_fdk_gives_the_value_and_the_place_of_balls(views, turn, center):
    geometry = cone(views, turn, center=center, center_row=20.6, row_pitch=1.1)
    raised = 70 * np.tan(np.deg2rad(5)) / 16
    balls = {0.02: ball(1, 0.2, 0.4, -0.2), 0.05: ball(1, 0.2, -0.3, 0.3, raised)}
    mu = distct.reconstruct(scanned(geometry, Shapes(list(balls.values()))), "fdk", grid=GRID)["mu"]
    for tolerance, one in balls.items():
        place = {axis: 16 * getattr(one, axis) for axis in "zyx"}
        away = np.sqrt(sum((mu[axis] - at) ** 2 for axis, at in place.items()))
        assert float(mu.where(away < 2).mean()) == pytest.approx(1, rel=tolerance)
        near = mu.where(away < 4.5, 0)
        for axis, at in place.items():
            assert float((near * mu[axis]).sum() / near.sum()) == pytest.approx(at, abs=0.1)


# SWIG warns while it loads, and crashes if that is an error.
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.extra
def test_fdk_agrees_with_rtk():
    from benchmarks.peers import rtk_volume

    scan = scanned(OFFSET)
    ours = distct.reconstruct(scan, "fdk", grid=GRID)["mu"].values
    inner = (slice(6, -6), slice(10, -10), slice(10, -10))
    assert distance(ours[inner], rtk_volume(scan, GRID)[inner]) < 0.01


@pytest.mark.parametrize("model", ["line", "strip", "area"])
@pytest.mark.parametrize("grid", [GRID, distct.Grid(21, 3.5), distct.Grid(50, 0.2)])
def test_the_projector_is_matched_and_is_the_fans_in_the_plane(model, grid):
    geometry, rng = cone(7, rows=37, center=42.3, center_row=11), np.random.default_rng(0)
    projector = distct.Projector(geometry, grid, model)
    x, y = rng.normal(size=(37, grid.size, grid.size)) + 0.2, rng.normal(size=(7, 37, 80)) + 0.2
    assert np.vdot(projector.forward(x), y) == pytest.approx(
        np.vdot(x, projector.adjoint(y)), rel=2e-5
    )
    in_plane = distct.Projector(geometry.midplane, grid, model).forward(x[11])
    assert distance(projector.forward(x)[:, 11], in_plane) < 1e-4


def test_the_projector_gives_exact_chords():
    found = distct.Projector(OFFSET, GRID).forward(truth(OFFSET))
    assert distance(found, scanned(OFFSET)["sinogram"]) < 0.03


@pytest.mark.parametrize(
    "method",
    [
        *map(get, ["fbp", "cgls", "auto"]),
        *(get(name, iterations=40) for name in ("sbir", "sirt")),
        get("tv", alpha=0.01, iterations=100),
        get("tv", alpha=0.01, solver="upn", iterations=40),
    ],
    ids=lambda method: f"{method.name}-{getattr(method, 'solver', '')}",
)
@pytest.mark.extra
def test_the_slabs_dont_show(method, monkeypatch):
    geometry, volumes = cone(24, rows=48, center_row=22.2, **COARSE_PANEL), []
    volumes.append(
        distct.reconstruct(scan := scanned(geometry), method, grid=COARSE_GRID)["mu"].values
    )
    # A volume that the first release began is finished in slabs that overlap.
    monkeypatch.setattr(VolumeJob, "_is_partitioned", False)
    for height in (32, 48):
        monkeypatch.setattr(ConeOperator, "slab_heights", lambda *_, h=height, **__: [h])
        volumes.append(distct.reconstruct(scan, method, grid=COARSE_GRID)["mu"].values)
    # Each slab of cgls finds step lengths of its own, and so fits the noise at its own pace.
    for other in volumes[:2]:
        assert distance(other, volumes[2]) < {"fbp": 1e-5, "cgls": 0.03}.get(method.name, 0.01)
    true = truth(geometry, COARSE_GRID)
    blurred = (scipy.ndimage.gaussian_filter(one, 1) for one in (volumes[0], true))
    assert distance(*blurred) < (0.07 if method.iterates else 0.12)


def test_other_methods_refuse_a_cone_by_name():
    for name in {*distct.methods.names()} - {"auto", "fbp", "fdk", "sbir", "tv", "sirt", "cgls"}:
        with pytest.raises(distct.DistctError, match=f"{name} can't reconstruct a cone"):
            distct.reconstruct(scanned(cone(4)), name)


def test_a_slab_reads_only_the_rows_that_it_projects_to():
    block = cone(rows=400, source_to_axis=226.3, source_to_detector=452.6).block(
        GRID, range(300, 316), closed=False
    )
    assert block == Block(range(300, 316), range(289, 330))


def test_selections_keep_the_geometry_right():
    scan = scanned(OFFSET)
    whole = distct.reconstruct(scan, "fdk", grid=GRID)["mu"]
    part = distct.reconstruct(scan.isel(row=slice(8, 40)), "fdk", grid=GRID)["mu"]
    xr.testing.assert_allclose(part[9:-9], whole[17:31], atol=1e-6)
    thinned = distct.reconstruct(scan.isel(row=slice(None, None, -2)), "fdk", grid=GRID)["mu"]
    assert distance(thinned, whole.sel(z=thinned["z"])) < 0.1


def test_fewer_columns_leave_square_pixels_as_high_as_they_were():
    scan = scanned(cone())
    whole = distct.reconstruct(scan, "fdk", grid=GRID)["mu"]
    thinned = distct.reconstruct(scan.isel(column=slice(None, None, 2)), "fdk", grid=GRID)
    assert distance(thinned["mu"], whole) < 0.1
    assert thinned.attrs["geometry"]["row_pitch"] == 1


def test_rows_picks_slices_and_a_rerun_repairs_them(cli, scheduler, tmp_path):
    def run(*arguments):
        ran = cli(*arguments, "--scheduler", scheduler)
        assert ran.status == 0, ran.err

    def opened(name):
        return xr.open_zarr(tmp_path / name, consolidated=False)["mu"].load()

    scan = tmp_path / "s.zarr"
    run("simulate", "shepp-logan", scan, "--beam", "cone", "--size", 48, "--center-row", 21)
    for binning, rows, slices in [(1, "33:38", slice(33, 38)), (2, "32:40", slice(16, 20))]:
        flags = ("--method", "fdk", "--bin", binning)
        run("reconstruct", scan, tmp_path / "all.zarr", *flags, "--overwrite")
        run("reconstruct", scan, tmp_path / "part.zarr", *flags, "--rows", rows, "--overwrite")
        (tmp_path / "part.zarr/mu/c/0/0/0").unlink()
        run("reconstruct", scan, tmp_path / "part.zarr", *flags, "--rows", rows)
        xr.testing.assert_allclose(opened("part.zarr"), opened("all.zarr")[slices], atol=1e-5)


def test_a_study_takes_a_cone(tmp_path):
    (tmp_path / "s.toml").write_text(
        'history = true\n[[inputs]]\nphantom = "weld"\nsize = 48\n'
        'data = ["exact", "fine", "matrix"]\n'
        '[geometry]\nbeam = "cone"\nrows = 12\nviews = 20\n'
        '[[methods]]\nname = "fdk"\n[[methods]]\nname = "tv"\nalpha = [0.5, 1]\niterations = 50\n'
    )
    study = distct.run_study(tmp_path / "s.toml", tmp_path / "s.zarr").load()
    assert study["mu"].shape == (9, 12, 48, 48)
    by_method = study[["psnr", "unseen_error"]].to_dataframe().groupby("method")
    assert by_method["psnr"].min()["tv"] > by_method["psnr"].max()["fdk"] + 3
    assert by_method["unseen_error"].max()["tv"] < 0.05


@pytest.mark.parametrize("features", ["+avx2,+fma", ""], ids=["AVX2", "any CPU"])
@pytest.mark.extra
def test_the_kernel_is_the_same_on_other_processors(features, tmp_path):
    if features and platform.machine() != "x86_64":
        pytest.skip("AVX2 is x86's")
    geometry = cone(3, rows=40, source_to_axis=45)
    code = (
        f"import numpy as np; from distct import *; a = Projector({geometry!r}, {GRID!r}); "
        "found = a.adjoint(a.forward(np.random.default_rng(0).random((40, 64, 64))))"
    )
    cpu = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    run(f"{code}; np.save('found', found)", tmp_path, NUMBA_CACHE_DIR=str(tmp_path), **cpu)
    exec(code, here := {})
    assert distance(np.load(tmp_path / "found.npy"), here["found"]) < 1e-6
