"""The geometry is found from the data, and what can't be put right is named."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage

import distct
from distct.calibration.geometry import direction
from distct.geometry.coverage import without_sinusoid
from distct.io.store.scan import geometry_of
from distct.simulate.shapes import Ellipsoid, Shapes, ball
from tests.scenes import BALLS, GRID, LOPSIDED, cone, distance, fan, parallel, write_array

CUBE = distct.Grid(64, 0.5, slices=64)
SMALL = {"columns": 48, "rows": 40, "pitch": 1.6}
TOWER = Shapes(
    (*BALLS.ellipsoids, ball(0.03, 0.2, -0.2, -0.3, 0.62), ball(0.03, 0.15, 0.3, 0, -0.7))
)


def measured(geometry, shapes=TOWER, noise=0.003, seed=0):
    exact = (
        shapes.sinogram(geometry, CUBE)
        if geometry.crosses_slices
        else LOPSIDED.chords(geometry, GRID)[:, None]
    )
    return exact + np.random.default_rng(seed).normal(0, noise, exact.shape)


def calibrated(lines, said, **steps):
    """The scan, whose warnings are left to be read from its attributes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", distct.DistctWarning)
        scan = distct.calibrate(distct.make_scan(lines, said), preprocess=steps)
    assert [str(one.message) for one in caught] == scan.attrs["warnings"]
    return scan


def jitter(geometry, columns=2.0):
    noise = np.random.default_rng(5).normal(0, columns, geometry.views)
    return without_sinusoid(noise, geometry.angles_deg)


def assert_same_axis(scan, true):
    found = geometry_of(scan)
    off = found.axis_columns - true.axis_columns
    assert abs(off.mean()) < 0.25
    assert off.std() < 0.3
    np.testing.assert_allclose(found.angles_deg, true.angles_deg, atol=1.5)


@pytest.mark.parametrize(("roll_deg", "turn", "shakes"), [(5, 360, 0), (-3, 230, 0), (2, 360, 2)])
@pytest.mark.extra
def test_a_cones_axis_roll_and_jitter(roll_deg, turn, shakes):
    said = cone(40, turn, columns=64, rows=56, pitch=1.3)
    true = replace(said, center=33.2, roll_deg=roll_deg, shifts=jitter(said, shakes))
    scan = calibrated(measured(true), said)
    assert_same_axis(scan, true)
    assert geometry_of(scan).roll_deg == pytest.approx(roll_deg, abs=0.1)
    assert scan.attrs["warnings"] == []


@pytest.mark.parametrize("turn", [180, 360])
def test_a_stacks_roll_is_resampled(turn):
    far = cone(60, turn, rows=64, source_to_axis=1e6, source_to_detector=2e6, center=41.3)
    scan = calibrated(measured(replace(far, roll_deg=3)), parallel(60, turn))
    assert scan.attrs["findings"]["roll_deg"] == pytest.approx(-3, abs=0.1)
    assert distance(scan["sinogram"], TOWER.sinogram(far, CUBE)) < 0.04


@pytest.mark.parametrize("said", [parallel(150), fan(50), fan(70, 230)])
@pytest.mark.parametrize("kind", ["jitter", "drift"])
def test_each_views_shift(said, kind):
    drift = without_sinusoid(8 * np.linspace(-1, 1, said.views) ** 3, said.angles_deg)
    true = replace(said, center=40.4, shifts=jitter(said) if kind == "jitter" else drift)
    assert_same_axis(calibrated(measured(true), said), true)


def test_the_jitter_of_a_wide_detector_shows_between_neighbours():
    said = parallel(360, columns=700, pitch=0.05, center=349.5)
    true = replace(said, shifts=jitter(said))
    found = geometry_of(calibrated(measured(true), said, align=False, check=False))
    assert (found.shifts - true.shifts).std() < 0.7


def test_what_is_switched_off_or_given_is_kept_and_warned_of():
    true = replace(fan(50), center=40.4, shifts=jitter(fan(50)))
    scan = calibrated(measured(true), fan(50), find_shifts=False)
    assert geometry_of(scan).shifts is None
    assert "contradict each other" in scan.attrs["warnings"][-1]
    scan = calibrated(measured(true), wrong := replace(true, shifts=-true.shifts / 2))
    assert geometry_of(scan) == wrong
    assert "Check their sign" in scan.attrs["warnings"][-1]
    scan = calibrated(measured(fan(center=42.5)), fan(center=38))
    assert geometry_of(scan).center == 38
    (warning,) = scan.attrs["warnings"]
    assert "given as 38, but the data put it at 42.5" in warning


