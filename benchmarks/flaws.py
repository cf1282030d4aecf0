"""The pores of the tests' casting, by `auto` and by mbirjax, from the files on and on one core.

Run it from the repository's root, with that folder on PYTHONPATH.
"""

import statistics
import tempfile
import time
from pathlib import Path

from common import use_one_core
from peers import mbirjax_volume

import distct
from tests.castings import circle, porous

ROUNDS = 3  # after a first one, in which both tools compile
TOOLS = {
    "mbirjax": mbirjax_volume,
    "fdk": lambda scan: distct.reconstruct(scan, "fdk")["mu"].values,
    "auto": lambda scan: distct.reconstruct(scan)["mu"].values,
}


def main() -> None:
    use_one_core()
    part, seconds, volumes = porous(), {name: [] for name in TOOLS}, {}
    with tempfile.TemporaryDirectory() as folder:
        path = part.write(Path(folder), circle(24), 1e5)
        for _ in range(1 + ROUNDS):
            for name, reconstruct in TOOLS.items():
                start = time.perf_counter()
                volumes[name] = {"mu": reconstruct(distct.open_scan(path))}
                seconds[name].append(time.perf_counter() - start)
    for name, volume in volumes.items():
        ratios = [peer / own for peer, own in zip(seconds["mbirjax"], seconds[name], strict=True)]
        print(
            f"| {name} | {statistics.median(seconds[name][1:]):.1f} "
            f"| {statistics.median(ratios[1:]):.1f} | {part.shown(volume)} of {len(part.flaws)} "
            f"| {part.false_calls(volume)} | {part.psnr(volume):.1f} |"
        )


if __name__ == "__main__":
    main()
