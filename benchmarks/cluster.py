"""What the cluster costs: two workers beside one, one beside the bare kernels, and a bare task."""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import FAN, GRID, best_seconds
from distributed import Client, LocalCluster
from scale import write_scan

import distct
from distct.methods.base import Problem
from distct.operators import slab
from distct.operators.matrix import MatrixRecipe
from distct.operators.tables import Setup, build_afresh
from distct.store.scan import acquisition_of

SLABS, METHOD, TINY_SLABS = 8, distct.methods.SbIR(iterations=70), 10_000


def cluster(workers: int) -> LocalCluster:
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **loopback)


def bare_seconds(scan: Path) -> float:
    opened = distct.open_scan(scan)
    setup = Setup(acquisition_of(opened).geometry, GRID)
    matrix = build_afresh(MatrixRecipe(setup))
    problem = Problem(
        setup, slab.pack(opened["sinogram"][:, :32].values.swapaxes(0, 1)), lambda _: matrix
    )
    return SLABS * best_seconds(lambda: METHOD.solve(problem), 2)


def cluster_seconds(scan: Path, workers: int) -> float:
    with cluster(workers) as started, Client(started) as client:
        small = distct.make_scan(
            np.ones((4, 128, 8)), distct.ParallelBeam(angles_deg=range(4), columns=8)
        )
        distct.reconstruct(small, "sbir")  # The workers import and load the kernels.
        start = time.perf_counter()
        output = scan.with_name(f"{workers}.zarr")
        distct.reconstruct(distct.open_scan(scan), METHOD, output=output, client=client)
        return time.perf_counter() - start


def cost_of_a_task(folder: Path) -> None:
    write_scan(folder / "tiny.zarr", 8, 4, 32 * TINY_SLABS)
    with cluster(1) as started, Client(started) as client:
        # The scheduler of a LocalCluster is a thread of this process.
        own, scheduler = time.thread_time(), client.run_on_scheduler(lambda: time.thread_time())
        distct.reconstruct(distct.open_scan(folder / "tiny.zarr"), "fbp", output=folder / "t.zarr")
        scheduler = client.run_on_scheduler(lambda: time.thread_time()) - scheduler
        own = time.thread_time() - own
    each = 1e3 / TINY_SLABS
    print(
        f"A task takes {scheduler * each:.2f} ms of the scheduler, {own * each:.2f} of the client"
    )


def on_the_fly() -> None:
    image, rng = slab.zeros(GRID.size, GRID.size, 32), np.random.default_rng(0)
    image[:] = rng.random(image.shape)
    stored, traced = (build_afresh(MatrixRecipe(Setup(FAN, GRID, stored=s))) for s in (True, False))
    expected = stored.forward(image)
    error = abs(traced.forward(image) - expected).max() / expected.max()
    kept, found = (best_seconds(lambda m=m: m.adjoint(m.forward(image))) for m in (stored, traced))
    print(f"Weights on the fly take {found / kept:.2f}x the time, and differ by {error:.1e}")


def main() -> None:
    on_the_fly()
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan := Path(folder, "scan.zarr"), GRID.size, 180, 32 * SLABS)
        bare, one, two = bare_seconds(scan), cluster_seconds(scan, 1), cluster_seconds(scan, 2)
        print(f"Bare kernels {bare:.1f} s; one worker {one:.1f} s, {one / bare - 1:+.1%}")
        print(f"Two workers {two:.1f} s: {one / two:.2f}x one")
        cost_of_a_task(Path(folder))


if __name__ == "__main__":
    main()
