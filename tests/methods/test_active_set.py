"""A cone goes from coarse to fine, and then works only on what has not settled."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import distct
from distct.geometry import Block
from distct.methods.solvers import active_set, coarse_start
from distct.operators import packed, pillars
from distct.operators.cache import build_afresh
from distct.operators.factory import make_operator
from distct.operators.setup import Setup
from distct.runtime.runner import ThreadRunner
from distct.simulate.shapes import Ellipsoid, ball
from tests.castings import CUBE, HALF, SIZE, Casting, circle, porous
from tests.runtime.test_sharing import Listening, cramped, fail_at_checkpoint
from tests.scenes import cone, distance

TRAJECTORIES = {
    "circle": circle(24),
    "helix": circle(40, angles_deg=np.arange(40) * 17.0, rows=56, lift_per_turn=36),
    "tilted and rolled": circle(24, tilt_deg=5, roll_deg=4),
}


@pytest.fixture
def from_coarse(monkeypatch):
    """These small cones are treated as large ones are."""
    ladder = coarse_start.ACROSS_SLICES._replace(smallest=(SIZE // 2, SIZE // 2))
    return lambda: monkeypatch.setattr(coarse_start, "ACROSS_SLICES", ladder)


@pytest.mark.parametrize("size", [7, 16, 37])
def test_pillars_hold_each_active_vector_once(size):
    active = np.random.default_rng(size).random((9, size, size)) < 0.3
    for wanted in (active, pillars.bridged(active)):
        held = np.zeros(active.shape, int)
        for x, y, first, stop in pillars.pillars_of(wanted):
            held[first:stop, y, x] += 1
        np.testing.assert_array_equal(held, wanted)
    assert (pillars.bridged(active) >= active).all()


@pytest.mark.parametrize("changes", [{}, {"lift_per_turn": 9}, {"tilt_deg": 6}])
def test_a_restricted_matrix_is_the_whole_ones_columns(changes):
    setup = Setup(cone(20, 720, rows=100, row_pitch=0.5, **changes), distct.Grid(41, 0.7))
    whole = make_operator(setup, Block(range(-7, 135), range(100)), build_afresh)
    rng, image = np.random.default_rng(0), whole.blank_image()
    image[...] = rng.random(image.shape)
    some = rng.random(image.shape[:-1]) < 0.2
    some[:, 30:] = False
    some[4:, :, :32] = False
    part = whole.restricted_to(some)
    assert (part.active >= some).all()
    assert part.active.mean() < 0.7
    kept = part.active[..., None]
    projected = part.matrix.forward(image)
    assert distance(projected, whole.matrix.forward(packed.copy(image * kept))) < 1e-5
    expected = np.where(kept, whole.matrix.adjoint(projected), image)
    np.testing.assert_allclose(part.matrix.adjoint(projected, out=image), expected, 1e-4, 1e-3)


@pytest.mark.parametrize(
    "name", ["circle", *(pytest.param(n, marks=pytest.mark.extra) for n in list(TRAJECTORIES)[1:])]
)
def test_fewer_steps_on_fewer_voxels_show_the_same_pores(name, from_coarse):
    part = porous()
    scan = part.scan(TRAJECTORIES[name], 1e5)
    plain = distct.reconstruct(scan, grid=CUBE)
    from_coarse()
    quick = distct.reconstruct(scan, grid=CUBE)
    assert quick["iterations_run"].max() < 0.7 * plain["iterations_run"].max()
    assert part.shown(quick) >= part.shown(plain) - 1
    assert part.false_calls(quick) == 0
    assert part.psnr(quick) > part.psnr(plain) - 0.7


def test_the_data_wake_what_the_coarse_start_lacks(from_coarse, monkeypatch):
    """A pore and a wire in the air are taken out of the start, and only edges begin active."""
    part = Casting(
        (ball(-1, 2.5 / HALF, -0.4, -0.2, 0), Ellipsoid(1, 0.03, 0.03, 0.55, -0.65, c=0.3))
    )
    enlarge, woken = coarse_start._Enlarged.__call__, active_set.ActiveSet.choose

    def without_them(start, image, *duals):
        enlarge(start, image, *duals)
        image[:, 60:72, 56:68] = 0
        hole = image[2:5, 42:54, 18:30]
        hole[...] = np.where(hole.max(axis=(1, 2), keepdims=True) > 0, hole[:, :1, -1:], 0)

    def choose(voxels, image):
        woken(voxels, image)
        assert not voxels.active[:, 66, 62].any()

    from_coarse()
    monkeypatch.setattr(coarse_start._Enlarged, "__call__", without_them)
    monkeypatch.setattr(active_set.ActiveSet, "choose", choose)
    monkeypatch.setattr(active_set, "_DEPTH", 0)
    mu = part.levelled(distct.reconstruct(part.scan(circle(24), 1e5), grid=CUBE))
    assert mu[38:42, 65:67, 61:63].mean() > 0.6 * part.truth[38:42, 65:67, 61:63].mean()
    assert mu[39:41, 47:49, 23:25].max() < 0.3


@pytest.mark.extra
def test_it_spills_and_resumes_in_other_subdomains(from_coarse, tmp_path):
    from_coarse()
    scan, method = porous().scan(circle(24), 1e5), distct.methods.Auto(alpha=0.05)
    expected = distct.reconstruct(scan, method, grid=CUBE, client=ThreadRunner(1))
    go = functools.partial(distct.reconstruct, scan, method, grid=CUBE, output=tmp_path / "v.zarr")
    # By then the first review has woken some voxels.
    fail_at_checkpoint(11, lambda: go(client=cramped(method, scan, CUBE)))
    found = go(client=(runner := Listening()))
    assert runner.heard[0] == 11
    assert distance(found["mu"], expected["mu"]) < 0.005


def test_a_coarser_grid_keeps_the_slices():
    helix = replace(TRAJECTORIES["helix"], columns=81)
    grid = distct.Grid(81, 0.9, slices=50)
    twice = grid.coarser().coarser()
    assert (twice.size, twice.width) == (21, pytest.approx(grid.width))
    assert helix.slice_axis(twice) == helix.slice_axis(grid)


@pytest.mark.parametrize("across_slices", [None, False])
def test_the_air_that_is_left_out_stays_empty_in_any_unit(across_slices):
    """In millimetres the steps are large, and would blow up anything that a projection left."""
    lines, method = porous().scan(circle(24), 1e5)["sinogram"].values, distct.methods.Auto
    small = circle(24, pitch=0.002, source_to_axis=0.24, source_to_detector=0.48)
    volumes = [
        distct.reconstruct(distct.make_scan(lines, beam), method(across_slices=across_slices))["mu"]
        for beam in (circle(24), small)
    ]
    assert distance(volumes[1].values / 1000, volumes[0].values) < 0.01
