"""The scanner's physics, with glare and scatter of other shapes than the model's."""

import functools

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import distct
from distct.calibration.physics.blur import blur_of
from distct.operators.wiener import wiener_taps
from distct.pipeline.deblurring import deblurred
from distct.preprocess.spectrum import Spectrum
from distct.simulate.shapes import Ellipsoid
from tests.castings import BROAD, Casting, circle, porous
from tests.scenes import NO_COARSE_VOLUME, counts_of, distance, parallel, stack_of, write_array

GEOMETRY, PHOTONS, SPOT, SCINTILLATOR = circle(36), 5e4, 0.7, 0.6
NO_PHYSICS = {"blur": False, "glare": False, "scatter": False}


def blurred(views, width):
    return scipy.ndimage.gaussian_filter(views, width, mode="nearest", axes=(1, 2))


def realistic_counts(depths):
    """`depths` has the line integrals of each of the three energies along its last axis."""
    light = blurred(np.exp(-depths) @ BROAD[0], SPOT)
    light += 0.06 * (light * -np.log(light)).mean(axis=(1, 2), keepdims=True)
    tails = np.exp(-abs(np.arange(-40, 41)) / 5)
    glare = light
    for axis in (1, 2):
        glare = scipy.ndimage.correlate1d(glare, tails / tails.sum(), axis, mode="nearest")
    counts = np.random.default_rng(0).poisson(PHOTONS * (0.92 * light + 0.08 * glare))
    return blurred(counts.astype(np.float32), SCINTILLATOR)


@functools.cache
def lengths():
    return porous().lengths(GEOMETRY)


def write(folder, counts):
    np.save(folder / "flat.npy", np.full((1, *counts.shape[1:]), PHOTONS))
    return write_array(folder, counts, GEOMETRY, flats="flat.npy")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    depths = np.multiply.outer(lengths() * 2.5 / lengths().max(), BROAD[1])
    return write(tmp_path_factory.mktemp("real"), realistic_counts(depths))


@pytest.fixture(scope="module")
def scan(path):
    return distct.open_scan(path)


@pytest.fixture(scope="module")
def volume(scan):
    return distct.reconstruct(scan)


def test_the_fit_makes_the_readings_proportional_to_the_path(scan):
    sharp = deblurred(scan, scan.attrs["findings"]["blur"])
    found, truth = (blurred(one, 2) for one in (sharp["sinogram"].values, lengths()))
    thin, thick = (abs(truth / truth.max() - share) < 0.1 for share in (0.3, 0.9))
    mus = [found[rays].sum() / truth[rays].sum() for rays in (thin, thick)]
    assert mus[1] == pytest.approx(mus[0], rel=0.04)
    assert abs(found[truth == 0].mean()) < 0.002
    assert scan.attrs["findings"]["blur"] == pytest.approx(np.hypot(SPOT, SCINTILLATOR), rel=0.15)
    assert {"blur", "stray_light", "spectrum"} <= {one["code"] for one in scan.attrs["diagnostics"]}


def test_auto_shows_the_pores_that_the_scanner_hides(path, volume):
    part, plain = porous(), distct.reconstruct(distct.open_scan(path, preprocess=NO_PHYSICS))
    assert "deblurred" not in plain.attrs
    assert part.shown(volume) >= 22 > part.shown(plain) + 4
    assert part.false_calls(volume) <= 1
    assert part.psnr(volume) > part.psnr(plain) + 2


@pytest.mark.extra
def test_a_store_an_import_and_workers_give_the_same(path, volume, cli, scheduler, tmp_path):
    assert cli("import", path, tmp_path / "scan.zarr", "--scheduler", scheduler).status == 0
    command = ("reconstruct", tmp_path / "scan.zarr", tmp_path / "v.zarr", "--scheduler", scheduler)
    assert cli(*command).status == 0
    (tmp_path / "v.zarr/mu/c/1/0/0").write_bytes(b"garbled")
    assert cli(*command).status == 0
    stored = xr.open_zarr(tmp_path / "v.zarr", consolidated=False)
    assert stored.attrs["deblurred"] == volume.attrs["deblurred"]
    assert distance(stored["mu"], volume["mu"]) < 0.005


