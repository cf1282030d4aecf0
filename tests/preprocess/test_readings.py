"""Each kind of bad reading is repaired and named, or else warned of."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import distct
from distct.calibration.detector import survey
from distct.calibration.sample import Sample
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.preprocess.test_readings_of_sound_scans import Shot
from tests.scenes import BALLS, GRID, LOPSIDED, cone, fan, notes_of, parallel, warnings_of

BEAM, DARK = 12000, 300
FAN, CONE = fan(48), cone(40, rows=12)
FORMS = ["flats", "bare", "transmission", "line-integrals"]
WIDE = Shapes([Ellipsoid(0.03, 1.8, 1.7), Ellipsoid(0.02, 0.2, 0.2, 0.3)])


def shot(form="flats", geometry=CONE, shapes=BALLS, beam=BEAM, more=0.0):
    """`more` is added to the line integrals, as a change of exposure would be."""
    rng = np.random.default_rng(0)
    if geometry.crosses_slices:
        lines = 3 * shapes.sinogram(geometry, GRID)
    else:
        lines = 3 * shapes.chords(geometry, GRID)[:, None].repeat(5, axis=1)
    counts = rng.poisson(beam * np.exp(-lines - np.reshape(more, (-1, 1, 1))))
    if form == "flats":
        flats, darks = (rng.poisson(mean, (6, *lines.shape[1:])) for mean in (beam + DARK, DARK))
        counts += rng.poisson(DARK, counts.shape)
        return Shot(form, geometry, lines, counts, flats=flats, darks=darks)
    if form == "bare":
        return Shot(form, geometry, lines, counts)
    with np.errstate(divide="ignore"):
        values = counts / beam if form == "transmission" else np.log(beam / counts)
    return Shot(form, geometry, lines, values.astype(np.float32), form)


def outcome(scan, **switches):
    """The error of the line integrals, the notes, the warnings, and the reader."""
    calibration, reader = scan.found(**switches)
    json.dumps(dict(calibration.values), allow_nan=False)
    lines, _ = reader.read(0, scan.lines.shape[1], range(reader.raw.geometry.views))
    error = np.sqrt(np.mean((lines - scan.lines[reader.view_numbers]) ** 2))
    notes, warnings = " ".join(notes_of(calibration)), " ".join(warnings_of(calibration))
    return error, notes, warnings, reader


def assert_repaired(scan, words, switch):
    error, notes, warnings, reader = outcome(scan)
    assert error < 0.025
    assert words in notes + warnings
    assert words not in "".join(outcome(scan, **{switch: False})[1:3])
    return reader


@pytest.mark.parametrize("form", FORMS)
def test_views_without_beam_are_left_out(form):
    more = np.isin(np.arange(40), [0, 17, 18, 19]) * np.r_[30, np.full(39, 5)]
    reader = assert_repaired(shot(form, more=more), "views 0 and 17 to 19", "bad_frames")
    assert reader.raw.geometry.views == 36


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e30, 0])
def test_a_frame_of_line_integrals_that_is_no_view_is_left_out(value):
    (scan := shot("line-integrals", FAN, LOPSIDED)).views[9] = value
    assert list(np.setdiff1d(range(48), outcome(scan)[3].view_numbers)) == [9]


def test_frames_that_are_blown_out_or_show_nothing_are_left_out():
    scan = shot()
    scan.views[5], scan.views[30] = 16383, scan.flats[0]
    assert_repaired(scan, "view 5 (blown out) and view 30 (blank)", "bad_frames")


def test_the_dark_views_of_a_plate_stay():
    plate = Shapes([Ellipsoid(0.1, 1.9, 0.08)])
    assert outcome(shot(geometry=parallel(60), shapes=plate))[3].views_kept is None


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("place", "words"),
    [
        (np.s_[6, :], "row 6"),
        (np.s_[5, 45:], "columns 45 to 79 of row 5"),
        (np.s_[4:7, 22:29], "columns 22 to 28 of rows 4 to 6"),
        (np.s_[:, 52:56], "columns 52 to 55"),
    ],
)
@pytest.mark.parametrize("light", [0, 3])
def test_stuck_pixels_are_filled_in(form, place, words, light):
    scan = shot(form)
    value = {"transmission": light, "line-integrals": 14 - 5 * light}.get(form, light * BEAM)
    for frames in filter(np.any, (scan.views, scan.flats)):
        frames[:, *place] = value
    assert_repaired(scan, f"Filled in {words}:", "bad_patches")


@pytest.mark.parametrize(("mark", "kind"), [(2**31 - 1, "i4"), (-1, "i4"), (np.nan, "f4")])
def test_a_marked_gap_is_filled_in(mark, kind):
    scan = shot("bare", FAN, LOPSIDED)
    scan.views = scan.views.astype(kind)
    scan.views[..., 26:30] = mark
    assert_repaired(scan, "columns 26 to 29", "bad_patches")


@pytest.mark.parametrize("form", ["flats", "bare"])
@pytest.mark.parametrize("place", [np.s_[7, :], np.s_[:, np.r_[:5, 75:80]]], ids=["row", "slits"])
def test_pixels_that_read_only_their_offset_are_filled_in(form, place):
    scan = shot(form)
    for frames in filter(np.any, (scan.views, scan.flats)):
        frames[:, *place] = np.random.default_rng(1).normal(DARK, 4, frames[:, *place].shape)
    assert_repaired(scan, "Filled in", "bad_patches")


def test_a_row_comes_out_the_same_however_it_is_read():
    scan = shot(more=np.linspace(0, 0.4, 40))
    scan.views[:, 3:8, 20:30] = scan.flats[:, 3:8, 20:30] = 0
    reader = scan.found(stripes=False, zingers=False)[1]
    whole, some = reader.read(0, 12, range(40))[0], np.arange(1, 40, 3)
    np.testing.assert_array_equal(reader.read(5, 6, range(40))[0], whole[:, 5:6])
    np.testing.assert_array_equal(reader.with_views(some).read(0, 12, range(13))[0], whole[some])
    np.testing.assert_array_equal(reader.read_subsampled(2, slice(0, 12, 5)), whole[::2, ::5])


CHANGES = {
    "dim": np.full(40, 1.2),
    "bright": np.full(40, -0.5),
    "drift": np.linspace(0, 0.6, 40),
    "flicker": np.random.default_rng(0).uniform(-0.3, 0.3, 40),
    "step": 0.8 * (np.arange(40) > 25),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("change", CHANGES)
def test_exposure_is_put_right(form, change):
    error, notes, warnings, _ = outcome(shot(form, beam=50000, more=CHANGES[change]))
    assert (error < 0.025, warnings) == (True, "")
    assert "Corrected that" in notes or (form == "bare" and not np.ptp(CHANGES[change]))


def test_a_step_in_exposure_is_found_without_air():
    scan = shot(geometry=fan(90), shapes=WIDE, beam=2e6, more=0.5 * (np.arange(90) > 50))
    assert_repaired(scan, "too little air", "exposure")


def test_no_air_and_no_flats_is_warned_of():
    assert "no air" in outcome(shot("bare", FAN, WIDE))[2]


def test_line_integrals_on_another_scale_are_warned_of():
    scan = shot("line-integrals")
    scan.views = 1000 + 900 * scan.views
    _, notes, warnings, _ = outcome(scan)
    assert ("pedestal" in notes, "scaled" in warnings) == (True, True)
    assert "line-integrals" in outcome(replace(scan, values="counts"))[2]


def test_lit_darks_and_unlit_flats_are_left_out():
    scan = shot()
    scan.darks[3:], scan.flats[:2] = scan.flats[3:], scan.darks[0]
    assert_repaired(scan, "darks 3 to 5", "bad_fields")
    scan.darks = scan.flats[3:]
    assert "all darks" in outcome(scan)[2]


@pytest.mark.parametrize("ceiling", [4095, 10000, 16383])
def test_clipped_air_is_warned_of(ceiling):
    scan = shot(beam=1.3 * ceiling)
    scan.views, scan.flats = scan.views.clip(max=ceiling), scan.flats.clip(max=ceiling)
    _, notes, warnings, _ = outcome(scan)
    assert f"clipped at {ceiling}" in warnings
    assert "Filled" not in notes + warnings


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("x", [0, 0.3], ids=["on the axis", "off it"])
def test_metal_that_stops_the_beam_stays_solid(form, x):
    scan = shot(form, FAN, Shapes([*LOPSIDED.ellipsoids, Ellipsoid(2, 0.2, 0.2, x)]))
    _, _, warnings, reader = outcome(scan)
    assert "starved" in warnings
    assert reader.read(0, 5, range(48))[0][scan.lines > 15].mean() > 6
    assert not reader.precorrections.patches


@pytest.mark.parametrize("form", ["flats", "bare"])
@pytest.mark.parametrize(("shift", "words"), [(0, "as unsigned"), (-32768, "lowest number")])
def test_a_wrong_number_type_is_put_right(form, shift, words):
    scan = shot(form, beam=45000)
    for name in ("views", "flats", "darks") if form == "flats" else ("views",):
        setattr(scan, name, (getattr(scan, name) + shift).astype(np.int16))
    error, notes, _, _ = outcome(scan)
    assert (error < 0.025, words in notes) == (True, True)


def test_line_integrals_of_the_wrong_sign_are_put_right():
    scan = shot("line-integrals")
    assert_repaired(replace(scan, views=-scan.views), "Reversed their sign", "number_type")


def test_an_edge_that_lingers_is_no_dead_column_but_an_erratic_one_is():
    geometry = parallel(24, center=39.5)
    scan = shot(geometry=geometry, shapes=LOPSIDED, beam=1e6)
    scan.views[8:12, :, 30] //= 2
    scan.views[..., 55] *= 1 + np.arange(24)[:, None] // 4 % 2
    reader = scan.found(zingers=False)[1]
    dead = [
        one.read(0, 1, range(24))[1].sum()
        for one in (reader, reader.with_precorrections(spares_edges=False))
    ]
    assert dead == [24, 48]


def test_only_a_mend_changes_the_digest():
    reader = shot().found(stripes=False)[1]
    names = [
        one.scan()["sinogram"].data.name for one in (reader, reader.with_precorrections(floor=0.5))
    ]
    assert (reader.precorrections.identity, len(set(names))) == ([], 2)


def test_the_surveys_take_no_more_memory_for_more_views(monkeypatch):
    monkeypatch.setattr(survey, "_BLOCK_READINGS", 2**18)
    peaks = []
    for views in (40, 400):
        geometry = distct.ParallelBeam(angles_deg=np.arange(views), columns=2048)
        values = np.broadcast_to(np.arange(2048, dtype="u2") + 100, (views, 7, 2048))
        reader = Shot("", geometry, None, values).found()[1]
        tracemalloc.start()
        survey.view_statistics(Sample(reader)), survey.pixel_statistics(Sample(reader))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]
