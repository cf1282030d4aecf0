"""What the cluster costs: two workers beside one, a run beside its kernels, and a bare task."""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import FAN, GRID, best_seconds
from distributed import Client, LocalCluster, get_worker
from scale import write_scan

import distct
from distct.methods.problem import Problem, Solution
from distct.operators import packed
from distct.operators.cache import build_afresh
from distct.operators.matrix import MatrixSpec
from distct.operators.setup import Setup

SLABS, METHOD, ROUNDS, TINY_SLABS = 4, distct.methods.SbIR(iterations=30), 3, 10_000


class Timed(distct.methods.SbIR):
    def solve(self, problem: Problem) -> Solution:
        start, solution = time.perf_counter(), super().solve(problem)
        get_worker().log_event("solving", time.perf_counter() - start)
        return solution


def cluster(workers: int) -> LocalCluster:
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **loopback)


def cluster_seconds(scan: Path, workers: int) -> tuple[float, float]:
    """Those of a run, and those that each worker spent in the solver."""
    with cluster(workers) as started, Client(started) as client:
        small = distct.make_scan(
            np.ones((4, 128, 8)), distct.ParallelBeam(angles_deg=range(4), columns=8)
        )
        distct.reconstruct(small, "sbir")  # The workers import and load the kernels.
        output = Path(tempfile.mkdtemp(dir=scan.parent), "volume.zarr")
        method, start = Timed(iterations=METHOD.iterations), time.perf_counter()
        distct.reconstruct(distct.open_scan(scan), method, output=output, client=client)
        seconds = time.perf_counter() - start
        solving = sum(took for _, took in client.get_events("solving")) / workers
    return seconds, solving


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
    image, rng = packed.zeros(GRID.size, GRID.size, 32), np.random.default_rng(0)
    image[:] = rng.random(image.shape)
    stored, traced = (build_afresh(MatrixSpec(Setup(FAN, GRID, stored=s))) for s in (True, False))
    expected = stored.forward(image)
    error = abs(traced.forward(image) - expected).max() / expected.max()
    kept, found = (best_seconds(lambda m=m: m.adjoint(m.forward(image))) for m in (stored, traced))
    print(f"Weights on the fly take {found / kept:.2f}x the time, and differ by {error:.1e}")


def scaling(folder: Path) -> None:
    """One worker and two take turns, since a shared machine's speed drifts."""
    write_scan(scan := folder / "scan.zarr", GRID.size, 180, 32 * SLABS)
    rounds = np.array([[cluster_seconds(scan, n) for n in (1, 2)] for _ in range(ROUNDS)])
    (one, solving_one), (two, solving_two) = rounds.transpose(1, 2, 0)
    for name, ratios in {
        "A run over its time in the solver, on one worker": one / solving_one,
        "The same on two": two / solving_two,
        "Two workers' speed over one's": one / two,
    }.items():
        print(f"{name}: {np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})")


def main() -> None:
    on_the_fly()
    with tempfile.TemporaryDirectory() as folder:
        scaling(Path(folder))
        cost_of_a_task(Path(folder))


if __name__ == "__main__":
    main()
