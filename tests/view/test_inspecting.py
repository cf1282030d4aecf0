"""The viewer, as an inspector uses it."""

import functools
import subprocess
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from selenium.webdriver import Keys

from distct.diagnostics import Diagnostic, to_attrs
from distct.inspection.flaws import find_flaws
from distct.inspection.parts import Acceptance
from distct.inspection.record import InspectionRecord
from distct.io.store.flaws import flaw_list, keep_flaws
from distct.io.volumes.opening import open_volume
from distct.methods.base import Choice
from distct.runtime.runner import ThreadRunner
from tests.view.pages import Viewer
from tests.view.volumes import CHECKED, INCLUSION, VOID, Volume, block, cracked, drawing

RED_RING, GREEN_OUTLINE, DEEP_RED = [255, 59, 48], [61, 220, 132], [165, 15, 21]


def judge(store, rules, reference=None):
    acceptance = Acceptance.of(rules, reference)
    inspection = acceptance.job(open_volume(store)).run(ThreadRunner())
    keep_flaws(str(store), inspection.flaws)
    InspectionRecord.of(inspection, acceptance).keep(str(store))
    return store


@pytest.fixture
def store(tmp_path):
    return Volume(tmp_path / "v.zarr", block(), **CHECKED).write()


@pytest.fixture
def page(browser, serve, store):
    return Viewer(browser, serve(store)).until_text("#flaw_summary", "1 void").drawn()


def test_a_link_comes_back_to_the_same_view(page, browser):
    page.click("#flaws tbody tr:nth-child(2)").click("#zoom_in").click("#rings")
    page.retype("#high", "10")
    page.until(lambda: ",10&" in browser.current_url)
    link, step = browser.current_url, page.pixels_per_voxel("xy")
    browser.get("about:blank")
    again = Viewer(browser, link).until_text("#flaw_summary", "1 void").drawn()
    assert (again.place(), again.marked(), again.colour("xy")) == (INCLUSION, "2", [51] * 3)
    assert again.pixels_per_voxel("xy") == pytest.approx(step, rel=0.01)
    assert again["#rings"].is_selected()
    browser.get(link.partition("#")[0] + "#at=nonsense&zoom=1e99&grey=1&flaw=7")
    assert again.drawn().place() == INCLUSION


def test_the_readout_and_the_marked_row_follow_the_planes(page):
    page.click("#flaws tbody tr:nth-child(1)")
    assert (page.marked(), page.readout()) == ("1", "x = 4.25 y = 8.75 z = 4.50 mm mu = 0 1/mm")
    page.mouse("xy").perform()
    page.press(Keys.PAGE_UP)
    assert (page.marked(), page.readout()) == ("", "x = 4.25 y = 8.75 z = 9.50 mm mu = 1 1/mm")
    page["#place"].send_keys("(-5,75; -6,25; 11)", Keys.ENTER)
    assert (page.drawn().place(), page.marked()) == (INCLUSION, "2")
    assert page.readout().endswith("mu = 2 1/mm")
    page.retype("#place", "1, 2, 99", Keys.ENTER)
    assert ("outside" in page["#place_error"].text, page.place()) == (True, INCLUSION)


def test_the_keyboard_alone_reads_pans_and_measures(page):
    page.click("#flaws tbody tr:nth-child(1)").press("m", Keys.SHIFT, Keys.ARROW_RIGHT * 6)
    assert page["#xy .picture"].value_of_css_property("outline-style") == "solid"
    assert (page.place()[2], page.readout()[-11:]) == (VOID[2] + 6, "mu = 1 1/mm")
    assert page.press(Keys.SHIFT, Keys.ARROW_UP * 8, Keys.NULL, "m")["#measured"].text == "5 mm"
    assert page.press(Keys.ESCAPE, "+")["#measured"].text == ""
    page.click("#flaws tbody tr:nth-child(1)").press(Keys.CONTROL, Keys.ARROW_RIGHT * 3)
    assert (page.colour("xy", -120), page.place()) == ([0] * 3, VOID)
    assert page.colour("xy", 0, 5) != [0] * 3


def test_a_key_moves_the_grey_window_by_a_little(browser, serve, tmp_path):
    store = Volume(tmp_path / "v.zarr", 0.08 * block().clip(0, 1)).write()
    page = Viewer(browser, serve(store)).drawn()
    page["#high"].send_keys(Keys.ARROW_UP)
    assert float(page["#high"].get_property("value")) == pytest.approx(0.081)


def test_the_ruler_measures_between_two_clicks(page):
    step = page.click("#ruler").pixels_per_voxel("xy")
    for right, down in ((-60, 0), (60, 90)):
        page.mouse("xy", right, down).click().perform()
    length = float(page.drawn()["#measured"].text.removesuffix(" mm"))
    assert length == pytest.approx(150 / step * 0.5, rel=0.02)
    assert page.place() == (16, 32, 32)


