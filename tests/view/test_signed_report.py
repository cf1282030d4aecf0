"""The report of a part that was judged, on a screen and on paper."""

import re
import time

import numpy as np
import pytest
import tifffile

from distct.inspection.record import InspectionRecord
from distct.io.store.findings import SURFACES
from tests.view.pages import Page
from tests.view.volumes import CHECKED, MARKUP, VOXEL, Volume, block, cracked, drawing

RULES = f"""max_diameter = 5
max_length = 8
min_wall = 2
[[zones]]
name = '''{MARKUP} '''
box = [[-20, -20, -20], [20, 20, 20]]
max_porosity = 0.5
"""


@pytest.fixture
def report(cli, browser, tmp_path):
    def make(store, *flags):
        ran = cli("report", store, tmp_path / "r.html", "--overwrite", *flags)
        assert ran.status == 0, ran.err
        return Page(browser, (tmp_path / "r.html").as_uri())

    return make


def test_it_leads_with_the_verdict_and_can_be_printed_and_signed(report, tmp_path):
    (tmp_path / "rules.toml").write_text(RULES)
    store = Volume(tmp_path / "v.zarr", cracked(), **CHECKED, input="/long" * 60).write()
    fields = ("--field", f"PART={MARKUP}", "--field", f"{MARKUP[:3]}<i>=<b>4711</b> & Söhne")
    judged = ("--rules", tmp_path / "rules.toml", "--reference", drawing(tmp_path))
    page = report(store, *fields, *judged)
    assert page.all("h1", "lastChild.textContent") == [MARKUP]
    assert not page.all("b, i")
    assert not page.outside_sources()
    assert page["#part"].text.startswith("FAIL The part fails.")
    assert "over the max_length of 8 mm" in page["#part"].text
    assert page.is_in_sight(page["#part"])
    assert page["#verdict"].rect["y"] > page["#rules"].rect["y"] > page["#part"].rect["y"]
    assert "The data are sound" in page["#verdict"].text

    rules = {row[0]: row[1:] for row in page.all("#rules tbody tr", "innerText.split('\\t')")}
    assert {name[name.index("(") + 1 : -1]: row[-1] for name, row in rules.items()} == {
        "max_diameter": "kept",
        "max_length": "broken",
        "min_wall": "kept",
        "tolerance": "in doubt",  # The block's top and bottom lie too near the volume's.
        "max_porosity": "kept",
    }
    assert rules["Porosity (max_porosity)"][:2] == [MARKUP, "at most 50 %"]
    first, second, *_ = page.all("#flaws .table tbody tr", "innerText.split('\\t')")
    assert (first[1], first[-1], second[1], second[-1]) == (
        "crack-like void",
        "max_length",
        "pore",
        "",
    )
    assert "mm long" in page["#flaws figcaption"].text
    assert page.all("#shape img", "naturalWidth > 0") == [True, True]
    assert "across may be missed" in page["#limits"].text
    assert time.strftime("%Y-%m-") in page["#fields"].text

    assert not page.too_wide_for_print()
    on_paper = page.printed()
    for words in ("The part fails.", "<b>4711</b> & Söhne", "Approved by", "geometry.pitch"):
        assert words in on_paper
    assert all(cell in on_paper for cell in page.all("#flaws td"))
    assert re.search(r"Page 1 of \d", on_paper)


def test_a_narrower_list_shows_its_limits_and_leaves_the_verdict_alone(cli, report, tmp_path):
    store = Volume(tmp_path / "v.zarr", block(), **CHECKED).write()
    assert cli("flaws", store, "--min-diameter", 8).status == 0
    page = report(store)
    assert re.fullmatch(
        r"No flaw of 8 mm or more was found. The list leaves out 2 smaller flaws. "
        r"The porosity of them all is 0\.1\d* %.",
        page["#flaws .lead"].text,
    )
    assert page["#part"].text.startswith("The part was not judged.")

    assert cli("inspect", store, "--max-flaw", 3).status == 0
    assert cli("flaws", store, "--min-diameter", 8).status == 0
    page = report(store)
    assert "The part fails." in page["#part"].text
    assert page["#flaws .lead"].text.startswith("1 void and 1 inclusion.")
    assert "The shape was not examined" in page["#limits"].text


def test_a_size_just_over_its_limit_is_seen_to_be_over(report, tmp_path):
    store = Volume(tmp_path / "v.zarr", block(), **CHECKED).write()
    report(store, "--max-flaw", 9)
    diameter = float(InspectionRecord.kept_in(str(store)).flaws["diameter"][0])
    page = report(store, "--max-flaw", limit := round(diameter - 2e-5, 5))
    shown = page.all("#rules td:nth-child(3)") + page.all("#flaws td:nth-child(3)")[:1]
    assert [float(one.split()[0]) > limit for one in shown] == [True, True]
    assert f"{limit} mm" in page["#rules"].text


def test_no_rule_is_kept_in_a_volume_that_is_in_doubt(report, tmp_path):
    store = Volume(tmp_path / "v.zarr", block(), warnings=["It moved."]).write()
    page = report(store, "--max-flaw", 9)
    assert page["#part"].text.startswith("UNSURE")
    assert page.all("#rules td:last-child") == ["in doubt"]


def test_another_programs_volume_is_judged_in_its_report(report, tmp_path):
    tifffile.imwrite(tmp_path / "v.tif", block())
    page = report(tmp_path / "v.tif", "--voxel-size", VOXEL, "--max-flaw", 4)
    assert "The part passes." in page["#part"].text
    assert "could not check the scan" in page["#verdict"].text


def test_a_record_counts_only_for_its_own_volume_and_surfaces(cli, tmp_path):
    store = (volume := Volume(tmp_path / "v.zarr", block(), **CHECKED)).write()
    assert cli("report", store, "--max-flaw", 4).status == 0
    (store / SURFACES).write_bytes(b"garbled")
    record = InspectionRecord.kept_in(str(store))
    assert (record.verdict.decision, record.maps) == ("pass", None)
    volume.mu = np.flip(volume.mu)
    assert InspectionRecord.kept_in(str(volume.write())) is None


def test_the_slices_table_never_takes_the_place_of_a_list_of_flaws(cli, tmp_path):
    store = Volume(tmp_path / "v.zarr", block()).write()
    assert cli("report", store).status == 0
    for name in ("v", "other"):
        assert cli("flaws", store, table := tmp_path / f"{name}.csv").status == 0
        assert cli("report", store, tmp_path / f"{name}.html", "--overwrite").status == 0
        assert table.read_text().startswith("flaw,")
        assert (tmp_path / f"{name}-slices.csv").read_text("utf-8-sig").startswith("slice,")


def test_a_field_needs_a_name_and_a_text(cli, tmp_path):
    ran = cli("report", Volume(tmp_path / "v.zarr", block()).write(), "--field", "4711")
    assert (ran.status, "--field takes NAME=TEXT" in ran.err) == (2, True)
    assert not (tmp_path / "v.html").exists()
