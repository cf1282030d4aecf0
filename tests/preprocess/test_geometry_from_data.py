from dataclasses import replace

import numpy as np
import pytest

import distct
from distct.io.store.scan import geometry_of
from distct.simulate.phantoms import SHEPP_LOGAN
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.scenes import FLAT, GRID, LOPSIDED, distance, fan, image_of, parallel, write_array

TRUTH = LOPSIDED.draw(GRID)
WIDE_FAN = {"pitch": 2, "source_to_axis": 450, "source_to_detector": 900}


@pytest.fixture
def opened(tmp_path):
    """Scan with one geometry, and open the file under another, with no centre."""

    def open_as(true, said=None, shapes=LOPSIDED, grid=GRID):
        lines = shapes.chords(true, grid)
        lines += np.random.default_rng(0).normal(0, 0.003 * lines.max(), lines.shape)
        said = replace(said or true, center=None)
        return distct.open_scan(write_array(tmp_path, lines, said, "line-integrals"))

    return open_as


@pytest.mark.parametrize("offset", [0.3, -17.6, 63.1])
@pytest.mark.parametrize("views", [30, 180])
@pytest.mark.parametrize(
    ("beam", "turn"), [(parallel, 180), (parallel, 360), (fan, 215), (fan, 360)]
)
def test_the_centre_is_found_to_a_quarter_column(beam, turn, views, offset, opened):
    sizes = WIDE_FAN if beam is fan else {"pitch": 1}
    geometry = beam(views, turn, columns=256, center=127.5 + offset, **sizes)
    scan = opened(geometry, shapes=SHEPP_LOGAN, grid=distct.Grid(110))
    assert geometry_of(scan).center == pytest.approx(geometry.center, abs=0.25)


def test_data_that_cannot_tell_the_centre_say_so(tmp_path):
    noise = np.random.default_rng(0).normal(size=(90, 80))
    with pytest.warns(distct.DistctWarning, match="Can't find the centre"):
        distct.open_scan(write_array(tmp_path, noise, parallel(), "line-integrals"))


def test_a_table_that_turned_the_other_way(opened):
    with pytest.warns(distct.DistctWarning, match="turned the other way"):
        scan = opened(fan(turn=-360, center=42.2), said=fan())
    assert distance(image_of(scan), TRUTH) < 0.08


@pytest.mark.parametrize("method", ["fbp", "sbir"])
@pytest.mark.parametrize("beam", [parallel, fan])
def test_a_half_field_scan_leaves_no_ring(beam, method, opened):
    scan = opened(beam(240, 360, columns=44, center=8.3))
    assert geometry_of(scan).center == pytest.approx(8.3, abs=0.25)
    assert distance(image_of(scan, method), TRUTH) < 0.1


@pytest.mark.parametrize("method", ["fbp", "sbir", "sirt"])
@pytest.mark.parametrize(("columns", "size"), [(52, 52), (80, 36)])
def test_an_object_wider_than_the_detector_or_the_grid_has_no_halo(method, columns, size, tmp_path):
    geometry = parallel(columns=columns, center=(columns - 1) / 2)
    lines = Shapes([Ellipsoid(0.02, 1.0, 0.95)]).chords(geometry, GRID)
    scan = distct.open_scan(write_array(tmp_path, lines, geometry, "line-integrals"))
    grid = distct.Grid(size, 0.5)
    seen = image_of(scan, method, grid)[np.hypot(grid.x, grid.y[:, None]) < grid.width / 2 - 0.5]
    assert seen.max() < 1.2 * 0.02
    # A cut-off object's level is not fixed by the data.
    assert np.median(seen) == pytest.approx(0.02, rel=0.2 if columns < 64 else 0.02)


@pytest.mark.parametrize(
    "angles",
    [
        np.linspace(0, 360, 121),
        np.random.default_rng(0).permutation(np.r_[0:360:3, 0:90:3, 100.5:130:3]),
        np.arange(20) * 18.0,
    ],
)
def test_repeated_unordered_and_sparse_angles(angles, opened):
    image = image_of(opened(fan(angles_deg=angles, center=38.4)))
    assert image[FLAT].mean() == pytest.approx(0.02, rel=0.03)
    assert distance(image, TRUTH) < (0.08 if len(angles) > 20 else 0.4)


@pytest.mark.parametrize("method", ["fbp", "sbir"])
@pytest.mark.parametrize("grid", [distct.Grid(13, 2.5), distct.Grid(211, 0.15)])
def test_pixels_much_larger_or_smaller_than_the_pitch(method, grid, opened):
    image = image_of(opened(parallel()), method, grid)
    assert image.sum() * grid.pixel_size**2 == pytest.approx(TRUTH.sum() * 0.25, rel=0.02)
    row, column = np.searchsorted(grid.x, [4.0, -3.0])
    assert image[row, column] == pytest.approx(0.02, rel=0.15)
