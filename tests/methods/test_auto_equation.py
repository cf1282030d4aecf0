"""`auto` against plain NumPy written from its equation in docs/methods.md."""

import functools

import numpy as np
import pytest
import scipy.optimize

import distct
from tests.scenes import LOPSIDED, distance, image_of, parallel

SIZE, COLUMNS, PITCH, ALPHA = 16, 21, 1.1, 0.6
GRID = distct.Grid(SIZE, 1)
PIXELS = np.arange(SIZE**2).reshape(SIZE, SIZE)
_PADDED = np.pad(PIXELS, 1, mode="edge")
EAST, SOUTH, WEST, NORTH = NEIGHBOURS = np.array(
    [np.roll(_PADDED, -step, axis)[1:-1, 1:-1].ravel() for step in (1, -1) for axis in (1, 0)]
)


@functools.cache
def solved(views):
    """The matrix, the data, and what `auto` makes of them."""
    geometry = parallel(views, columns=COLUMNS, pitch=PITCH)
    a = distct.Projector(geometry, GRID).to_scipy().astype(float)
    y = (a @ (50 * LOPSIDED.draw(GRID).ravel())).reshape(views, COLUMNS)
    y += np.random.default_rng(0).normal(0, 0.2, y.shape)
    method = distct.methods.Auto(alpha=ALPHA, iterations=5000, tolerance=0)
    return a, y, image_of(distct.make_scan(y, geometry), method, GRID).ravel().astype(float)


def gap(views, alpha=1.0, coupling=1.0, reweighting=1.0):
    """How far `auto`'s image is from the minimiser under that image's own edge weights.

    The arguments scale the equation's terms.
    """
    a, y, found = solved(views)
    sparsity = np.sqrt(SIZE / views) / 4
    c = coupling * np.interp(sparsity, [0.35, 0.6], [0.25, 1])
    s = reweighting * np.clip(sparsity, 0.45, 1.2)

    # The second difference along the detector has the response 4 sin^2(pi f).
    difference = np.diff(np.eye(COLUMNS), axis=0)
    ray_weights = np.linalg.inv(np.eye(COLUMNS) + c * difference.T @ difference)
    reading = np.square(y).sum() / abs(y).sum()
    typical_mu = reading / (abs(y).sum() / reading / views * PITCH)
    steepness = np.hypot(found[EAST] - found[WEST], found[SOUTH] - found[NORTH]) / 2
    weights = alpha * ALPHA / (1 + s * steepness / typical_mu)

    def objective(x):
        misfit, steps = (a @ x).reshape(y.shape) - y, x[NEIGHBOURS] - x
        weighted = misfit @ ray_weights
        length = np.sqrt(np.square(steps).sum(axis=0) / 2 + 1e-9)
        pulls = weights * steps / (2 * length)
        slope = np.bincount(NEIGHBOURS.ravel(), pulls.ravel()) - pulls.sum(axis=0)
        return np.vdot(misfit, weighted) / 2 + weights @ length, a.T @ weighted.ravel() + slope

    best = scipy.optimize.minimize(
        objective, np.zeros(SIZE**2), jac=True, bounds=[(0, None)] * SIZE**2, tol=1e-12
    )
    return distance(found, best.x)


@pytest.mark.parametrize("views", [2, 4, 12])  # c is at its most, on its way, and at its least.
def test_auto_minimises_its_objective(views):
    assert gap(views) < 3e-4


@pytest.mark.parametrize("term", ["alpha", "coupling", "reweighting"])
@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_auto_minimises_no_objective_nearby(term, factor):
    assert gap(4, **{term: factor}) > 1e-3
