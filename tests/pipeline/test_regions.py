"""A box of the volume, and a part that is wider than the field."""

import numpy as np
import pytest
import xarray as xr

import distct
from distct.inspection.verdict import diagnostics_of
from distct.simulate.shapes import Ellipsoid, Shapes, ball
from tests.castings import circle, porous
from tests.scenes import BALLS, GRID, LOPSIDED, cone, distance, fan, write_array

BOX = {"x": slice(3, 30.2), "y": slice(-2, -21), "z": slice(-20, 4)}


def codes(volume):
    return {one.code: one.severity for one in diagnostics_of(volume.attrs)}


@pytest.mark.parametrize("method", ["fdk", "auto"])
def test_a_region_is_that_box_of_the_whole_volume(method):
    scan = porous().scan(circle(24), 1e5)
    whole = distct.reconstruct(scan, method)["mu"]
    tall = distct.reconstruct(scan, method, region="3:30.2,-21:-2,:")["mu"]
    xr.testing.assert_equal(tall, whole.sel(x=BOX["x"], y=BOX["y"]))
    whole = whole.sel(BOX)
    region = distct.reconstruct(scan, method, region=[(3, 30.2), (-2, -21), (-20, 4)])
    assert region["mu"].shape == (24, 19, 27)
    for axis in "xyz":
        np.testing.assert_array_equal(region[axis], whole[axis])
    # Fewer slices are another problem, whose solver stops at another step.
    assert distance(region["mu"], whole) < (0.015 if method == "auto" else 1e-5)
    assert codes(region)["region"] == "cropped"


def test_a_region_of_a_stack():
    lines = LOPSIDED.chords(beam := fan(60), GRID)[:, None] * np.arange(1, 41)[:, None]
    scan = distct.make_scan(lines, beam)
    whole = distct.reconstruct(scan, "fbp")["mu"]
    low = float(whole["z"][21])
    region = distct.reconstruct(scan, "fbp", region=[(None, 0), (None, None), (low, None)])
    xr.testing.assert_allclose(region["mu"], whole.sel(x=slice(0), z=slice(low, None)), atol=1e-5)


def test_a_region_from_the_command_line_is_stored_and_shown(cli, tmp_path):
    beam = cone(40, columns=48, rows=40, pitch=1.6)
    source, output = (
        write_array(tmp_path, BALLS.sinogram(beam, GRID), beam, "line-integrals"),
        tmp_path / "v.zarr",
    )
    command = "reconstruct", source, output, "--method", "fdk", "--region"
    assert cli(*command, "-9:-2.1, 1.5:,:").status == 0
    volume = xr.open_zarr(output, consolidated=False)
    assert volume["mu"].shape == (40, 22, 8)
    assert distct.open_volume(output)["mu"].shape == (40, 22, 8)
    assert cli("verify", output).status == cli("report", output).status == 0
    assert "region was" in cli(*command, "-9:-1,1.5:,:").err
    assert "region was" in cli(*command[:-1]).err


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ("1:2,3:4", "X0:X1"),
        ("1:2,3:4,a:b", "X0:X1"),
        ("1,5:2,5,0:1,0:1", "X0:X1"),
        (7, "X0:X1"),
        ("nan:1,:,:", "X0:X1"),
        (":,900:901,:", "along y, the volume's lie from"),
    ],
)
def test_a_bad_region_is_refused(region, cause):
    scan = distct.make_scan(LOPSIDED.chords(beam := fan(12), GRID)[:, None], beam)
    with pytest.raises(distct.DistctError, match=cause):
        distct.reconstruct(scan, "fbp", region=region)


WIDE = cone(60, columns=48, rows=32, pitch=2, source_to_axis=200, source_to_detector=400)
UNIT = distct.Grid(48, slices=48)  # The field's radius is about 1.
PORES = [ball(-0.05, 0.11, 0.3, 0.2, 0.1), ball(-0.05, 0.1, -0.5, -0.1, -0.2)]


@pytest.mark.parametrize(
    "sides",
    [(1.35, 1.3), *(pytest.param(s, marks=pytest.mark.extra) for s in [(2, 1.9), (2.2, 0.85)])],
)
def test_a_part_wider_than_the_field_has_its_own_flaws_and_no_others(sides):
    lines = Shapes([Ellipsoid(0.05, *sides, 0.05, -0.03), *PORES]).sinogram(WIDE, UNIT)
    counts = np.random.default_rng(0).poisson(1e5 * np.exp(-lines))
    volume = distct.reconstruct(distct.make_scan(np.log(1e5 / counts), WIDE))
    flaws = distct.find_flaws(volume)
    np.testing.assert_allclose(flaws["x"], [7.2, -12], atol=0.3)
    assert flaws.attrs["material_level"] == pytest.approx(0.05, rel=0.07)
    assert volume.attrs["field_radius"] == pytest.approx(23.3, abs=0.1)
    assert codes(volume)["field"] == "cropped"


def test_a_wide_disc_that_leans_has_no_change_of_exposure():
    """Its top covers the brighter end of the last rows in half of the views."""
    leaning = cone(60, columns=48, rows=32, pitch=2, source_to_axis=200, source_to_detector=400)
    rays = leaning.rays_to(range(32), range(48), slice(None)).transpose(0, 2, 3, 1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    points = leaning.vectors().sources[:, None, None, None] + np.multiply.outer(
        rays, np.arange(140, 260, 0.25)
    ).swapaxes(-1, -2)
    x, y, z = np.moveaxis(points, -1, 0)
    lines = 0.05 * 0.25 * ((np.hypot(x, y) < 40) & (abs(z + 0.06 * x) < 13.5)).sum(axis=-1)
    lines += np.random.default_rng(0).normal(0, 0.006, lines.shape)
    scan = distct.calibrate(
        distct.make_scan(lines, leaning), preprocess={"align": False, "check": False}
    )
    assert scan.attrs["findings"]["exposure"] == []
