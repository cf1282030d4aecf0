"""The scanner's physics, with glare and scatter of other shapes than the model's."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

import distct
from distct.calibration.physics.blur import blur_of
from distct.operators.wiener import wiener_taps
from distct.pipeline.deblurring import deblurred
from distct.preprocess.spectrum import Spectrum
from distct.preprocess.stray_light import SampledRows, StrayLight
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.castings import BROAD, CUBE, Casting, circle, porous, voxels
from tests.scenes import NO_COARSE_VOLUME, counts_of, distance, parallel, stack_of, write_array

GEOMETRY, PHOTONS, SPOT, SCINTILLATOR = circle(36), 5e4, 0.7, 0.6
STACK = parallel(45, columns=128)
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
    assert {"blur", "stray_light", "spectrum"} <= codes_of(scan)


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


@pytest.mark.extra
@pytest.mark.parametrize("is_realistic", [False, True], ids=["only hardened", "realistic"])
def test_among_three_materials_a_bore_is_air_and_no_streak_joins_the_pins(tmp_path, is_realistic):
    bush, bore = (Ellipsoid(1, r, r, -0.45, -0.15, c=c) for r, c in [(0.17, 0.36), (0.09, 0.25)])
    pin = Ellipsoid(1, 0.07, 0.07, 0.1, -0.35, c=0.36)
    body = Casting().lengths(GEOMETRY)
    in_bush, in_bore, in_pin = (
        Casting((one,)).lengths(GEOMETRY) - body for one in (bush, bore, pin)
    )
    depths = np.multiply.outer((body - in_bush - in_pin) / 70, [1.2, 1, 0.9])
    depths += np.multiply.outer((in_bush - in_bore) / 14 + in_pin / 5, BROAD[1])
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-depths) @ BROAD[0])
    path = write(tmp_path, realistic_counts(depths) if is_realistic else counts)
    part = Casting((bush, pin))
    levelled = part.levelled(distct.reconstruct(distct.open_scan(path)))
    is_bore = scipy.ndimage.binary_erosion(voxels([bore]) > 0.99, iterations=2)
    assert levelled[is_bore].mean() < 0.25
    assert abs(levelled[part.sound] - 1).max() < 0.5
    assert levelled[part.sound].std() < 0.04


def test_a_part_on_a_tray_is_no_insert_and_gets_its_physics(tmp_path):
    blocks = [Ellipsoid(1, 0.22, 0.2, x, x / 2, c=0.25, z=0.1) for x in (-0.35, 0.35)]
    tray = Ellipsoid(1, 0.75, 0.75, c=0.2, z=-0.35)
    metal, plastic = (Shapes(own).sinogram(GEOMETRY, CUBE) for own in (blocks, [tray]))
    depths = np.multiply.outer(metal / 10, BROAD[1]) + np.multiply.outer(
        plastic / 150, [1.2, 1, 0.9]
    )
    found = distct.open_scan(write(tmp_path, realistic_counts(depths))).attrs["findings"]
    assert (found["main_mu"], found["beam_hardening"]) == (None, None)
    assert sum(found["stray_light"]["factors"][:4]) == pytest.approx(0.08, abs=0.05)
    assert Spectrum.of(found["spectrum"]).attenuation == pytest.approx(0.12, rel=0.2)


def test_thin_pins_that_stand_out_of_a_small_housing_are_inserts(tmp_path):
    pins = [Ellipsoid(1, 0.06, 0.06, x, 0, c=0.7) for x in (-0.3, 0, 0.3)]
    housing = Ellipsoid(1, 0.6, 0.3, c=0.35)
    metal, plastic = (Shapes(own).sinogram(GEOMETRY, CUBE) for own in (pins, [housing]))
    depths = np.multiply.outer(metal / 7, BROAD[1]) + np.multiply.outer(
        plastic / 120, [1.2, 1, 0.9]
    )
    found = distct.open_scan(write(tmp_path, realistic_counts(depths))).attrs["findings"]
    assert found["main_mu"] == pytest.approx(1 / 120, rel=0.25)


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


def codes_of(scan):
    return {one["code"] for one in scan.attrs["diagnostics"]}


def round_lengths(beam, rows, *radii):
    """The paths through a rod or a pipe on the axis. The radii are shares of the field's."""
    half = beam.default_grid().width / 2
    walls = zip(radii, (1, -1), strict=False)
    offsets = (np.arange(4 * beam.columns) + 0.5) / (2 * beam.columns) - 1
    chords = sum(sign * 2 * half * np.sqrt((r**2 - offsets**2).clip(0)) for r, sign in walls)
    return np.tile(chords.reshape(-1, 4).mean(axis=1), (beam.views, rows, 1))


