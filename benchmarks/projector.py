"""Forward plus adjoint against ASTRA's CPU projector, NumPy in and out, on one core."""

import astra
import numpy as np
from common import FAN, GRID, astra_projector, best_seconds, use_one_core

import distct
from distct.operators.matrix import MatrixRecipe
from distct.operators.tables import Setup, build_afresh, table_bytes


def main() -> None:
    use_one_core()
    volume = np.random.default_rng(0).random((32, GRID.size, GRID.size), np.float32)
    ours, theirs = distct.Projector(FAN, GRID), astra.OpTomo(astra_projector())
    expected = theirs.FP(volume[0])
    difference = np.linalg.norm(ours.forward(volume[0]) - expected) / np.linalg.norm(expected)
    print(f"Projections differ from ASTRA's by {difference:.4%}")

    peer = best_seconds(lambda: theirs.BP(theirs.FP(volume[0])))
    slab = best_seconds(lambda: ours.adjoint(ours.forward(volume))) / len(volume)
    alone = best_seconds(lambda: ours.adjoint(ours.forward(volume[0])))
    print(f"ASTRA             {peer * 1e3:7.1f} ms a slice")
    print(f"distct, 32 slices {slab * 1e3:7.1f} ms a slice {peer / slab:6.1f}x ASTRA")
    print(f"distct, 1 slice   {alone * 1e3:7.1f} ms a slice {peer / alone:6.1f}x ASTRA")

    recipe = MatrixRecipe(Setup(FAN, GRID))
    seconds, matrix = best_seconds(lambda: build_afresh(recipe), repeats=2), build_afresh(recipe)
    entries = np.count_nonzero(matrix.table.weight)
    print(
        f"Matrix: {entries / 1e6:.1f} M entries, built in {seconds:.2f} s, "
        f"{table_bytes(matrix) / entries:.2f} bytes an entry"
    )


if __name__ == "__main__":
    main()
