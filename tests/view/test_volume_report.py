import json

import numpy as np
import pytest

import distct
from distct.inspection.verdict import diagnostics_of, verdict_on
from distct.io.store.scan import binned, geometry_of
from distct.pipeline.resuming import selection_of
from distct.view.settings import settings_table
from tests.scenes import cone
from tests.view.volumes import CHECKED, MARKUP, VOXEL, Volume, block

SIZES = """return [...document.querySelectorAll("#slices img")].map(
  (image) => [image.naturalWidth, image.naturalHeight]
)"""
MIDDLES = """return [...document.querySelectorAll("#flaws img")].map((image) => {
  const pen = new OffscreenCanvas(1, 1).getContext("2d");
  pen.drawImage(image, -(image.naturalWidth >> 1), -(image.naturalHeight >> 1));
  return pen.getImageData(0, 0, 1, 1).data[0];
})"""


def chosen(error):
    return {"choice": {"method": "auto", "alpha": 1, "held_out_error": error, "reason": ""}}


def test_the_report_has_the_scans_verdict_the_flaws_and_the_slices(cli, browser, tmp_path):
    attrs = {"warnings": [MARKUP], "notes": [MARKUP], "input": MARKUP, **chosen(0.02345)}
    store = Volume(tmp_path / "<i>'a\".zarr", block(), **CHECKED | attrs).write()
    assert cli("report", store, tmp_path / "r.html").status == 0
    browser.get((tmp_path / "r.html").as_uri())
    assert browser.title == store.stem
    verdict, warning, error = browser.find_element("id", "verdict").text.splitlines()
    assert (verdict, warning) == ("This volume can't be trusted: it may show false flaws.", MARKUP)
    assert error.startswith("The held-out error is 2.3")
    assert "1 void and 1 inclusion." in browser.find_element("id", "flaws").text
    assert "1: pore, 3." in browser.find_element("id", "flaws").text
    assert not browser.find_elements("css selector", "b, i")
    assert browser.execute_script(MIDDLES) == [0, 255]

    assert browser.execute_script(SIZES) == [[64, 64], [64, 32], [64, 32]]
    image, scale, bar, greys = (
        browser.find_element("css selector", f"#slices {part}")
        for part in ("img", ".scale", ".scale span", ".greys")
    )
    assert scale.text == "10 mm"
    assert bar.rect["width"] / image.rect["width"] == pytest.approx(10 / (64 * VOXEL), rel=0.01)
    assert greys.text.splitlines()[0] == "0"
    assert len((tmp_path / "r.csv").read_text().splitlines()) == 1 + 32


def test_a_lone_slice_has_its_full_size_and_no_side_views(cli, browser, tmp_path):
    mu = np.zeros((1, 1100, 1100), np.float32)
    mu[0, 500:600, 500:600] = 1
    assert cli("report", Volume(tmp_path / "v.zarr", mu, "pixel").write()).status == 0
    browser.get((tmp_path / "v.html").as_uri())
    assert browser.execute_script(SIZES) == [[1100, 1100]]
    assert browser.find_element("css selector", "#slices img").rect["width"] == 1100
    assert browser.find_element("css selector", "#slices .scale").text.endswith(" px")
    assert "No flaw was found." in browser.find_element("id", "flaws").text


def test_a_volume_that_lost_a_file_gets_no_report(cli, tmp_path):
    store = Volume(tmp_path / "v.zarr", block()).write()
    (store / "mu/c/1/0/0").unlink()
    ran = cli("report", store)
    assert (ran.status, "missing in 8 slices" in ran.err) == (2, True)


@pytest.mark.parametrize(
    ("attrs", "state", "words"),
    [
        (CHECKED, "sound", "are sound"),
        (CHECKED | {"findings": {}}, "unchecked", "in full"),
        (CHECKED | {"findings": {}} | chosen(0.02), "sound", "are sound"),
        (CHECKED | {"preprocess": {"check": False}}, "unchecked", "switched off"),
        ({"method_revision": 2} | chosen(0.02), "unchecked", "as an array"),
        ({"preprocess": {}}, "unchecked", "first release"),
        ({"preprocess": {}} | chosen(0.3), "untrusted", "held-out views by 30 %"),
    ],
)
def test_only_checked_data_are_sound(attrs, state, words):
    verdict = verdict_on(diagnostics_of(attrs))
    assert (verdict.soundness, words in " ".join([verdict.sentence, *verdict.remarks])) == (
        state,
        True,
    )


def test_the_one_centre_is_in_the_files_own_pixels():
    geometry = cone(4, center=41.3, center_row=20.25, pitch=1 / 3)
    scan = distct.make_scan(np.zeros((4, 48, 80)), geometry)
    scan = binned(scan.isel(column=slice(7, 70), row=slice(4, 40)), 3)
    attrs = {"geometry": geometry_of(scan).to_dict(), "selection": selection_of(scan)}
    rows = settings_table(json.loads(json.dumps(attrs | {"findings": {"center": 41.28}})))
    settings = {row["setting"]: row["value"] for row in rows}
    assert {name: value for name, value in settings.items() if "cent" in name} == {"center": "41.3"}
    assert (settings["geometry.pitch"], settings["geometry.midplane_row"]) == ("0.3333", "20.25")
