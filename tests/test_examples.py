import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import distct
from tests.cluster.farm import write_scan

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_study_runs_at_a_small_size(path, tmp_path):
    text = path.read_text(encoding="utf-8")
    for key, value in {"size": 24, "columns": 36, "iterations": 3}.items():
        text = re.sub(rf"^{key} = .*", f"{key} = {value}", text, flags=re.MULTILINE)
    text = re.sub(r"^(views|alpha|phantom) = \[([^,\]]*).*", r"\1 = \2", text, flags=re.MULTILINE)
    (tmp_path / path.name).write_text(text, encoding="utf-8")
    study = distct.run_study(tmp_path / path.name, tmp_path / "study.zarr")
    assert np.isfinite(study["psnr"]).all()


def test_few_views(capsys):
    runpy.run_path(str(EXAMPLES / "few_views.py"))
    fbp, auto = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert auto < fbp / 4


def test_a_batch_goes_on_past_a_bad_file(scheduler, tmp_path, capsys):
    write_scan(tmp_path / "scans/good", rows=2)
    (tmp_path / "scans/bad.h5").write_text("not a scan")
    main = runpy.run_path(str(EXAMPLES / "batch.py"))["main"]
    assert main(tmp_path / "scans", tmp_path / "volumes", scheduler) == 1
    said = capsys.readouterr()
    assert "good: Chose alpha" in said.out
    assert "bad.h5: " in said.err
