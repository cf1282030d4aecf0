"""distct beside its peers, each in a process of its own. Name comparisons to run only those."""

import argparse
import multiprocessing
import os
import resource
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.ndimage
from common import best_seconds, use_one_core
from comparisons import COMPARISONS, Comparison


@dataclass(frozen=True)
class Result:
    seconds: float  # for each slice
    peak_bytes: int
    image: np.ndarray


def run_entry(comparison: str, index: int) -> Result:
    entry, images = COMPARISONS[comparison].entries[index], []
    work = entry.prepare(entry.slices)
    seconds = best_seconds(lambda: images.append(work()[entry.slices // 2].copy()), entry.repeats)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Result(seconds / entry.slices, peak, images[0])


def multiply_adds_a_second() -> float:
    """The core's peak, as near as BLAS comes to it."""
    square = np.ones((2048, 2048), np.float32)
    return len(square) ** 3 / best_seconds(lambda: square @ square, 9)


def apart(function, *arguments, one_core: bool = True, environment=()):  # noqa: ANN001, ANN002, ANN201
    cores = os.sched_getaffinity(0)
    if one_core:
        use_one_core()  # A child inherits it, and its libraries size their pools by it.
    spawning = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, spawning) as pool:
        value = pool.submit(function, *arguments).result()
    os.sched_setaffinity(0, cores)
    return value


def difference(image: np.ndarray, peer: np.ndarray) -> float:
    """Within the circle that every tool fills, and blurred, since they sharpen differently."""
    offsets = np.linspace(-1, 1, len(image))
    inside = np.hypot(offsets, offsets[:, None]) < 0.97
    ours, theirs = (scipy.ndimage.gaussian_filter(one, 2)[inside] for one in (image, peer))
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def report(name: str, comparison: Comparison, peak: float) -> None:
    cores = 1 if comparison.one_core else len(os.sched_getaffinity(0))
    print(f"| **{comparison.title}; {cores} core{'s' * (cores > 1)}** | | | | | |")
    peer = None
    for index, entry in enumerate(comparison.entries):
        result = apart(
            run_entry, name, index, one_core=comparison.one_core, environment=entry.environment
        )
        peer = peer or result
        differs, share = (
            difference(result.image, peer.image),
            comparison.multiply_adds / result.seconds / peak,
        )
        cells = [
            entry.name,
            f"{1e3 * result.seconds:,.1f}",
            f"{peer.seconds / result.seconds:.1f}",
            f"{result.peak_bytes / 1e9:.2f}",
            f"{100 * differs:.2f} %" * bool(index),
            f"{100 * share:.0f} %" * (share > 0 and entry.name.startswith("distct")),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        if not differs <= comparison.agreement:
            raise SystemExit(f"{entry.name} does not agree with {comparison.entries[0].name}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparisons", nargs="*", choices=[*COMPARISONS, []])
    names, peak = parser.parse_args().comparisons or COMPARISONS, apart(multiply_adds_a_second)
    print(f"One core's peak is {peak / 1e9:.0f} G multiply-adds a second.\n")
    print("| | ms a slice | Speed ratio | Peak GB | Differs by | Of the peak |\n|---|" + "--:|" * 5)
    for name in names:
        report(name, COMPARISONS[name], peak)


if __name__ == "__main__":
    main()
