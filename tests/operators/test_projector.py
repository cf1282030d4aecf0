from dataclasses import replace

import numpy as np
import pytest

import distct
from tests.scenes import GRID, LOPSIDED, distance, fan, parallel


def random_setup(seed):
    rng = np.random.default_rng(seed)
    grid = distct.Grid(int(rng.integers(1, 75)), rng.uniform(0.2, 2))
    columns, angles = int(rng.integers(1, 90)), rng.uniform(-400, 400, rng.integers(1, 9))
    common = {"angles_deg": angles, "columns": columns, "pitch": rng.uniform(0.3, 4)}
    common["center"] = rng.uniform(0, columns - 1)
    reach = grid.width * rng.uniform(1, 4)
    if seed % 3 == 0:
        return distct.ParallelBeam(**common), grid
    beam = distct.FanBeam(**common, source_to_axis=reach, source_to_detector=2 * reach)
    return (beam if seed % 3 == 1 else as_vectors(beam)), grid


def as_vectors(beam):
    angles = np.deg2rad(beam.angles_deg)
    along = np.column_stack([np.cos(angles), np.sin(angles)])
    to_source = np.column_stack([np.sin(angles), -np.cos(angles)])
    shift = ((beam.columns - 1) / 2 - beam.axis_column) * beam.pitch * along
    return distct.VectorBeam(
        sources=beam.source_to_axis * to_source,
        detector_centers=(beam.source_to_axis - beam.source_to_detector) * to_source + shift,
        column_steps=beam.pitch * along,
        columns=beam.columns,
    )


@pytest.mark.parametrize("model", ["line", "strip", "area"])
@pytest.mark.parametrize("seed", range(12))
def test_the_adjoint_is_the_transpose(seed, model):
    geometry, grid = random_setup(seed)
    projector, rng = distct.Projector(geometry, grid, model), np.random.default_rng(seed)
    slices = [1, 3, 9, 35][seed % 4]
    x = rng.random((slices, grid.size, grid.size))
    y = rng.random((geometry.views, slices, geometry.columns))
    assert np.vdot(projector.forward(x), y) == pytest.approx(np.vdot(x, projector.adjoint(y)), 1e-5)
    plain = projector.to_scipy() @ x[-1].ravel()
    np.testing.assert_allclose(projector.forward(x)[:, -1].ravel(), plain, rtol=1e-4)


@pytest.mark.parametrize("center", [None, 31.3, 40])
@pytest.mark.parametrize("make", [parallel, fan])
def test_line_projections_agree_with_astra(make, center):
    astra = pytest.importorskip("astra")
    geometry = make(views=36, center=center)
    angles, half = np.deg2rad(geometry.angles_deg), GRID.width / 2
    if make is parallel:
        rays = astra.create_proj_geom("parallel", geometry.pitch, geometry.columns, angles)
    else:
        rays = astra.create_proj_geom("fanflat", geometry.pitch, geometry.columns, angles, 70, 70)
    rays = astra.geom_postalignment(rays, 39.5 - geometry.axis_column)
    pixels = astra.create_vol_geom(GRID.size, GRID.size, -half, half, -half, half)
    theirs = astra.create_projector("line" if make is parallel else "line_fanflat", rays, pixels)
    image = LOPSIDED.draw(GRID)
    # Where a ray runs along a pixel edge, ASTRA's rounding picks the side: leave those views out.
    oblique = geometry.angles_deg % 90 != 0 if center == 40 else slice(None)
    found = distct.Projector(geometry, GRID).forward(image)
    assert distance(found[oblique], astra.OpTomo(theirs).FP(image)[oblique]) < 1e-3


@pytest.mark.parametrize("model", ["line", "strip"])
@pytest.mark.parametrize("geometry", [parallel(center=35.2), fan(center=44.4)])
def test_projections_approach_the_exact_chords(geometry, model):
    fine = distct.Grid(256, GRID.width / 256)
    found = distct.Projector(geometry, fine, model).forward(LOPSIDED.draw(fine))
    assert distance(found, LOPSIDED.chords(geometry, GRID)) < 0.01


def test_the_beams_of_a_view_share_out_each_pixel_exactly():
    geometry = fan(views=7, columns=200)
    areas = distct.Projector(geometry, GRID, "area").adjoint(np.ones((7, 200)))
    np.testing.assert_allclose(areas, 7 * GRID.pixel_size**2, rtol=1e-5)


def test_a_ray_along_a_pixel_edge_is_counted_once():
    geometry = distct.ParallelBeam(angles_deg=[0, 90, 180, 270], columns=63, pitch=0.5)
    np.testing.assert_allclose(distct.Projector(geometry, GRID).forward(np.ones((64, 64))), 32)


def test_vectors_give_the_fan_that_they_describe():
    beam, image = fan(views=9, center=33.3), LOPSIDED.draw(GRID)
    vectors = as_vectors(beam)
    expected = distct.Projector(beam, GRID).forward(image)
    assert distance(distct.Projector(vectors, GRID).forward(image), expected) < 1e-6
    mirrored = replace(vectors, column_steps=-vectors.column_steps)
    found = distct.Projector(mirrored, GRID, "strip").forward(image)[:, ::-1]
    assert distance(found, distct.Projector(beam, GRID, "strip").forward(image)) < 1e-6


def test_a_wrong_shape_is_refused():
    with pytest.raises(distct.DistctError, match=r"takes \(64, 64\)"):
        distct.Projector(fan(), GRID).forward(np.ones((64, 63)))


@pytest.mark.parametrize(
    ("geometry", "turns"),
    [
        (fan(12, center=41.3), 4),
        (parallel(10), 2),
        (parallel(10, columns=81), None),  # Its rays run along the edges of pixels.
        (fan(10), None),
    ],
)
def test_quarter_turns_change_nothing(geometry, turns):
    projector, rng = distct.Projector(geometry, GRID), np.random.default_rng(0)
    assert getattr(projector._operator._turns, "turns", None) == turns
    x, y = rng.random((20, 64, 64)), rng.random((geometry.views, 20, geometry.columns))
    np.testing.assert_allclose(projector.forward(x[:3]), projector.forward(x)[:, :3], atol=1e-4)
    np.testing.assert_allclose(projector.adjoint(y[:, :3]), projector.adjoint(y)[:3], atol=1e-5)
