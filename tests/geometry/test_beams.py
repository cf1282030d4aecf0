import numpy as np
import pytest

import distct
from distct import FanBeam, Grid, ParallelBeam, VectorBeam
from distct.geometry import Trajectory
from distct.geometry.coverage import arc_of
from distct.geometry.registry import trajectory_from_dict
from tests.scenes import cone, fan, parallel

VECTOR = VectorBeam(
    sources=[[0, -9], [9, 1]], detector_centers=[[1, 5], [-5, 0]], column_steps=np.eye(2), columns=4
)


@pytest.mark.parametrize("beam", [parallel(3, center=30.5), fan(3), VECTOR])
def test_a_beam_is_a_value(beam):
    classes = {kind.__name__: kind for kind in (ParallelBeam, FanBeam, VectorBeam)}
    assert eval(repr(beam), classes) == beam == trajectory_from_dict(beam.to_dict())
    assert len({beam, beam[:], beam[1:]}) == 2
    np.testing.assert_array_equal(beam[::-1].projections(), beam.projections()[::-1])


def test_the_default_grid_has_a_pixel_for_each_column():
    assert fan().default_grid() == Grid(80, 0.5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pitch": 0}, "pitch"),
        ({"columns": 2.5}, "columns"),
        ({"center": 500}, "off the detector"),
        ({"angles_deg": []}, "angles"),
        ({"angles_deg": [0, np.nan]}, "NaN"),
        ({"source_to_detector": 50}, "swapped"),
    ],
)
def test_an_impossible_geometry_is_refused_by_name(changes, cause):
    with pytest.raises(distct.DistctError, match=cause):
        fan(**changes)


def test_a_grid_may_not_hold_the_source():
    with pytest.raises(distct.DistctError, match="reaches the X-ray source"):
        distct.Projector(fan(), Grid(200, 1))


@pytest.mark.parametrize(
    ("angles", "closed", "length"),
    [
        (np.arange(8) * 45, True, 360),
        (np.linspace(0, 360, 721), True, 360),
        (np.delete(np.arange(20) * 18, 7), True, 360),
        (np.random.default_rng(0).uniform(0, 360, 50), True, 360),
        (np.arange(11) * 20 + 300, False, 220),
    ],
)
def test_coverage_is_judged_modulo_a_turn(angles, closed, length):
    arc = arc_of(angles.astype(float))
    assert (arc.closed, np.rad2deg(arc.length)) == (closed, pytest.approx(length))


@pytest.mark.parametrize("geometry", [fan(7, center=43.2), cone(7, center=30.5, center_row=9.2)])
def test_the_vectors_agree_with_the_closed_form(geometry):
    np.testing.assert_allclose(Trajectory.projections(geometry), geometry.projections(), atol=1e-9)
    sources, centers, _, row_steps = geometry.vectors()
    on_axis = centers[:, 2] * np.hypot(*sources[:, :2].T) / geometry.source_to_detector
    middle = (geometry.row_count or 1) / 2 - 0.5
    spacing, center_row = geometry.z_axis(geometry.row_count or 1, None)
    np.testing.assert_allclose(on_axis, (middle - center_row) * spacing, atol=1e-12)
    assert row_steps.any() == geometry.crosses_slices