def test_a_dense_insert_draws_no_false_flaws(tmp_path):
    pins = tuple(Ellipsoid(1, 0.07, 0.07, x, y, c=0.4) for x, y in [(-0.45, -0.2), (-0.1, -0.35)])
    body = Casting().lengths(GEOMETRY)
    metal = Casting(pins).lengths(GEOMETRY) - body
    depths = np.multiply.outer(body / 70, [1.2, 1, 0.9]) + np.multiply.outer(metal / 5, BROAD[1])
    volume = distct.reconstruct(distct.open_scan(write(tmp_path, realistic_counts(depths))))
    part = Casting(pins)
    assert volume.attrs["main_mu"] == pytest.approx(1 / 70, rel=0.15)
    assert part.false_calls(volume.assign(mu=volume["mu"].clip(max=1.2 / 70))) == 0


def test_noise_limits_how_much_blur_is_undone(tmp_path):
    light = blurred(np.exp(-lengths() * 2.5 / lengths().max()), 1.0)
    counts = np.random.default_rng(0).poisson(PHOTONS / 5 * light) * 5
    path, steps = write(tmp_path, counts), NO_COARSE_VOLUME | NO_PHYSICS
    plain, sharp = (
        distct.reconstruct(distct.open_scan(path, preprocess=steps | {"blur": blur}))
        for blur in (False, 1.0)
    )
    assert 0 < sharp.attrs["deblurred"] < 0.8
    assert porous().psnr(sharp) > porous().psnr(plain) + 1


def test_an_ideal_scanner_gets_no_physics(tmp_path):
    found = distct.open_scan(porous().write(tmp_path, GEOMETRY, PHOTONS)).attrs["findings"]
    assert (found["blur"], found["stray_light"], found["spectrum"]) == (0, None, None)


def test_the_users_values_win(path):
    given = {"blur": 0.5, "glare": 0.03, "scatter": False, "align": False, "check": False}
    found = distct.open_scan(path, preprocess=given).attrs["findings"]
    factors = found["stray_light"]["factors"]
    assert (found["blur"], sum(factors[:4]), sum(factors[4:])) == pytest.approx(
        (0.5, 0.03, 0), abs=1e-4
    )
    # A user's polynomial was made for readings with the haze in them.
    own = distct.open_scan(path, preprocess=NO_COARSE_VOLUME | {"beam_hardening": "1,0.1"})
    assert own.attrs["findings"]["stray_light"] is None


@pytest.mark.parametrize("given", [{"blur": "wide"}, {"glare": 0.9}, {"scatter": -1}])
def test_a_bad_value_is_refused(path, given):
    with pytest.raises(distct.DistctError, match="number"):
        distct.open_scan(path, preprocess=given)


@pytest.mark.parametrize("change", [{"blur": 2}, {"glare": False}, {"scatter": 0.1}])
def test_a_volume_is_not_kept_under_other_physics(tmp_path, change):
    beam = parallel(12)
    path = write_array(tmp_path, counts_of(stack_of(beam, 2)), beam)
    output = {"output": tmp_path / "v.zarr"}
    distct.reconstruct(distct.open_scan(path, preprocess=NO_COARSE_VOLUME), "fbp", **output)
    other = distct.open_scan(path, preprocess=NO_COARSE_VOLUME | change)
    with pytest.raises(distct.DistctError, match=f"other settings: {next(iter(change))} was auto"):
        distct.reconstruct(other, "fbp", **output)


@pytest.mark.parametrize("blur", [0.6, 1.0, 1.5, 3.0])
def test_a_rods_outline_gives_the_blur(blur):
    rng, across = np.random.default_rng(0), (np.arange(800) + 0.5) / 8 - 50
    chords = 2 * np.sqrt((30**2 - (across - rng.uniform(-5, 5, (60, 1))) ** 2).clip(0))
    light = scipy.ndimage.gaussian_filter1d(np.exp(-0.03 * chords), 8 * blur)
    bands = light.reshape(60, 1, 100, 8).mean(axis=3) + rng.normal(0, 0.002, (60, 3, 100))
    assert blur_of(bands) == pytest.approx(blur, rel=0.15)


def test_the_filter_undoes_a_blur_of_smooth_detail():
    wave = np.cos(2 * np.pi * 0.15 * np.arange(200))
    restored = np.convolve(scipy.ndimage.gaussian_filter1d(wave, 0.7), wiener_taps(0.7), "same")
    np.testing.assert_allclose(restored[20:-20], wave[20:-20], atol=0.02)


def test_a_spectrum_makes_any_reading_proportional_to_its_path():
    spectrum, paths = Spectrum((0.02, 0.05, 0.2), (0.3, 0.5, 0.2)), np.linspace(1, 400, 50)
    readings = -np.log(np.exp(-np.outer(paths, spectrum.attenuations)) @ spectrum.shares)
    linear = spectrum.apply(readings, range(1))
    np.testing.assert_allclose(linear, spectrum.attenuation * paths, rtol=1e-3)
