"""Each method against plain NumPy written from its equation."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg

import distct
from distct.geometry.coverage import ordered_subsets, spread_order
from distct.methods import get
from distct.methods.papers.shearlets import Shearlets
from distct.methods.problem import Stop
from distct.operators import packed
from distct.operators.cache import build_afresh
from distct.operators.ray_matrix import RayMatrixSpec, RayPairsSpec
from distct.operators.setup import Setup
from distct.penalties import HuberTV
from tests import scenes
from tests.scenes import LOPSIDED, distance, image_of

# Every ray crosses the grid well, so no floor for grazing rays applies.
GRID, GEOMETRY = distct.Grid(12, 1), scenes.parallel(10, columns=11, pitch=1.1, center=5.1)
A = distct.Projector(GEOMETRY, GRID).to_scipy().toarray().astype(float)
Y = A @ (1 + 50 * LOPSIDED.draw(GRID).ravel()) + np.random.default_rng(0).normal(0, 0.2, len(A))
RAYS = np.arange(len(A)).reshape(10, 11)


def ours(name, **parameters):
    scan = distct.make_scan(Y.reshape(10, 11), GEOMETRY)
    return image_of(scan, get(name, **parameters), GRID).ravel()


def inverse(sums):
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)


def test_sirt():
    x = np.zeros(144)
    for _ in range(5):
        x = (x + 1.5 * inverse(A.sum(0)) * (A.T @ ((Y - A @ x) / A.sum(1)))).clip(min=0)
    assert distance(ours("sirt", iterations=5, relaxation=1.5), x) < 1e-5


def test_sart():
    x = np.zeros(144)
    for rays in np.tile(RAYS[spread_order(GEOMETRY.angles_deg)], (2, 1)):
        a = A[rays]
        x += 0.7 * inverse(a.sum(0)) * (a.T @ ((Y[rays] - a @ x) / a.sum(1)))
    assert distance(ours("sart", iterations=2, relaxation=0.7, nonnegative=False), x) < 1e-5


def test_ordered_subsets():
    x = A.T @ (Y / A.sum(1)) / A.sum(0)
    for views in 2 * ordered_subsets(GEOMETRY.angles_deg, 3):
        rays = RAYS[views].ravel()
        x *= A[rays].T @ (Y[rays] / (A[rays] @ x)) / A[rays].sum(0)
    assert distance(ours("sbir", iterations=2, subsets=3), x) < 1e-5


def test_cgls_is_lsqr():
    expected = scipy.sparse.linalg.lsqr(A, Y, iter_lim=4, atol=0, btol=0)[0]
    assert distance(ours("cgls", iterations=4), expected) < 1e-3


@pytest.mark.parametrize(("adaptive", "cap"), [(False, None), (True, None), (True, 0.02)])
def test_art(adaptive, cap):
    x = np.full(144, Y.sum() / A.sum() * adaptive)
    for ray in np.tile(RAYS[spread_order(GEOMETRY.angles_deg)].ravel(), 2):
        a, share = A[ray], A[ray] * x if adaptive else A[ray]
        change = 0.5 * (Y[ray] - a @ x) * share / (a @ share)
        x = (x + (change.clip(-cap * x, cap * x) if cap else change)).clip(min=0)
    assert distance(ours("art", iterations=2, adaptive=adaptive, max_change=cap), x) < 1e-5


@pytest.mark.parametrize("weighted", [False, True])
def test_ray_pair(weighted):
    x = ours("ray-pair", iterations=0, weighted=weighted).astype(float)
    table = build_afresh(get("ray-pair").cache_specs(Setup(GEOMETRY, GRID))[1])
    for i, j in np.resize(table, (1000, 2)):
        l1, l2, q = A[i] @ x, A[j] @ x, Y[i] / Y[j]
        t = (q * l2 - l1) / (1 + q)
        for a, moved in ((A[i], t), (A[j], -t)):
            x *= 1 + moved * (a / (a**2 @ x) if weighted else (a > 0) / (a @ x))
    assert distance(ours("ray-pair", iterations=1000, weighted=weighted), x) < 1e-4


def test_ray_scale():
    x = ours("fbp").clip(min=0).astype(float)
    for ray in np.resize(np.random.default_rng(3).permutation(len(A)), 150):
        x[A[ray] > 0] *= Y[ray] / (A[ray] @ x)
    assert distance(ours("ray-scale", iterations=150, seed=3), x) < 1e-5


def test_no_pair_in_a_table_shares_a_pixel():
    setup = Setup(scenes.fan(30), scenes.GRID)
    pairs = build_afresh(RayPairsSpec(setup, length=5000, seed=1))
    matrix = distct.Projector(setup.geometry, setup.grid).to_scipy()
    assert pairs.shape == (5000, 2)
    assert matrix[pairs[:, 0]].multiply(matrix[pairs[:, 1]]).nnz == 0
    assert matrix[pairs.ravel()].sum(axis=1).min() > 0
    assert len(build_afresh(RayMatrixSpec(setup)).weight) == matrix.nnz


def tv_and_gradient(x, tau, isotropic=True):
    dx, dy = np.diff(x, axis=1, append=x[:, -1:]), np.diff(x, axis=0, append=x[-1:])
    lengths = np.array([np.hypot(dx, dy)] * 2 if isotropic else [abs(dx), abs(dy)])
    value = np.where(lengths < tau, lengths**2 / (2 * tau), lengths - tau / 2).sum()
    px, py = [dx, dy] / np.maximum(lengths, tau)
    return value / (1 + isotropic), -np.diff(px, axis=1, prepend=0) - np.diff(py, axis=0, prepend=0)


@pytest.mark.parametrize("isotropic", [True, False])
def test_total_variation(isotropic):
    images = np.random.default_rng(0).random((3, 9, 9), np.float32)
    values, gradients = HuberTV(0.3, isotropic).value_and_gradient(packed.pack(images))
    value, gradient = tv_and_gradient(images[2], 0.3, isotropic)
    assert values[2] == pytest.approx(value, 1e-5)
    np.testing.assert_allclose(gradients[..., 2], gradient, atol=1e-5)


def test_the_descent_of_art_tv():
    x = ours("art", iterations=1).reshape(12, 12).astype(float)
    for k in range(5):
        d = tv_and_gradient(x, 1e-4 * x.max())[1]
        x -= 0.005 * 0.997**k * x.max() / abs(d).max() * d
    assert distance(ours("art-tv", iterations=1), x.ravel()) < 1e-4


@pytest.mark.parametrize("upper", [None, 2.2])
@pytest.mark.parametrize("solver", ["pdhg", "gpbb", "upn", "upn0"])
def test_the_tv_solvers_reach_the_minimum(solver, upper):
    def objective(x):
        penalty, gradient = tv_and_gradient(x.reshape(12, 12), 0.01)
        misfit = A @ x - Y
        return misfit @ misfit / 2 + 0.5 * penalty, A.T @ misfit + 0.5 * gradient.ravel()

    options = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 20000}
    bounds = [(0, upper)] * 144
    best = scipy.optimize.minimize(
        objective, np.ones(144), jac=True, bounds=bounds, options=options
    )
    found = ours("tv", alpha=0.5, tau=0.01, solver=solver, upper=upper, iterations=3000)
    assert objective(found.astype(float))[0] == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("size", [64, 45])
def test_the_shearlet_frame_is_parseval(size):
    frame, image = (
        Shearlets(size),
        np.random.default_rng(0).standard_normal((size, size), np.float32),
    )
    bands = list(frame.analyse(image))
    assert len(bands) == 1 + 3 * 4
    assert distance(frame.synthesise(bands), image) < 1e-5
    assert np.square(bands).sum() == pytest.approx(np.square(image).sum(), 1e-5)
    np.testing.assert_allclose(np.std(bands[-4:], axis=(1, 2)), frame.noise_gains[-4:], rtol=0.1)


def test_a_shearlet_band_answers_to_one_direction():
    stripes = np.tile(np.cos(np.arange(64) * np.pi * 3 / 4, dtype=np.float32), (64, 1))
    energy = np.square(list(Shearlets(64).analyse(stripes))).sum(axis=(1, 2))
    assert energy.max() > 0.999 * energy.sum()


@pytest.mark.parametrize("noise", [0.02, "auto"])
@pytest.mark.parametrize("name", ["sirt", "sart"])
def test_the_discrepancy_stop_ends_at_the_noise(name, noise):
    geometry = scenes.fan(40)
    exact = LOPSIDED.chords(geometry, scenes.GRID)
    noisy = exact + np.random.default_rng(0).normal(0, 0.02, exact.shape)
    method = get(name, noise=noise, iterations=500)
    volume = distct.reconstruct(distct.make_scan(noisy, geometry), method)
    assert volume["stop_reason"] == Stop.NOISE_LEVEL
    assert float(volume["residual"].min()) == pytest.approx(distance(exact, noisy), rel=0.25)
