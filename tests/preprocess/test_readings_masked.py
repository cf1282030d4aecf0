"""The mask of a scan follows it, and gives its rays weight 0."""

from dataclasses import replace

import numpy as np
import pytest

import distct
from distct.io.store.scan import binned
from distct.methods import FBP, get, names
from distct.operators.packed import pack
from distct.pipeline.reconstruct import VolumeJob
from distct.runtime.runner import Worker
from tests.scenes import (
    BALLS,
    GRID,
    cone,
    counts_of,
    describe,
    distance,
    fan,
    stack_of,
    write_series,
)

SMALL, AUTO = distct.Grid(32, 1.0), get("auto", alpha=0.01, iterations=20)


def with_mask(lines, geometry, junk=0.0):
    mask = np.zeros(lines.shape[1:], bool)
    mask[1:, 24:29] = True
    return distct.make_scan(lines + junk * mask, geometry).assign(mask=(("row", "column"), mask))


def test_the_mask_follows_staging_import_selection_and_binning(tmp_path, cli, scheduler):
    geometry = cone(16, rows=20, center=39.5)
    counts = np.random.default_rng(0).poisson(counts_of(BALLS.sinogram(geometry, GRID)))
    counts[:, 4:10, 20:26] = counts[:, 15] = counts[:, 2, 50] = counts[3] = 0
    write_series(tmp_path, counts.astype(np.uint16))
    path = describe(tmp_path, geometry, data="img*.tif")
    flags = "--preprocess", "beam_hardening=false", "--scheduler", scheduler
    assert cli("import", path, tmp_path / "s.zarr", *flags).status == 0
    with pytest.warns(distct.DistctWarning):
        direct = distct.open_scan(path, preprocess={"beam_hardening": False})
    stored, expected = distct.open_scan(tmp_path / "s.zarr"), np.zeros((20, 80), bool)
    expected[4:10, 20:26] = True  # A row and a lone pixel are mended well enough by filling.
    np.testing.assert_array_equal(stored["mask"], expected)
    np.testing.assert_array_equal(stored["sinogram"], direct["sinogram"])
    for scan in (stored, direct):
        small = binned(scan.isel(row=slice(2, None)), 2)
        np.testing.assert_array_equal(small["mask"], expected[2::2, ::2])
    assert np.isfinite(distct.reconstruct(stored, AUTO, grid=SMALL)["mu"]).all()


@pytest.mark.parametrize("name", [name for name in names() if not name.startswith("ray-")])
def test_a_stack_ignores_masked_rays_or_takes_them_as_filled(name):
    lines, iterates = stack_of(fan(24), 3), get(name).iterates
    settings = {"iterations": 200 if name.startswith("irr") else 5} if iterates else {}
    method = get(name, **settings, **({"alpha": 0.01} if name in ("auto", "tv") else {}))
    clean, spoilt, bare = (
        distct.reconstruct(scan, method, grid=SMALL)["mu"].values
        for scan in (
            with_mask(lines, fan(24)),
            with_mask(lines, fan(24), junk=0.1),
            distct.make_scan(lines, fan(24)),
        )
    )
    assert distance(clean[0], bare[0]) < 1e-4
    if not iterates:
        np.testing.assert_array_equal(clean, bare)
    else:
        assert distance(spoilt, clean) < 0.01


@pytest.mark.parametrize("name", ["ray-scale", "ray-pair"])
def test_masked_rays_correct_nothing(name, monkeypatch):
    lines, method = stack_of(fan(24), 3), get(name, iterations=3000)
    solve, sound = FBP.solve, pack(lines.swapaxes(0, 1))
    monkeypatch.setattr(FBP, "solve", lambda fbp, p: solve(fbp, replace(p, sinogram=sound)))
    clean, spoilt = (
        distct.reconstruct(with_mask(lines, fan(24), junk), method, grid=SMALL) for junk in (0, 0.1)
    )
    assert distance(spoilt["mu"], clean["mu"]) < 1e-4


def test_a_volume_that_piccs_began_without_the_mask_goes_on_without(tmp_path):
    scan, method = with_mask(stack_of(fan(24), 3), fan(24), 0.1), get("piccs", iterations=3)
    job = VolumeJob(scan, method, grid=SMALL, output=tmp_path / "v.zarr")
    layout = job.plan([Worker(threads=1, memory=2**32)])
    job.output.begin(replace(layout, attrs=layout.attrs | {"method_revision": 2}))
    resumed = distct.reconstruct(scan, method, grid=SMALL, output=tmp_path / "v.zarr")
    filled = distct.reconstruct(scan.drop_vars("mask"), method, grid=SMALL)
    np.testing.assert_array_equal(resumed["mu"], filled["mu"])


@pytest.mark.parametrize("lift", [0, 12], ids=["circle", "helix"])
def test_a_shared_cone_ignores_masked_rays(lift, client):
    geometry = cone(24, turn=720 if lift else 360, rows=36, lift_per_turn=lift)
    lines, method = BALLS.sinogram(geometry, GRID), get("cgls", iterations=4)
    clean = distct.reconstruct(with_mask(lines, geometry), method, grid=SMALL)
    spoilt = distct.reconstruct(with_mask(lines, geometry, 3), method, grid=SMALL, client=client)
    assert distance(spoilt["mu"], clean["mu"]) < 1e-3


def test_the_plan_counts_the_weights():
    workers = [Worker(threads=1, memory=2**32)]
    for geometry in (fan(24), cone(24, rows=16)):
        scan = with_mask(np.ones((24, 16, 80), np.float32), geometry)
        plans = (VolumeJob(one, AUTO).work_plan(workers) for one in (scan, scan[["sinogram"]]))
        assert next(plans).box_bytes() > next(plans).box_bytes()
