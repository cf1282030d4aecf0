"""A slow drift of the spot or the part is repaired, or named."""

from dataclasses import replace

import numpy as np
import pytest

from distct.geometry.coverage import without_sinusoid
from distct.io.store.scan import geometry_of
from distct.preprocess.row_shifts import RowShifts
from distct.simulate.shapes import Ellipsoid, Shapes, ball
from tests.preprocess.test_alignment import CUBE, SMALL, TOWER, calibrated, measured
from tests.scenes import cone, distance, fan, parallel

TIME = np.linspace(0, 1, 40)
COURSES = {
    "linear": TIME,
    "settling": 1 - np.exp(-4 * TIME),
    "swaying": 0.5 * np.sin(10 * TIME),
    "a slip": 1.0 * (TIME > 0.6),
}
CIRCLE = cone(len(TIME), **SMALL)


def course(name, pixels):
    return pixels * (COURSES[name] - COURSES[name].mean())


def with_drifting_spot(beam, columns, rows):
    """The source moves so that the shadow of the axis moves by so many pixels."""
    true = beam.to_vectors()
    moves = columns[:, None] * true.column_steps + rows[:, None] * true.row_steps
    return replace(true, sources=true.sources - moves / (beam.magnification - 1))


def severities(scan):
    return {one["code"]: one["severity"] for one in scan.attrs["diagnostics"]}


@pytest.mark.parametrize(
    "name", ["settling", *(pytest.param(n, marks=pytest.mark.extra) for n in ("linear", "swaying"))]
)
def test_a_spots_drift_is_repaired(name):
    columns, rows = course(name, 1.5), course(name, -1.5)
    scan = calibrated(measured(with_drifting_spot(CIRCLE, columns, rows)), CIRCLE)
    assert scan.attrs["warnings"] == []
    assert (scan.attrs["findings"]["drift"]["vertical"] - rows).std() < 0.1
    found = geometry_of(scan)
    assert without_sinusoid(found.shifts - columns, found.angles_deg).std() < 0.1
    assert found.orbit is not None
    level = TOWER.sinogram(with_drifting_spot(CIRCLE, columns, 0 * rows), CUBE)
    assert distance(scan["sinogram"], level) < 0.04


def test_a_drift_that_may_not_be_repaired_is_named():
    rows = course("linear", 2)
    lines = measured(replace(CIRCLE, heights=-rows * CIRCLE.row_spacing))
    scan = calibrated(lines, CIRCLE, repair=False)
    assert scan.attrs["findings"]["drift"] is None
    np.testing.assert_array_equal(scan["sinogram"], lines.astype(np.float32))
    assert severities(scan)["drift_left"] == "incomplete"
    (warning,) = scan.attrs["warnings"]
    assert "rows vertically" in warning
    assert calibrated(lines, CIRCLE, align=False).attrs["findings"]["drift"] is None


@pytest.mark.extra
def test_a_sudden_slip_is_named():
    heights = course("a slip", 3) * CIRCLE.row_spacing
    scan = calibrated(measured(replace(CIRCLE, heights=heights)), CIRCLE)
    assert severities(scan)["drift_left"] == "incomplete"


def test_a_sound_cone_has_no_drift():
    scan = calibrated(measured(CIRCLE, noise=0.02), CIRCLE)
    assert scan.attrs["findings"]["drift"] is None
    assert scan.attrs["warnings"] == []


def test_a_slight_sideways_drift_of_a_fan():
    said = fan(len(TIME))
    true = replace(said, shifts=course("settling", 1.5))
    found = geometry_of(calibrated(measured(true), said))
    assert without_sinusoid(found.shifts - true.shifts, said.angles_deg).std() < 0.12
    scan = calibrated(measured(true), said, find_shifts=False)
    assert geometry_of(scan).shifts is None
    assert "columns sideways" in scan.attrs["warnings"][0]


@pytest.mark.parametrize("rows", [48, 140])
def test_a_stacks_vertical_drift_shows_in_its_rows_sums(rows):
    distances = {"source_to_axis": 1e6, "source_to_detector": 2e6}
    far = cone(len(TIME), 180, rows=rows, row_pitch=64 / rows, **distances)
    drift = course("settling", 3)
    lines = measured(replace(far, heights=-drift * far.row_spacing))
    scan = calibrated(lines, parallel(len(TIME), 180))
    assert scan.attrs["warnings"] == []
    assert (scan.attrs["findings"]["drift"]["vertical"] - drift).std() < 0.1
    still = TOWER.sinogram(far, CUBE)
    assert distance(scan["sinogram"], still) < distance(lines, still) / 2


def test_a_part_that_turns_about_a_horizontal_axis_has_not_drifted():
    balls = Shapes([ball(0.04, 0.8, 0.08, -0.06, 0), ball(0.06, 0.12, 0.1, -0.5, -0.2)])
    far = cone(60, columns=64, rows=64, pitch=1, source_to_axis=1e6, source_to_detector=2e6)
    scan = calibrated(measured(far, balls).swapaxes(1, 2), parallel(60, 360, columns=64, pitch=0.5))
    assert scan.attrs["findings"]["drift"] is None
    assert "seems horizontal" in scan.attrs["warnings"][-1]


def test_a_round_part_on_the_axis_is_levelled_though_its_columns_keep_their_sums():
    far = cone(len(TIME), 180, rows=48, row_pitch=4 / 3, source_to_axis=1e6, source_to_detector=2e6)
    drift, knob = course("settling", 3), Shapes([Ellipsoid(0.04, 0.6, 0.6, c=0.4)])
    lines = measured(replace(far, heights=-drift * far.row_spacing), knob)
    scan = calibrated(lines, parallel(len(TIME), 180))
    assert scan.attrs["warnings"] == []
    assert (scan.attrs["findings"]["drift"]["vertical"] - drift).std() < 0.1


def test_any_rows_and_views_are_moved_as_a_closed_form_says():
    shifts, rows = np.array([-2.3, 0, 0.5, 3.75]), np.arange(60)
    views = np.sin(0.6 * (rows - shifts[:, None]))[..., None].astype(np.float32)
    undo, wanted = RowShifts(60, tuple(shifts)).for_views(np.array([0, 2, 3])), range(20, 31)
    moved = undo.apply(views[[0, 2, 3]][:, undo.rows_needed(wanted)], wanted)
    np.testing.assert_allclose(moved[..., 0], [np.sin(0.6 * rows[wanted])] * 3, atol=0.01)


@pytest.mark.extra
def test_a_helix_is_levelled_in_each_run_of_views():
    said = cone(256, 720, columns=40, rows=20, pitch=1.9, lift_per_turn=10, center=19.5)
    rows = np.sin(np.linspace(0, 9, said.views))
    rows -= rows.mean()
    lines = measured(replace(said[:], heights=said[:].heights - rows * said.row_spacing))
    scan = calibrated(lines, said)
    assert scan.attrs["warnings"] == []
    inner, still = np.s_[:, 2:-2], TOWER.sinogram(said, CUBE)
    assert (
        distance(scan["sinogram"][inner], still[inner]) < distance(lines[inner], still[inner]) / 2
    )
