"""format_1_makers/ holds runs that release e1040b3 stopped after one slab. Never write them again.

That release had both makers' tables turn the wrong way. Its data showed that for the phoenix scan,
but not for the Nikon scan. finished.npy is the volume that it made of each.
"""

import contextlib
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import distct
from distct.io.store.access import open_store
from tests.scenes import NO_COARSE_VOLUME, distance

DATED = 1e9, 1e9  # A store knows its input by the files' times.


@pytest.mark.parametrize("by_command", [False, True])
@pytest.mark.parametrize("maker", ["nikon", "phoenix"])
def test_an_unfinished_volume_goes_on_with_its_geometry(maker, by_command, tmp_path, cli, request):
    folder = shutil.copytree(Path(__file__).with_name("format_1_makers") / maker, tmp_path / maker)
    scan, output = folder / "scan", folder / "unfinished.zarr"
    for path in (*scan.iterdir(), first_slab := output / "mu/c/0/0/0"):
        os.utime(path, DATED)

    if by_command:
        flags = ["--method", "fdk", "--scheduler", request.getfixturevalue("scheduler")]
        for step in NO_COARSE_VOLUME:
            flags += ["--preprocess", f"{step}=false"]
        ran = cli("reconstruct", scan, output, *flags)
        assert (ran.status, "probably a mirror" in ran.err) == (0, maker == "nikon"), ran.err
    else:
        warnings.filterwarnings("ignore", "DetectorOffsetY")
        opened, told = distct.open_scan(scan, preprocess=NO_COARSE_VOLUME), "probably a mirror"
        with pytest.warns(match=told) if maker == "nikon" else contextlib.nullcontext():
            distct.reconstruct(opened, "fdk", output=output)
    assert first_slab.stat().st_mtime == DATED[1]
    assert distance(open_store(str(output))["mu"], np.load(folder / "finished.npy")) < 1e-3
