"""auto's PSNR on known objects, beside the best weight of tv, sbir and fbp."""

import tempfile
from pathlib import Path

import distct

with tempfile.TemporaryDirectory() as folder:
    study = distct.run_study(Path(__file__).with_suffix(".toml"), f"{folder}/study.zarr")
    table = study["psnr"].to_dataframe()
best = table.pivot_table("psnr", ["input", "views", "rnl"], "method", aggfunc="max")
print(best.assign(auto_over_tv=best["auto"] - best["tv"]).round(2))
