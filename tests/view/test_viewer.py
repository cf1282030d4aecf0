"""The viewer's page, in a browser."""

from pathlib import Path

import numpy as np
import pytest
from selenium.webdriver import Keys

from distct.diagnostics import Diagnostic, to_attrs
from distct.io.store.flaws import keep_flaws
from distct.io.store.preview import write_preview
from distct.io.volumes.opening import open_volume
from distct.view.findings import searched
from distct.view.viewer import planes
from tests.formats import test_volumes
from tests.view.pages import PANES, Viewer
from tests.view.volumes import CHECKED, INCLUSION, MARKUP, VOID, Volume, block


def test_the_planes_are_linked_and_jump_to_flaws(browser, serve, tmp_path):
    store = Volume(tmp_path / "<i>'a\".zarr", block(), warnings=[MARKUP]).write()
    page = (
        Viewer(browser, serve(store)).until_text("#flaw_summary", "1 void and 1 inclusion").drawn()
    )
    assert (page["h1"].text, page["#verdict li"].text) == (store.name, MARKUP)
    assert "can't be trusted" in page["#verdict"].text
    assert not browser.find_elements("css selector", "b, i")
    assert page["#xy .scale"].text.endswith(" mm")

    # The scale bar leads to the void, which the side planes then cut.
    step = page.pixels_per_voxel("xy")
    right, down = (round((index + 0.5 - 32) * step) for index in (VOID[2], VOID[1]))
    page.mouse("xy", right, down).click().perform()
    assert page.drawn().place() == (16, *VOID[1:])
    below = (16 - VOID[0] - 0.5) * page.pixels_per_voxel("xz")
    aside = (VOID[2] + 1.5 - 32) * page.pixels_per_voxel("xz")
    assert page.colour("xz", aside, below) == [0, 0, 0] != page.colour("xz", aside, -below)
    page["#xy .picture"].send_keys(Keys.ARROW_UP)
    assert page.drawn().place()[0] == 17

    for row, place, grey in ((1, VOID, 0), (2, INCLUSION, 255)):
        assert page.click(f"#flaws tbody tr:nth-child({row})").place() == place
        assert [page.colour(pane) for pane in PANES] == [[grey] * 3] * 3
    page.mouse("yz").perform()
    assert "x = -5.75 y = -6.25 z = 11.00 mm mu = 2 1/mm" in page.readout()
    page.retype("#high", "10")
    assert page.drawn().colour("xy") == [51] * 3

    assert page.click("#zoom_in").pixels_per_voxel("xy") == pytest.approx(step * 2**0.5, rel=0.01)
    page.mouse("xy").click_and_hold().move_by_offset(150, 0).release().perform()
    assert (page.drawn().colour("xy", 150), page.place()) == ([51] * 3, INCLUSION)
    assert page.colour("xz", 0) != [51] * 3


def test_a_large_volume_starts_coarse_and_is_searched_on_request(
    browser, serve, tmp_path, monkeypatch
):
    monkeypatch.setattr(planes, "OVERVIEW_BYTES", 2**20)
    mu = np.zeros((64, 520, 520), np.float32)
    mu[2:-2, 100:-100, 100:-100] = 1
    mu[31, 260, 260] = 0  # Only the finest level shows this.
    store = Volume(tmp_path / "v.zarr", mu).write()
    page = Viewer(browser, serve(store)).until_text("#flaw_summary", "not been searched").drawn()
    assert page["#xz .detail"].text == "Coarse: sharpen"
    assert not page["#xy .detail"].is_displayed()

    browser.execute_script("for (const _ of Array(8)) zoom_in.click()")
    step = page.drawn().pixels_per_voxel("xz")
    assert not page["#xz .detail"].is_displayed()
    assert [page.colour("xz", step / 3, k * step / 2)[0] for k in (2, 4)] == [0, 255]
    page.click("#search").until_text("#flaw_summary", "porosity")


def test_a_volume_is_followed_from_its_lock_to_its_flaws(browser, serve, tmp_path):
    (tmp_path / "v.zarr.lock").touch()
    page = Viewer(browser, serve(tmp_path / "v.zarr")).until_text("#progress", "not laid")
    volume = Volume(tmp_path / "v.zarr", block(), **CHECKED)
    volume.write(0)
    page.until_text("#progress", "1 of 4 slabs").drawn()
    assert page.place()[0] == 7
    red, _, blue = page.colour("xz", 30, -30)
    assert blue > red + 30
    assert "once the volume is whole" in page["#flaw_summary"].text

    write_preview(volume.shards.files, block()[::2, ::2, ::2])
    page.until_text("#progress", "a coarse preview").drawn()
    assert page.colour("xz", 30, -30)[0] > red + 30

    volume.write(1, 2, 3)
    page.until_text("#flaw_summary", "1 void and 1 inclusion").drawn()
    assert len(set(page.colour("xz", 30, -30))) == 1
    assert (page["#progress"].text, page.place()[0]) == ("", 16)

    Volume(volume.path, block()[9:10], "pixel").write()  # Another run replaces it.
    page.until_text("#size", "64 × 64 × 1 ").drawn()  # noqa: RUF001
    assert page["#xy .scale"].text.endswith(" px")
    assert not page["#xz"].is_displayed()


def test_the_kept_list_is_shown_and_damage_is_named(browser, serve, tmp_path):
    store = Volume(tmp_path / "v.zarr", block()).write()
    doubt = to_attrs([Diagnostic("bores", "incomplete", MARKUP)])
    keep_flaws(str(store), searched(open_volume(store)).isel(flaw=[1]).assign_attrs(doubt))
    (store / "mu/c/0/0/0").write_bytes(b"garbled")
    page = (
        Viewer(browser, serve(store))
        .until_text("#flaw_summary", "0 voids and 1 inclusion.")
        .drawn()
    )
    assert MARKUP in page["#verdict ul"].text.splitlines()
    assert "is damaged" in page["#error"].text
    assert page["#xz .detail"].text == "Could not be read"


def test_an_unfinished_store_of_the_first_release_opens(browser, serve):
    store = Path(__file__).parents[1] / "store/format_1/cone/unfinished.zarr"
    page = Viewer(browser, serve(store)).until_text("#progress", "1 of 3 slabs").drawn()
    assert "not checked" in page["#verdict"].text
    assert float(page["#high"].get_property("value")) > 0


def test_another_programs_volume_of_oblong_slices_is_shown_and_searched(browser, serve, tmp_path):
    page = Viewer(browser, serve(test_volumes.vgi(tmp_path / "part")[0])).drawn()
    page.until_text("#flaw_summary", "1 void").click("#flaws tbody tr")
    assert page.place() == test_volumes.PORE
    for pane in PANES:  # The pore is dark in each plane, and the metal beside it is not.
        beside = round(4 * page.pixels_per_voxel(pane))
        assert page.colour(pane, 3, 3)[0] < 50 < 150 < page.colour(pane, -beside, -beside // 2)[0]
