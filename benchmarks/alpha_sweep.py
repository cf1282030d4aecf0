"""A study of 16 values of tv's alpha on one slice, against a study of one."""

import tempfile
from pathlib import Path

import numpy as np
from common import best_seconds, use_one_core

import distct

STUDY = """
inputs = [{{ phantom = "weld", size = 256 }}]
noise.rnl = 0.005
methods = [{{ name = "tv", alpha = {alphas} }}]
"""


def seconds(alphas: list[float]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(STUDY.format(alphas=alphas))
        return best_seconds(lambda: distct.run_study(path, f"{folder}/s.zarr", overwrite=True), 2)


use_one_core()
one, sixteen = seconds([5.0]), seconds(np.geomspace(0.5, 50, 16).tolist())
print(f"One value {one:.1f} s, 16 values {sixteen:.1f} s: {sixteen / one:.1f}x")
