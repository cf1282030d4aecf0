"""What the fan's matrix costs to build and keep, and a cone's projector beside it, on one core."""

import numpy as np
from common import FAN, GRID, best_seconds, use_one_core

import distct
from distct.operators.cache import build_afresh, entry_bytes
from distct.operators.matrix import MatrixSpec
from distct.operators.setup import Setup

CONE = distct.ConeBeam(
    angles_deg=FAN.angles_deg,
    columns=FAN.columns,
    rows=128,
    pitch=FAN.pitch,
    source_to_axis=FAN.source_to_axis,
    source_to_detector=FAN.source_to_detector,
)


def seconds_per_slice(projector: distct.Projector, slices: int) -> float:
    volume = np.random.default_rng(0).random((slices, GRID.size, GRID.size), np.float32)
    return best_seconds(lambda: projector.adjoint(projector.forward(volume)), 4) / slices


def main() -> None:
    use_one_core()
    spec = MatrixSpec(Setup(FAN, GRID))
    seconds, matrix = best_seconds(lambda: build_afresh(spec), repeats=2), build_afresh(spec)
    entries = np.count_nonzero(matrix.table.weight)
    print(
        f"Matrix: {entries / 1e6:.1f} M entries, built in {seconds:.2f} s, "
        f"{entry_bytes(matrix) / entries:.2f} bytes an entry"
    )
    cone = distct.Projector(CONE, GRID)
    slices = len(cone.adjoint(np.zeros((CONE.views, CONE.rows, CONE.columns), np.float32)))
    fan, cone = seconds_per_slice(distct.Projector(FAN, GRID), 32), seconds_per_slice(cone, slices)
    print(f"Forward plus adjoint: fan {fan * 1e3:.1f} ms a slice")
    print(f"Cone of {slices} slices: {cone * 1e3:.1f} ms a slice, {cone / fan:.1f}x the fan")


if __name__ == "__main__":
    main()
