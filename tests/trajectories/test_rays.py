"""Cones off the upright circle: where their rays run, and the projector that follows them."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import distct
from distct.geometry import Block
from distct.geometry.registry import trajectory_from_dict
from distct.io.store.scan import geometry_of
from distct.operators.cone_matrix import ConeMatrix
from distct.operators.general_matrix import GeneralMatrix
from distct.operators.thread_pool import ThreadPool
from tests.scenes import BALLS, GRID, LOPSIDED, cone, distance, fan, image_of, parallel, scan_of

BOX = distct.Grid(64, 0.5, slices=50)
SHIFTS = np.random.default_rng(0).uniform(-3, 3, 120)


def random_cone(seed, views=7):
    """Each view is turned any way at all, with skewed and uneven pixels."""
    rng = np.random.default_rng(seed)
    turn = Rotation.random(views, rng)
    ends = [[0, -70, 0], [0, 60, 0]], [[1, 0, 0], [0, 0, 1]]
    wobbles = (6, 6, 0.1, 0.1)
    vectors = [
        turn.apply(one + rng.normal(0, wobble, (views, 3)))
        for one, wobble in zip([*ends[0], *ends[1]], wobbles, strict=True)
    ]
    names = "sources", "detector_centers", "column_steps", "row_steps"
    return distct.VectorCone(columns=70, rows=53, **dict(zip(names, vectors, strict=True)))


CONES = {
    "helix": cone(9, 800, rows=20, lift_per_turn=9, center_row=8.2, shifts=SHIFTS[:9]),
    "coarse rows": cone(5, rows=20, row_pitch=3),
    "fine rows": cone(5, rows=90, row_pitch=0.4),
    "laminography": cone(5, rows=70, tilt_deg=-35),
    "rolled": cone(5, tilt_deg=4, roll_deg=12, center=43.1),
    **{f"random {seed}": random_cone(seed) for seed in range(4)},
}
each_cone = pytest.mark.parametrize("geometry", CONES.values(), ids=CONES)


def test_the_signs_are_those_of_the_manual():
    one = {
        "angles_deg": [90],
        "columns": 9,
        "rows": 9,
        "source_to_axis": 2,
        "source_to_detector": 6,
    }
    root = np.sqrt(3)
    tilted = distct.ConeBeam(**one, tilt_deg=30, heights=[5]).to_vectors()
    expected = [[root, 0, 6], [-2 * root, 0, 3], [0, 1, 0], [-0.5, 0, root / 2]]
    np.testing.assert_allclose(np.squeeze(tilted.vectors()), expected, atol=1e-12)
    rolled = distct.ConeBeam(**one, roll_deg=30, shifts=[2]).to_vectors()
    expected = [[2, 0, 0], [-4, -root, 1], [0, root / 2, -0.5], [0, 0.5, root / 2]]
    np.testing.assert_allclose(np.squeeze(rolled.vectors()), expected, atol=1e-12)


@each_cone
def test_the_projector_is_matched_and_gives_exact_chords(geometry):
    projector, rng = distct.Projector(geometry, BOX), np.random.default_rng(0)
    x = rng.normal(size=(50, 64, 64)) + 0.2
    y = rng.normal(size=(geometry.views, geometry.rows, geometry.columns)) + 0.2
    there, back = np.vdot(projector.forward(x), y), np.vdot(x, projector.adjoint(y))
    assert there == pytest.approx(back, rel=2e-5)
    truth = np.array([BALLS.draw(BOX, z) for z in geometry.slice_heights(BOX)])
    assert distance(projector.forward(truth), BALLS.sinogram(geometry, BOX)) < 0.025


def test_the_upright_kernel_serves_a_helix_and_agrees_with_the_general_one():
    helix, smooth = (
        CONES["helix"],
        np.prod(np.meshgrid(*map(np.hanning, (50, 64, 64)), indexing="ij"), 0),
    )
    operator = distct.Projector(helix, BOX)._operator
    assert isinstance(operator.matrix, ConeMatrix)
    general = GeneralMatrix(helix, BOX, Block(range(50), range(20)), ThreadPool(2))
    image = operator.pack_volume(smooth)
    assert distance(operator.matrix.forward(image), general.forward(image)) < 0.005


# SWIG warns while it loads, and crashes if that is an error.
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.extra
@pytest.mark.parametrize("name", ["laminography", "rolled"])
def test_the_projector_agrees_with_rtk(name):
    from benchmarks.peers import rtk_joseph

    geometry = CONES[name].to_vectors()
    truth = np.array([BALLS.draw(BOX, z) for z in geometry.slice_heights(BOX)])
    theirs = rtk_joseph(geometry, BOX)[0](truth)
    assert distance(distct.Projector(geometry, BOX).forward(truth), theirs) < 0.002


@pytest.mark.parametrize("method", ["fdk", "auto"])
def test_a_cones_vectors_give_its_own_volume(method):
    geometry = cone(20, rows=24, center=42.3, center_row=10.6, row_pitch=1.1, shifts=SHIFTS[:20])
    exact = BALLS.sinogram(geometry, GRID)
    own, other = (
        distct.reconstruct(distct.make_scan(exact, one), method)["mu"]
        for one in (geometry, geometry.to_vectors())
    )
    np.testing.assert_allclose(other["z"], own["z"], atol=1e-9)
    # A change in the last bit of the readings moves auto's volume by up to 2.3e-3.
    assert distance(other, own) < (5e-3 if method == "auto" else 1e-3)


def test_the_default_grid_covers_what_the_views_see():
    square = {"rows": 80, "columns": 80}
    assert cone(tilt_deg=3, roll_deg=5).default_grid() == cone().default_grid()
    assert cone(61, 732, rows=20, lift_per_turn=15).default_grid().slices == 20 + 60
    # At 30 degrees, a slab of height h and width w casts a shadow of h cos 30 + w / 2.
    assert cone(**square, tilt_deg=30).default_grid().slices == round(40 / np.cos(np.pi / 6))


@pytest.mark.parametrize("geometry", [CONES["helix"], CONES["rolled"], CONES["random 0"]])
def test_selections_keep_the_rays_where_they_were(geometry):
    assert trajectory_from_dict(geometry.to_dict()) == geometry
    scan = distct.make_scan(BALLS.sinogram(geometry, BOX), geometry)
    part = scan.isel(view=[4, 1, 2], row=slice(3, None, 2), column=slice(5, 65, 3))
    assert distance(BALLS.sinogram(geometry_of(part), BOX), part["sinogram"]) < 1e-5


@pytest.mark.parametrize("method", ["fbp", "direct", "sirt"])
@pytest.mark.parametrize("beam", [parallel, fan])
def test_shifts_are_undone_in_a_stack(beam, method):
    steady, shifted = beam(120), beam(120, shifts=SHIFTS)
    for k in (0, 77):
        moved = beam(120, center=39.5 + SHIFTS[k])
        expected = LOPSIDED.chords(moved, GRID)[k]
        np.testing.assert_allclose(LOPSIDED.chords(shifted, GRID)[k], expected, atol=1e-5)
    errors = [
        distance(image_of(scan_of(g), method), LOPSIDED.draw(GRID)) for g in (shifted, steady)
    ]
    assert errors[0] < 1.15 * errors[1]


def changed(**changes):
    return trajectory_from_dict(cone(4).to_vectors().to_dict() | changes)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: changed(row_steps=cone(4).vectors().column_steps), "parallel"),
        (lambda: changed(column_steps=np.zeros((4, 3))), "column_steps is zero"),
        (lambda: changed(sources=np.ones((3, 3))), r"shape \(views, 3\)"),
        (lambda: changed(sources=np.full((4, 3), np.nan)), "sources holds NaN"),
        (lambda: changed(sources=cone(4).vectors().detector_centers), "plane of the detector"),
        (lambda: distct.Projector(changed(), distct.Grid(200)), "source"),
        (lambda: distct.Projector(cone(tilt_deg=50), distct.Grid(99, 1, 120)), "source is inside"),
        (lambda: cone(4, heights=[1, 2, 3]), "each of the 4 views, but it has 3"),
        (lambda: fan(4, shifts=[0, 0, 0, np.inf]), "shifts holds NaN or inf"),
        (lambda: cone(2, heights=[1, 2], lift_per_turn=1), "not both"),
        (lambda: cone(angles_deg=[0, 200, 40], lift_per_turn=1), "keep rising"),
        (lambda: cone(tilt_deg=90), "between -90 and 90"),
        (lambda: distct.Grid(8, slices=0), "slices must be from 1"),
        (lambda: distct.reconstruct(scan_of(fan()), "fbp", grid=BOX), "Only a cone"),
    ],
)
def test_an_impossible_geometry_is_refused(make, cause):
    with pytest.raises(distct.DistctError, match=cause):
        make()
