import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import distct

EXAMPLES = Path(__file__).parents[1] / "examples"


def study_of(name, folder, side=64):
    """Run a study on so many pixels a side, and with only its fewest and its most views."""
    text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
    shrink = int(re.search(r"^size = (\d+)", text, re.MULTILINE)[1]) / side
    for pattern, replacement in {
        r"^(size|columns) = (\d+)": lambda found: f"{found[1]} = {round(int(found[2]) / shrink)}",
        r"^iterations = 512": "iterations = 100",
        r"^iterations = \[.*": "iterations = 8000",
        r"^(views = \[\d+),.* (\d+\])": r"\1, \2",
    }.items():
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return distct.run_study(folder / "study.toml", folder / "study.zarr")


def psnr_of(name, by, folder):
    """A study's PSNRs, indexed by the settings `by`."""
    table = study_of(name, folder)["psnr"].to_dataframe()
    assert np.isfinite(table["psnr"]).all()
    return table.set_index(by)["psnr"].sort_index()


def test_every_example_has_a_test():
    source = Path(__file__).read_text(encoding="utf-8")
    assert [path.name for path in EXAMPLES.glob("[a-z]*.*") if f'"{path.stem}' not in source] == []


def test_adaptive_relaxation_beats_fixed(tmp_path):
    psnr = psnr_of("adaptive_art", ["adaptive", "method", "variant"], tmp_path)
    means = psnr.groupby(psnr.index.names).mean()
    assert (means.xs(True) > means.xs(False) + 2).all()
    assert psnr.min() > 32


def test_auto_beats_airr_and_its_kin(tmp_path):
    psnr = psnr_of("airr", ["sigma", "method"], tmp_path)
    clean, noisy = psnr[0.0], psnr[1.0]
    assert clean["auto"] > clean.drop("auto").max() + 8
    assert noisy.idxmax() == "auto"
    assert clean.min() > 21


@pytest.mark.extra
def test_more_views_help_and_auto_needs_the_fewest(tmp_path):
    study = study_of("how_many_views", tmp_path, side=128).load()
    found = study["found_share"].groupby(["views", "method"]).max()
    auto, fdk = (found.sel({"method": name}) for name in ("auto", "fdk"))
    assert auto.sel(views=60).sum() > auto.sel(views=10).sum()
    assert auto.sel(views=60, diameter=3.5) >= 0.9
    assert auto.sum() > fdk.sum()


def test_ray_pairs_match_fbp_from_a_quarter_of_the_views(tmp_path):
    psnr = psnr_of("ray_pairs", ["method", "views"], tmp_path)
    assert psnr["ray-pair"].min() > psnr["fbp"].max() + 2
    assert psnr.min() > 20


@pytest.mark.parametrize("name", ["sbir", "sbir_thorax"])
def test_tv_at_a_light_weight_beats_sbir(name, tmp_path):
    psnr = psnr_of(name, ["input", "method"], tmp_path)
    best = psnr.groupby(psnr.index.names).max().unstack()
    assert (best["tv"] > best["sbir"] + 5).all()
    assert (best["sbir"] > 30).all()


def test_a_measured_scan_shows_large_planted_voids_and_no_tiny_ones(data, tmp_path):
    example = EXAMPLES / "smallest_flaw.toml"
    text = example.read_text(encoding="utf-8").replace("[15, 30, 60]", "30")
    (path := tmp_path / "study.toml").write_text(text, encoding="utf-8")
    shutil.copy(data / "htc2022" / "htc2022_tb_full.mat", tmp_path)
    auto = distct.run_study(path, tmp_path / "study.zarr").isel(config=1)
    assert auto["found_share"].sel(diameter=1.2) == 1
    assert auto["found_share"].sel(diameter=0.2) < 0.5
    assert auto["other_flaws"] <= 3


def test_few_views(capsys):
    runpy.run_path(str(EXAMPLES / "few_views.py"))
    fbp, auto = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert auto < min(fbp / 4, 100)