STEPS = np.arange(72) * 5.0
TABLES = {
    "a longer arc": (STEPS * 1.3, "arc of 46"),
    "a shorter arc": (STEPS * 0.66, "arc of 23"),
    "a last view like the first": (np.linspace(0, 360, 72), "arc of 360"),
    "a late start": (np.r_[0, 0, 0, STEPS[:-3]], "still in views 1 to 3"),
    "a stall": (np.r_[STEPS[:30], 145, 145, STEPS[30:-2]], "still in views 30 to 31"),
    "a repeated frame": (np.r_[STEPS[:30], 145, STEPS[31:]], "still in view 30,"),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_angles_that_the_table_really_took(name):
    angles, words = TABLES[name]
    true = fan(angles_deg=angles, center=38.2)
    scan = calibrated(measured(true, noise=0.001), fan(angles_deg=STEPS))
    assert_same_axis(scan, true)
    (warning,) = scan.attrs["warnings"]
    assert words in warning


def nearly_round(angles):
    pores = [Ellipsoid(-0.05, 0.1, 0.1, x, y) for x, y in ((0.3, 0.1), (-0.1, 0.4))]
    rod = Shapes([Ellipsoid(0.05, 0.8, 0.8), *pores])
    lines = rod.chords(fan(angles_deg=angles), GRID)[:, None].repeat(3, axis=1)
    return lines + np.random.default_rng(0).normal(0, 0.01, lines.shape)


@pytest.mark.parametrize(("early", "late"), [(20, 0), (0, 20), (12, 30), (200, 0), (0, 0)])
def test_a_table_that_waits_at_the_ends_of_a_scan_whose_steps_are_faint(early, late):
    angles = np.pad(np.arange(180) * 2.0, (early, late), "edge")
    said = fan(angles_deg=np.arange(len(angles)) * 2.0)
    scan = calibrated(nearly_round(angles), said, align=False, check=False, find_direction=False)
    assert abs(scan["angle_deg"].values - angles).max() <= 2
    assert ["stood still" in one for one in scan.attrs["warnings"]] == [True] * bool(early + late)


def test_a_wait_that_the_angles_state_is_no_fault():
    geometry = fan(angles_deg=np.r_[0, 0, 0, STEPS])
    assert not calibrated(measured(geometry, noise=0.001), geometry).attrs["warnings"]


@pytest.mark.parametrize("turn", [360, -360])
def test_a_coarse_volume_settles_a_sense_that_the_views_left_open(turn, monkeypatch):
    monkeypatch.setattr(direction, "find_direction", lambda *_: None)
    for align in (False, True):
        attrs = calibrated(measured(fan(40, turn)), fan(40), align=align, check=False).attrs
        assert attrs["findings"]["reversed"] == (align and turn < 0)
        assert attrs["findings"]["direction_confirmed"] is align
        assert any("don't show which way" in note for note in attrs["notes"]) != align


@pytest.mark.parametrize("turn", [250, -250])
def test_another_arc_does_not_settle_the_sense_of_a_narrow_fan(turn):
    far = {"source_to_axis": 7000, "source_to_detector": 14000}
    scan = calibrated(measured(fan(40, turn, **far)), fan(40, **far), check=False)
    assert scan["angle_deg"][-1] == pytest.approx(250 * 39 / 40, abs=3)
    assert scan.attrs["findings"]["direction_confirmed"] is False


def test_a_slight_tilt_is_allowed_for():
    scan = calibrated(measured(cone(40, tilt_deg=8, **SMALL)), cone(40, **SMALL))
    assert geometry_of(scan).tilt_deg == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize(("key", "value"), [("tilt_deg", -27), ("lift_per_turn", 12)])
@pytest.mark.extra
def test_another_trajectory_is_named_with_its_value(key, value):
    (warning,) = calibrated(measured(cone(32, **SMALL, **{key: value})), cone(32, **SMALL)).attrs[
        "warnings"
    ]
    assert float(warning.split(f"{key} = ")[1].split()[0]) == pytest.approx(value, rel=0.05)


def test_the_axis_shows_where_the_middle_rows_are_empty():
    parts = Shapes([Ellipsoid(0.05, 0.4, 0.25, 0.1, c=0.15, z=z) for z in (-0.55, 0.55)])
    true = cone(40, center=27.4, **SMALL)
    assert_same_axis(calibrated(measured(true, parts), cone(40, **SMALL), align=False), true)


def test_an_arc_that_lacks_the_fan_is_named():
    (warning,) = calibrated(measured(fan(90, 180)), fan(90, 180)).attrs["warnings"]
    assert "arc of 180 degrees, and a complete scan takes 19" in warning


def test_a_horizontal_axis_is_named():
    lines = measured(cone(32, columns=40, rows=40, pitch=2)).swapaxes(1, 2)
    assert (
        "seems horizontal"
        in calibrated(lines, parallel(32, 360, columns=40), align=False).attrs["warnings"][-1]
    )


def test_the_check_says_where_the_views_disagree():
    said = cone(90, **SMALL)
    sound = measured(said)
    ghost, band, streak = sound.copy(), sound.copy(), sound.copy()
    ghost[41] = scipy.ndimage.shift(sound[41], (6, 0))
    band[::4, 18:21] = sound[::4, 18:21, ::-1] * 1.8
    streak[::4, :, 14:16] *= 2.5
    for lines, words in ((ghost, "view 41 "), (band, " to 20 "), (streak, "columns 1")):
        assert words in calibrated(lines, said, align=False).attrs["warnings"][-1]
    assert calibrated(ghost, said, align=False, check=False).attrs["warnings"] == []


@pytest.mark.parametrize("seed", range(24))
def test_a_sound_scan_is_left_alone(seed):
    rng = np.random.default_rng(seed)
    beam, turn = [(parallel, 180), (parallel, 360), (fan, 360), (fan, 240), (cone, 360)][seed % 5]
    said = beam(
        int(rng.integers(12, 120 if beam is not cone else 40)),
        turn,
        **(SMALL if beam is cone else {}),
    )
    true = replace(said, center=said.axis_column + rng.uniform(-2, 2))
    sizes, places = rng.uniform(0.1, 0.5, (3, 4)), rng.uniform(-0.3, 0.3, (3, 4))
    shapes = Shapes(
        [
            Ellipsoid(0.03, *ab[:2], *xy[:2], 50 * ab[3], ab[2], xy[2])
            for ab, xy in zip(sizes, places, strict=True)
        ]
    )
    exact = shapes.sinogram(true, CUBE) if beam is cone else shapes.chords(true, GRID)[:, None]
    lines = (exact + rng.normal(0, rng.choice([0, 0.003, 0.02]), exact.shape)).astype(np.float32)
    scan = calibrated(lines, said)
    assert scan.attrs["warnings"] == []
    assert replace(geometry_of(scan), center=None) == said
    np.testing.assert_array_equal(scan["sinogram"], lines)


@pytest.mark.parametrize("by_vectors", [False, True])
def test_every_view_of_a_dense_helix_is_checked(by_vectors):
    helix = cone(240, 3 * 360, columns=32, rows=12, pitch=2.4, center=15.5, lift_per_turn=9)
    lines = measured(helix)
    lines[121] = scipy.ndimage.shift(lines[121], (0, 5))
    scan = calibrated(lines, helix.to_vectors() if by_vectors else helix, align=False)
    (warning,) = scan.attrs["warnings"]
    assert "view 121 " in warning


def test_a_selection_keeps_its_slices_and_stays_lazy():
    whole = distct.simulate_scan("weld", parallel(40), slices=6, rnl=0.002)
    part = whole.isel(row=slice(2, 6, 2)).chunk()
    scan = distct.calibrate(part)
    assert scan["sinogram"].chunks
    before, after = (distct.reconstruct(one, "fbp")["mu"] for one in (part, scan))
    np.testing.assert_array_equal(before["z"], after["z"])
    assert distance(after, before) < 0.05


def test_info_waits_for_a_coarse_volume_only_if_asked(cli, tmp_path):
    true = replace(fan(50), shifts=jitter(fan(50)))
    path = write_array(tmp_path, measured(true), fan(50), "line-integrals")
    quick, checked = (
        json.loads(cli("info", path, "--json", *more).out) for more in ([], ["--check"])
    )
    assert "500 µm wide at a magnification of 2, and the field of view is 40 mm" in quick["scale"]
    assert "shifts" not in quick["geometry"]
    np.testing.assert_allclose(checked["geometry"]["shifts"], true.shifts, atol=0.5)
    assert "note: Undid a sideways shift" in cli("info", path, "--check").out
