"""Import a 0.4 GB and a 4 GB series of TIFFs, with the worker limited to 1.5 GB.

It needs 16 GB of space in the temporary folder.
"""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import Run, run_distct

import distct
from distct.simulate.phantoms import WELD

VIEWS, COLUMNS = 1000, 1024
DESCRIPTION = """data = "*.tif"
[geometry]
beam = "parallel"
angles_deg = { start = 0, stop = 180 }
"""


def imported(rows: int) -> Run:
    geometry = distct.ParallelBeam(angles_deg=np.arange(VIEWS) * 180 / VIEWS, columns=COLUMNS)
    lines = WELD.chords(geometry, distct.Grid(900)) / 400
    noise = np.random.default_rng(0).integers(0, 200, (rows + VIEWS, COLUMNS), np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        for view, counts in enumerate((30000 * np.exp(-lines)).astype(np.uint16)):
            tifffile.imwrite(f"{folder}/{view}.tif", counts + noise[view : view + rows])
        Path(folder, "scan.toml").write_text(DESCRIPTION)
        run = run_distct("import", folder, f"{folder}/scan.zarr", "--memory-limit", "1.5GB")
    size = 2 * VIEWS * rows * COLUMNS
    print(f"{size / 1e9:.2f} GB in {run.seconds:.0f} s, worker peak {run.peak_bytes / 1e9:.2f} GB")
    return run


if __name__ == "__main__":
    small, large = imported(200), imported(2000)
    print(
        f"Ten times the data: {large.seconds / small.seconds:.1f}x the time, "
        f"{large.peak_bytes / small.peak_bytes:.2f}x the memory"
    )
