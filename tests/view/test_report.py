import csv
import re

import pytest

import distct
from distct.inspection.verdict import diagnostics_of, verdict_on
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.scenes import counts_of, parallel, stack_of, write_array
from tests.view.pages import Page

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
PLANTED = """
[[inputs]]
scan = "scan.toml"
[geometry]
views = [12, 96]
[[methods]]
name = "fbp"
[voids]
diameters = [0.5, 4, 6]
count = 2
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
        cells = browser.find_elements("css selector", ".wide td:first-child")
        assert [int(cell.text) for cell in cells] == expected

    with (tmp_path / "s.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["input"] for row in rows} == {"<b>weld</b> $x^$", "'=1+1"}
    assert [float(row["psnr"]) for row in rows] == pytest.approx(study["psnr"].values)
    assert cli("report", tmp_path / "s.zarr").status == 2


def test_a_study_report_explains_itself_and_says_what_it_comes_to(cli, browser, tmp_path):
    beam = parallel(96, columns=96, pitch=1)
    disc = Shapes([Ellipsoid(0.02, 0.8, 0.7)]).chords(beam, distct.Grid(96))
    write_array(tmp_path, disc.reshape(96, 1, 96), beam, "line-integrals")
    (tmp_path / "s.toml").write_text(PLANTED)
    study = distct.run_study(tmp_path / "s.toml", tmp_path / "s.zarr")
    assert cli("report", tmp_path / "s.zarr").status == 0
    page = Page(browser, (tmp_path / "s.html").as_uri())
    terms = dict(zip(page.all("dt"), page.all("dd"), strict=True))
    assert "views that it was not given" in terms["unseen_error"]
    assert re.match(r"It finds voids of [46] mm from \d+ views", terms["fbp"])
    assert "The smallest flaw found against views" in page.all("figcaption")
    assert study["found_share"].values[-1, -1] == 1

    names, *rows = page.all(".wide tr", "innerText.split('\\t')")
    assert all(re.fullmatch(r"[\d.]+ s", row[names.index("time")]) for row in rows)
    assert not page.too_wide_for_print()
    on_paper = page.printed()
    assert all(cell in on_paper for row in rows for cell in row)

    (tmp_path / "s.toml").write_text(PLANTED.partition("[voids]")[0])
    study = distct.run_study(tmp_path / "s.toml", tmp_path / "s.zarr", overwrite=True)
    assert cli("report", tmp_path / "s.zarr", "--overwrite").status == 0
    page = Page(browser, (tmp_path / "s.html").as_uri())
    names, few, every = page.all(".wide tr", "innerText.split('\\t')")
    assert study["psnr"].values[-1] > 100
    assert (bool(few[names.index("psnr")]), every[names.index("psnr")]) == (True, "")
    assert "1: fbp views=96 (the reference)" in page.all("figcaption")


def test_a_volume_report_says_what_was_repaired(cli, browser, tmp_path):
    counts = counts_of(stack_of(parallel(), 20))
    counts[3:10, 4, 40] = 0
    scan = distct.open_scan(write_array(tmp_path, counts, parallel()))
    volume = distct.reconstruct(scan, "cgls", output=tmp_path / "v.zarr")
    assert cli("report", tmp_path / "v.zarr", tmp_path / "r.html").status == 0
    browser.get((tmp_path / "r.html").as_uri())
    assert all(browser.execute_script(IMAGES_LOADED))
    text = browser.find_element("tag name", "body").text
    assert "at or below zero 7" in text
    assert "method.name cgls" in text
    assert "can't be trusted: it may show false flaws.\nThe material's grey level varies" in text
    assert verdict_on(diagnostics_of(volume.attrs)).soundness == "sound"  # It is the list's doubt.
    del volume.attrs["findings"]  # The volume of an imported scan has none.
    assert verdict_on(diagnostics_of(volume.attrs)).soundness == "sound"