def test_an_open_page_follows_the_verdict_and_the_list(page, store):
    assert not page["#part"].is_displayed()
    page.click("#flaws tbody tr:nth-child(2)")
    judge(store, {"max_diameter": 3})
    page.until_text("#part", "The part fails.").until_text(".broken", "breaks max_diameter")
    assert page.marked() == "2"
    keep_flaws(str(store), find_flaws(open_volume(store), min_diameter=8))
    page.until_text("#flaw_summary", "No flaw of 8 mm or more was found. The list leaves out 2")
    assert "The part fails." in page["#part"].text
    assert "verdict's own list, of 2 flaws" in page["#other_list"].text
    page.click("#judged").until_text("#flaw_summary", "1 void and 1 inclusion.")


def test_a_lost_file_takes_the_pass_away(browser, serve, store):
    page = Viewer(browser, serve(judge(store, {"max_diameter": 4})))
    page.until_text("#part", "The part passes.").drawn()
    (store / "mu/c/2/0/0").unlink()
    page.until_text("#verdict", "the slices 16 to 23 are lost").until_text("#xy .detail", "lost")
    assert page.all("#verdicts div", "className") == ["unsure", "untrusted"]
    red, green, blue = page.drawn().colour("xy", 30, 33)
    assert red > 2 * max(green, blue)


def test_a_killed_run_is_told_from_a_running_one(browser, serve, tmp_path):
    store = Volume(tmp_path / "v.zarr", block()).write(0)
    code = "import sys; from distct.io.store.lock import locked\nwith locked(sys.argv[1]): input()"
    with subprocess.Popen([sys.executable, "-c", code, store], stdin=subprocess.PIPE) as run:
        try:
            page = Viewer(browser, serve(store)).until_text("#progress", "Running: 1 of 4")
        finally:
            run.kill()
    page.until_text("#progress", "The run has stopped: 1 of 4")
    assert (tmp_path / "v.zarr.lock").exists()


def test_a_crack_the_reference_and_the_deviation_show(browser, serve, tmp_path):
    store = Volume(tmp_path / "v.zarr", cracked(), **CHECKED).write()
    judge(store, {"max_length": 8, "tolerance": 0.3}, drawing(tmp_path, shorter_by=2))
    page = Viewer(browser, serve(store)).until_text("#flaws", "crack-like").drawn()
    crack, pore = page.all("#flaws tbody tr", "innerText")[:2]
    assert ("mm long" in crack, "pore" in pore, "long" in pore) == (True, True, False)
    page.click("#flaws tbody tr").click("#fit").click("#marks")
    for switch, colour in {
        "rings": RED_RING,
        "outline": GREEN_OUTLINE,
        "deviation": DEEP_RED,
    }.items():
        assert page.pixels_of("xy", colour) == 0
        page.click(f"#{switch}").until(lambda c=colour: page.pixels_of("xy", c) > 200)
        page.click(f"#{switch}")


def test_a_small_screen_shows_the_gravest_warning_and_the_list(browser, serve, tmp_path):
    long = "The views contradict each other in a way that takes a good many words to tell. " * 3
    warnings = [Diagnostic(f"w{k}", "untrusted", f"{k}. {long}") for k in range(3)]
    warnings += Choice("auto", 1, 0.3, "").diagnostics
    store = Volume(tmp_path / "v.zarr", block(), **to_attrs(warnings)).write()
    rng, count = np.random.default_rng(0), 5000
    columns = {axis: rng.uniform(1, 14, count) for axis in "xyz"} | {"kind": ["void"] * count}
    attrs = {"length_unit": "mm", "porosity": 0.1, "min_diameter": 0, "threshold": "noise"}
    columns["diameter"] = np.linspace(0.9, 0.1, count)
    keep_flaws(str(store), flaw_list(columns, attrs))

    page = Viewer(browser, serve(store)).until_text("#flaw_summary", "5,000 voids").drawn()
    assert browser.execute_script("return [innerWidth, innerHeight]") == [1280, 720]
    assert page["#verdict li"].text.startswith("Don't trust this volume.")
    for selector in ("#verdict p", "#verdict li", "#flaws tbody tr:nth-child(12)"):
        assert page.is_in_sight(page[selector]), selector
    page["#flaws tbody tr"].send_keys(Keys.END)
    assert page.drawn().marked() == "5000"
    assert page.is_in_sight(page["[aria-selected=true]"])
    assert page.all("#flaws tbody tr", "tabIndex").count(0) == 1


def test_a_store_on_a_web_server_is_shown_with_its_verdict(browser, serve, store):
    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    judge(store, {"max_diameter": 3})
    handler = functools.partial(Quiet, directory=store.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        try:
            page = Viewer(browser, serve(f"http://127.0.0.1:{web.server_port}/v.zarr"))
            page.until_text("#part", "The part fails.").until_text("#flaws", "pore")
            assert page.click("#flaws tbody tr").readout().endswith("mu = 0 1/mm")
            assert "The data are sound" in page["#verdict"].text
        finally:
            web.shutdown()
