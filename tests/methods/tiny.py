"""A stack and a cone that two workers share, and that SciPy can solve in a second."""

import functools

import numpy as np
import scipy.optimize
import scipy.sparse

import distct
from distct.operators.factory import standalone_operator
from distct.operators.setup import Setup
from tests.scenes import cone, distance, fan

GRID, ROWS, ALPHA, TAU = distct.Grid(6, 1), 24, 0.3, 0.3
SETTINGS = {"alpha": ALPHA, "tau": TAU, "iterations": 250}
_PANEL = {"columns": 10, "pitch": 2.0}
BEAMS = {"stack": fan(7, **_PANEL), "cone": cone(7, rows=ROWS, **_PANEL)}


@functools.cache
def system(beam):
    """The sparse matrix, and the slices that are computed: in a cone, more than are kept."""
    setup = Setup(BEAMS[beam], GRID)
    block = setup.block(range(ROWS), closed=True)
    operator, shape = standalone_operator(setup, block), (len(block.slices), GRID.size, GRID.size)
    voxels = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    columns = np.array([operator.project(voxel).ravel() for voxel in voxels], float)
    return scipy.sparse.csr_array(columns.T), block.slices


def measured(beam):
    """The (view, row, column) sinogram of a random object that ends within the detector."""
    a, slices = system(beam)
    volume = np.random.default_rng(0).uniform(0, 1, (len(slices), GRID.size**2))
    volume[~np.isin(slices, range(4, ROWS - 4))] = 0
    return (a @ volume.ravel()).reshape(BEAMS[beam].views, ROWS, -1)


def minimiser(beam, loss):
    """Of loss(Ax) + ALPHA sum huber(|grad x|), for x >= 0. `loss` gives its gradient too."""
    a, slices = system(beam)

    def objective(x):
        value, gradient = loss((a @ x).reshape(BEAMS[beam].views, ROWS, -1))
        x = x.reshape(-1, GRID.size, GRID.size)
        steps = np.array([np.diff(x, axis=k, append=x.take([-1], k)) for k in (1, 2)])
        length = np.hypot(*steps)
        value += ALPHA * np.where(length < TAU, length**2 / (2 * TAU), length - TAU / 2).sum()
        down, right = ALPHA * steps / np.maximum(length, TAU)
        divergence = np.diff(down, axis=1, prepend=0) + np.diff(right, axis=2, prepend=0)
        return value, a.T @ gradient.ravel() - divergence.ravel()

    start, bounds = np.zeros(a.shape[1]), scipy.optimize.Bounds(0)
    best = scipy.optimize.minimize(objective, start, jac=True, bounds=bounds, tol=1e-10)
    return best.x.reshape(-1, GRID.size, GRID.size)[-slices.start :][:ROWS]


def assert_minimised(method, beam, y, loss, client):
    """It finds that minimiser on threads and on workers, and plain `tv` does not."""
    scan, expected = distct.make_scan(y, BEAMS[beam]), minimiser(beam, loss)

    def error(method, where=None):
        mu = distct.reconstruct(scan, method(**SETTINGS), grid=GRID, client=where)["mu"]
        return distance(mu, expected)

    assert error(method) < 2e-3
    assert error(method, client) < 2e-3
    assert error(distct.methods.TV) > 0.02
