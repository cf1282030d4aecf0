import csv

import pytest

import distct
from distct.inspection.verdict import diagnostics_of, verdict_on
from tests.scenes import counts_of, parallel, stack_of, write_array

STUDY = """
history = true
[[inputs]]
name = "<b>weld</b> $x^$"
phantom = "weld"
size = 64
[[inputs]]
name = "=1+1"
phantom = "thorax"
size = 64
[geometry]
views = [8, 40]
[[methods]]
name = ["fbp", "cgls"]
"""
IMAGES_LOADED = "return [...document.images].map(image => image.naturalWidth > 0)"


def test_a_study_report_sorts_and_keeps_text_as_text(cli, browser, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    study = distct.run_study(tmp_path / "s.toml", tmp_path / "s.zarr")
    assert cli("report", tmp_path / "s.zarr").status == 0
    browser.get((tmp_path / "s.html").as_uri())
    assert "<b>weld</b>" in browser.find_element("tag name", "table").text
    assert not browser.find_elements("tag name", "b")
    assert browser.execute_script(IMAGES_LOADED) == [True] * 2 * (6 + 1 + 2 * 4)

    by_psnr = study["psnr"].values.argsort().tolist()
    for expected in (by_psnr, by_psnr[::-1]):
        browser.find_element("xpath", "//th[.='psnr']").click()
        cells = browser.find_elements("css selector", "td:first-child")
        assert [int(cell.text) for cell in cells] == expected

    with (tmp_path / "s.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["input"] for row in rows} == {"<b>weld</b> $x^$", "'=1+1"}
    assert [float(row["psnr"]) for row in rows] == pytest.approx(study["psnr"].values)
    assert cli("report", tmp_path / "s.zarr").status == 2


def test_a_volume_report_says_what_was_repaired(cli, browser, tmp_path):
    counts = counts_of(stack_of(parallel(), 20))
    counts[3:10, 4, 40] = 0
    scan = distct.open_scan(write_array(tmp_path, counts, parallel()))
    volume = distct.reconstruct(scan, "cgls", output=tmp_path / "v.zarr")
    assert cli("report", tmp_path / "v.zarr", tmp_path / "r.html").status == 0
    browser.get((tmp_path / "r.html").as_uri())
    assert all(browser.execute_script(IMAGES_LOADED))
    for folded in browser.find_elements("tag name", "summary"):
        folded.click()
    text = browser.find_element("tag name", "body").text
    assert "at or below zero 7" in text
    assert "method.name cgls" in text
    assert "can't be trusted: it may show false flaws.\nThe material's grey level varies" in text
    assert verdict_on(diagnostics_of(volume.attrs)).soundness == "sound"  # It is the list's doubt.
    del volume.attrs["findings"]  # The volume of an imported scan has none.
    assert verdict_on(diagnostics_of(volume.attrs)).soundness == "sound"