def open_stack(folder, counts, **steps):
    np.save(folder / "flat.npy", np.full((1, *counts.shape[1:]), PHOTONS))
    path = write_array(folder, counts, STACK, flats="flat.npy")
    return distct.open_scan(path, preprocess=steps)


@pytest.mark.parametrize("radii", [(0.7,), (0.8, 0.5)], ids=["rod", "pipe"])
@pytest.mark.parametrize("rows", [1, 20])
def test_a_round_part_in_a_stack_loses_its_cupping(tmp_path, radii, rows):
    paths = round_lengths(STACK, rows, *radii)
    counts = realistic_counts(np.multiply.outer(paths * 2.5 / paths.max(), BROAD[1]))
    scan = open_stack(tmp_path, counts)
    sharp = deblurred(scan.compute(), scan.attrs["findings"]["blur"])
    found, truth = blurred(sharp["sinogram"].values, 2), blurred(paths, 2)
    thin, thick = (abs(truth / truth.max() - share) < 0.1 for share in (0.5, 0.9))
    mus = [found[rays].sum() / truth[rays].sum() for rays in (thin, thick)]
    assert mus[1] == pytest.approx(mus[0], rel=0.03)
    assert abs(found[truth == 0].mean()) < 0.002
    assert {"stray_light", "spectrum", "round_part"} <= codes_of(scan)


def test_a_stacks_resolution_comes_from_its_blur(tmp_path):
    light = blurred(np.exp(-round_lengths(STACK, 1, 0.7) / 40), 1.2)
    counts = np.random.default_rng(0).poisson(PHOTONS * light)
    volume = distct.reconstruct(open_stack(tmp_path, counts, **NO_COARSE_VOLUME), "fbp")
    fwhm = 2.355 * np.hypot(1.2, 0.75) * STACK.pitch
    assert volume.attrs["resolution"] == pytest.approx(fwhm, rel=0.12)


def test_a_clad_rod_keeps_its_denser_rim(tmp_path):
    readings = (round_lengths(STACK, 1, 0.7) + round_lengths(STACK, 1, 0.7, 0.45) / 2) / 25
    scan = open_stack(tmp_path, np.random.default_rng(0).poisson(PHOTONS * np.exp(-readings)))
    assert distance(scan["sinogram"], readings) < 0.02
    assert "uneven_grey_level" in codes_of(scan)


@pytest.mark.parametrize(
    ("steps", "is_said"),
    [({}, True), (NO_PHYSICS, True), ({"beam_hardening": False}, True), (NO_COARSE_VOLUME, False)],
)
def test_a_part_that_runs_off_is_said_to_get_no_fit(tmp_path, steps, is_said):
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-round_lengths(STACK, 1, 1.2) / 40))
    scan = open_stack(tmp_path, counts, **steps | {"align": False, "check": False})
    assert ("unfitted_physics" in codes_of(scan)) == is_said


def test_the_haze_takes_no_more_memory_for_more_views():
    def read(views, rows):
        return np.ones((len(views), 64, 64), np.float32) * np.float32(views[:, None, None] % 7 / 7)

    peaks, haze = [], StrayLight((0.1, 0, 0, 0, 0, 0), 1)
    for views in (400, 3200):
        scan = SampledRows(f"{views} even views", (views, 64, 64), read)
        readings = np.arange(views, dtype=np.float32)[:, None, None] % 7 / 7 + np.zeros(64, "f4")
        first, second = readings.copy(), readings.copy()
        tracemalloc.start()
        for row, sinogram in enumerate([first, second]):
            haze.remove(sinogram, range(views), range(row, row + 1), scan)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_allclose([first, second], [readings - np.log(0.9)] * 2, atol=1e-5)
    assert peaks[1] < 1.2 * peaks[0]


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
    own = distct.open_scan(
        path, preprocess={"align": False, "check": False, "beam_hardening": "1,0.1"}
    )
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
    distct.reconstruct(distct.open_scan(path), "fbp", **output)
    other = distct.open_scan(path, preprocess=change)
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
