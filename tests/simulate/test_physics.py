"""A simulated scanner's spectrum, blur, glare and scatter, against closed forms."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import distct
from distct.errors import InputError
from distct.inspection.planting import Voids
from distct.simulate.detector import Detector, readings_of
from distct.simulate.physics import Physics
from distct.simulate.scanning import Noise

EFFECTS = {
    "hardening": 0.4,
    "spot_blur": 0.6,
    "scintillator_blur": 0.8,
    "glare": 0.1,
    "scatter": 0.1,
}


def light_of(lines, photons=None, **effects):
    noise = Noise(photons=photons, electronic_variance=0)
    return np.exp(-readings_of(np.float32(lines), Physics(**effects), noise).astype(float))


def test_hardening_is_the_sum_over_a_spectrum():
    spectrum = 0.5 + scipy.stats.gamma(1.5625, scale=0.32).ppf((np.arange(50_000) + 0.5) / 50_000)
    assert (spectrum.mean(), spectrum.std()) == pytest.approx((1, 0.4), rel=1e-3)
    lines = np.linspace(0, 6, 13)
    expected = np.exp(-np.outer(lines, spectrum)).mean(axis=1)
    assert light_of(lines[None, None], hardening=0.4)[0, 0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("spot", "scintillator"), [(0.3, 0), (0, 1.5), (0.6, 0.8)])
def test_a_pinhole_keeps_its_light_and_the_variances_add(spot, scintillator):
    lines = np.full((1, 31, 31), 40.0)
    lines[0, 15, 15] = 0
    light = light_of(lines, spot_blur=spot, scintillator_blur=scintillator)[0]
    assert light.sum() == pytest.approx(1, rel=1e-5)
    for profile in (light.sum(axis=0), light.sum(axis=1)):
        assert profile @ np.arange(-15, 16) ** 2 == pytest.approx(spot**2 + scintillator**2, 1e-4)


@pytest.mark.parametrize(
    ("effect", "variance", "correlation"),
    [("spot_blur", 1, 0), ("scintillator_blur", 1 / (4 * np.pi), np.exp(-1 / 4))],
)
def test_only_the_scintillator_blurs_the_noise(effect, variance, correlation):
    noise = light_of(np.zeros((20, 70, 70)), 1e4, **{effect: 1})[:, 5:-5, 5:-5] - 1
    assert 1e4 * noise.var() == pytest.approx(variance, rel=0.05)
    assert (noise[:, 1:] * noise[:, :-1]).mean() / noise.var() == pytest.approx(
        correlation, abs=0.02
    )


@pytest.mark.parametrize("rows", [1, 50])
def test_behind_a_plate_glare_does_nothing_and_scatter_grows_with_the_path(rows):
    light = light_of(np.full((2, rows, 90), 2.0), glare=0.2, scatter=0.15)
    np.testing.assert_allclose(light, np.exp(-2) * (1 + 0.15 * 2), rtol=1e-5)


def test_glare_behind_an_edge_is_that_of_its_kernel_at_full_resolution():
    y, x = np.indices((128, 128))
    light = light_of(np.where(x < 64, 0, 30)[None], glare=0.1)[0]
    for column in (80, 100):
        kernel = (1 + ((y - 64) ** 2 + (x - column) ** 2) / 6.4**2) ** -1.5
        expected = 0.1 * kernel[x < 64].sum() / kernel.sum()
        assert light[64, column] == pytest.approx(expected, rel=0.1)


def test_readings_do_not_depend_on_the_slabs():
    lines = np.random.default_rng(0).uniform(0, 2, (3, 45, 50)).astype(np.float32)
    settings = Physics(**EFFECTS), Noise(photons=1e4, sigma=0.01)
    detector = Detector(lambda rows: lines[:, rows], 45, 50, *settings)
    singly = np.concatenate([detector.read(range(row, row + 1)) for row in range(45)], axis=1)
    np.testing.assert_array_equal(singly, readings_of(lines, *settings))


def test_a_lazy_scan_has_the_effects_and_an_ideal_one_records_none():
    angles, distances = np.arange(3) * 120, {"source_to_axis": 80, "source_to_detector": 160}
    cone = distct.ConeBeam(angles_deg=angles, columns=24, rows=20, **distances)
    ideal = distct.simulate_scan("weld", cone, attenuation=0.1)
    real = distct.simulate_scan("weld", cone, attenuation=0.1, **EFFECTS)
    expected = readings_of(ideal["sinogram"].values, Physics(**EFFECTS), Noise())
    np.testing.assert_allclose(real["sinogram"], expected, atol=1e-5)
    assert real.attrs["simulation"] == ideal.attrs["simulation"] | EFFECTS
    assert not EFFECTS.keys() & ideal.attrs["simulation"].keys()
    with pytest.raises(InputError, match="glare of physics can't be 2"):
        distct.simulate_scan("weld", cone, glare=2)


def test_a_void_in_blurred_readings_keeps_its_volume_and_widens():
    beam = distct.ParallelBeam(angles_deg=[0], columns=31)
    places = np.arange(-15.0, 16)
    volume = xr.DataArray(np.zeros((31,) * 3), {"z": places, "y": -places, "x": places})
    void, blank = Voids(np.array([[0, 0, 0, 6, 1.0]])), np.zeros((1, 31, 31), np.float32)
    sharp, soft = (-void.taken_from(blank, beam, volume, blur)[0].sum(axis=0) for blur in (0, 1.5))
    assert soft.sum() == pytest.approx(np.pi * 6**3 / 6, rel=0.02)
    assert (soft - sharp) @ places**2 / soft.sum() == pytest.approx(1.5**2, rel=0.01)


CONE = ["--beam", "cone", "--size", 48, "--slices", 16, "--views", 24, "--attenuation", 0.08]


def test_a_stored_scan_is_calibrated_once_as_a_real_one_is(cli, scheduler, tmp_path):
    scan, imported, volume = (tmp_path / f"{name}.zarr" for name in ("scan", "imported", "volume"))
    on = ["--scheduler", scheduler]
    assert cli("simulate", "weld", scan, *CONE, "--spot-blur", 1.2, *on).status == 0
    slow = ("glare", "scatter", "beam_hardening", "align", "check", "find_direction")
    on += [f"--preprocess={step}=false" for step in slow]
    for _ in range(2):  # The second run takes over what the first found.
        assert cli("reconstruct", scan, volume, "--method", "fdk", *on).status == 0
    made = xr.open_zarr(volume, consolidated=False)
    assert made["mu"].shape == (16, 48, 48)
    assert made.attrs["findings"]["blur"] == pytest.approx(1.2, rel=0.25)
    assert cli("import", scan, imported, *on).status == 0
    with pytest.raises(InputError, match="preprocessed on import"):
        distct.open_scan(imported, preprocess={"blur": False})


def test_a_study_sweeps_the_physics_and_corrects_it(tmp_path):
    (path := tmp_path / "study.toml").write_text(
        """
        inputs = [{phantom = "weld", size = 96, attenuation = 0.06}]
        geometry = {views = 90}
        physics = {hardening = [0, 0.5]}
        methods = [{name = "fbp"}]
        """
    )
    study = distct.run_study(path, tmp_path / "study.zarr").load()
    ideal, hardened = study["mu"].values
    beam = distct.ParallelBeam(angles_deg=np.arange(90) * 2, columns=136)
    raw = distct.simulate_scan("weld", beam, distct.Grid(96), attenuation=0.06, hardening=0.5)
    uncorrected = distct.reconstruct(raw, "fbp")["mu"].values
    assert study["hardening"][1] == 0.5
    assert 0 < np.linalg.norm(hardened - ideal) < np.linalg.norm(uncorrected - ideal) / 2
