"""A sweep of `sart` and of `art` against ASTRA's, and ray pairs against a one-slice loop.

Times are per slice of a 32-slice slab, through `reconstruct`, on one core.
"""

import astra
import numba
import numpy as np
from common import FAN, GRID, astra_projector, best_seconds, use_one_core

import distct
from distct.operators.cache import build_afresh
from distct.operators.setup import Setup
from distct.runtime.runner import ThreadRunner
from distct.simulate.phantoms import SHEPP_LOGAN

SLICES = 32


def seconds_per_slice(sinogram: np.ndarray, setup: Setup, name: str, iterations: int) -> float:
    scan = distct.make_scan(np.repeat(sinogram[:, None], SLICES, axis=1), setup.geometry)
    method, runner = distct.methods.get(name, iterations=iterations), ThreadRunner(1)
    return (
        best_seconds(lambda: distct.reconstruct(scan, method, grid=setup.grid, client=runner), 2)
        / SLICES
    )


def astra_seconds(sinogram: np.ndarray, algorithm: str, updates: int) -> float:
    operator = astra.OpTomo(astra_projector())
    return best_seconds(lambda: operator.reconstruct(algorithm, sinogram, updates), 1)


@numba.njit(fastmath=True)
def plain_ray_pairs(starts, pixels, weights, pairs, y, x, iterations):  # noqa: ANN001, ANN201
    done = position = 0
    sums = np.empty((2, 2), np.float32)
    while done < iterations:
        rays = pairs[position % len(pairs)]
        position += 1
        if y[rays[0]] <= 0 or y[rays[1]] <= 0:
            continue
        for side in range(2):
            plain = squared = np.float32(0)
            for k in range(starts[rays[side]], starts[rays[side] + 1]):
                term = weights[k] * x[pixels[k]]
                plain, squared = plain + term, squared + weights[k] * term
            sums[side] = plain, squared
        moved = (y[rays[0]] * sums[1, 0] - y[rays[1]] * sums[0, 0]) / (y[rays[0]] + y[rays[1]])
        for side in range(2):
            gain = np.float32((1 - 2 * side) * moved / sums[side, 1])
            for k in range(starts[rays[side]], starts[rays[side] + 1]):
                x[pixels[k]] *= max(np.float32(1) + gain * weights[k], np.float32(1e-3))
        done += 1


def report(name: str, ours: float, theirs: float, peer: str) -> None:
    print(f"{name:9} {ours * 1e3:7.1f} ms; {peer} {theirs * 1e3:7.1f} ms: {theirs / ours:6.1f}x")


def main() -> None:
    use_one_core()
    setup, sinogram = Setup(FAN, GRID), SHEPP_LOGAN.chords(FAN, GRID)
    for name, updates in (("sart", FAN.views), ("art", FAN.views * FAN.columns)):
        theirs = astra_seconds(sinogram, name.upper(), 5 * updates) / 5
        report(
            name,
            seconds_per_slice(sinogram, setup, name, 5) / 5,
            theirs,
            f"ASTRA's {name.upper():4}",
        )

    distances = {"source_to_axis": 800, "source_to_detector": 1500}
    fan = distct.FanBeam(angles_deg=np.arange(270) / 0.75, columns=359, pitch=1.875, **distances)
    setup = Setup(fan, distct.Grid(250, 1))
    truth = SHEPP_LOGAN.draw(setup.grid)
    sinogram = distct.Projector(fan, setup.grid).forward(truth)
    matrix, table = map(build_afresh, distct.methods.RayPair().cache_specs(setup))
    arguments = matrix.first_entry, matrix.pixel, matrix.weight, table, sinogram.ravel()
    plain = best_seconds(lambda: plain_ray_pairs(*arguments, truth.ravel() + 0.01, 125_000), 2)
    report(
        "ray-pair", seconds_per_slice(sinogram, setup, "ray-pair", 125_000), plain, "a plain loop"
    )


if __name__ == "__main__":
    main()
