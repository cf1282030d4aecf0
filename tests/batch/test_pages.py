import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

import distct
from distct.batch import work
from distct.batch.run import Batch
from distct.batch.summary import write_summary
from distct.pipeline.options import VolumeOptions
from distct.runtime.runner import ThreadRunner
from tests.batch.lots import VOID_AT, rows_in, write_part
from tests.runtime.farm import Farm, kill, wait_until
from tests.view.pages import Page
from tests.view.volumes import MARKUP

NAMES = ["<img src=x onerror=alert(1)>", "=1+1", 'no. #7, "50%25" it\'s']


def test_the_queue_and_then_the_summary_show_each_part(browser, client, tmp_path, monkeypatch):
    scans, out = tmp_path / "scans", tmp_path / "out"
    for name, void in zip(NAMES, (0.0, 3.0, 0.0), strict=True):
        write_part(scans / name, void)
    (scans / "<b>cut.h5").write_text("cut")
    seen, run = threading.Event(), work.run
    monkeypatch.setattr(work, "run", lambda *given: seen.wait(60) and run(*given))
    monkeypatch.setattr("distct.batch.running._MOST_AT_ONCE", 2)

    def texts(selector, what="textContent"):
        script = f"return [...document.querySelectorAll('{selector}')].map(one => one.{what})"
        return browser.execute_script(script)

    with ThreadPoolExecutor() as pool, pytest.warns(distct.DistctWarning, match="1 of 4 scans"):
        ended = pool.submit(distct.run_batch, scans, out, "fdk", client, max_flaw=2)
        wait_until(lambda: any(row["cause"] for row in rows_in(out).values()))
        browser.get(client.dashboard_link.replace("status", "distct"))
        wait_until(lambda: texts(".running td:nth-child(2)") == NAMES[:2])
        browser.save_screenshot(tmp_path / "queue.png")
        queued = texts(".waiting td:nth-child(2)")
        seen.set()
        ended.result()
    assert queued == NAMES[2:]
    wait_until(lambda: "Of 4: 3 done, 1 broken." in texts(".queue p", "innerText"))

    browser.get((out / "index.html").as_uri())
    browser.save_screenshot(tmp_path / "index.png")
    assert texts(".name") == ["=1+1", "<b>cut", NAMES[0], NAMES[2]]
    assert texts(".verdict") == ["fail", "unsure", "pass", "pass"]
    assert texts("img", "naturalWidth > 0") == [True] * 4
    (ring, _), picture = texts(".ring", "getBoundingClientRect()"), texts("img", "y")[0]
    left = texts("img", "x")[0]
    middle = (ring["x"] + ring["width"] / 2 - left, ring["y"] + ring["height"] / 2 - picture)
    expected = 192 * (0.5 + VOID_AT[0] / 16), 192 * (0.5 - VOID_AT[1] / 16)
    assert middle == pytest.approx(expected, abs=4)
    linked = {Path(unquote(urlsplit(link).path)) for link in texts("a", "href")}
    assert linked == {
        out / "summary.csv",
        *(out / "distct-reports" / f"{name}.html" for name in NAMES),
    }
    assert list(rows_in(out)) == ["<b>cut", NAMES[0], "'=1+1", NAMES[2]]


def test_a_new_limit_is_told_and_reaches_each_parts_report(browser, cli, scheduler, tmp_path):
    for name, void in {"a": 2.6, "b": 3.6, "c": 0.0}.items():
        write_part(tmp_path / "scans" / name, void)
    out, flags = tmp_path / "out", ("--method", "fdk", "--scheduler", scheduler)
    diameter = distct.run_batch(tmp_path / "scans", out, "fdk", max_flaw=5)["largest_flaw"][0]
    limit = round(float(diameter) - 2e-4, 4)
    inputs = [tmp_path / "scans" / name for name in "ac"]  # b is judged again all the same.
    ran = cli("batch", *inputs, out, *flags, "--max-flaw", limit, "--field", f"Lot={MARKUP}")
    assert "3 finished parts had to be judged again" in ran.err
    assert "overturned 2 verdicts" in ran.err

    page = Page(browser, (out / "index.html").as_uri())
    assert page.all(".name") == ["b", "a", "c"]
    assert page.all(".earlier") == ["Before the change: pass"] * 2
    assert "over 5 mm fails a part. 2 verdicts have changed." in page["#change"].text
    assert float(re.search(r"pore, ([\d.]+) mm", page.all(".flaw")[1])[1]) > limit
    fail, sound = page.all("#counts .tag", "getBoundingClientRect().height")
    assert fail > sound
    assert not page.outside_sources() + page.too_wide_for_print()
    assert "Its largest flaw is" in page.printed()

    page[".name"].click()
    page.until_text("#part", f"over the limit of {limit} mm")
    assert (page["#part .tag"].text, MARKUP in page["#fields"].text) == ("FAIL", True)
    assert cli("report", out / "b.zarr", tmp_path / "b.html").status == 0
    assert "The part fails." in (tmp_path / "b.html").read_text("utf-8")


def test_an_open_page_follows_a_watch_to_its_death(browser, tmp_path):
    scans, out = tmp_path / "scans", tmp_path / "out"
    write_part(scans / "a")
    with Farm(tmp_path) as farm:
        command = ("distct", "batch", scans, out, "--method", "fdk", "--max-flaw", 2, "--watch")
        run = farm.start(*command, DASK_DISTCT__WATCH_QUIET="0.2s")
        wait_until((out / "index.html").exists)
        page = Page(browser, (out / "index.html").as_uri())
        page.until(lambda: page.all("a.name") == ["a"])
        write_part(scans / "b", void=3.0)
        page.until(lambda: page.all(".verdict") == ["fail", "pass"])
        write_part(scans / "a", void=3.0)
        page.until(lambda: page.all(".verdict") == ["fail", "unsure"])
        assert not (out / "distct-reports/a.html").exists()
        assert page.all("#stopped", "hidden") == [True]
        kill(run)
    page.until(lambda: page.all("#stopped", "hidden") == [False])


def test_a_dead_lot_of_300_shows_nothing_as_running(browser, tmp_path, monkeypatch):
    scan, out = write_part(tmp_path / "a", void=3.0), tmp_path / "out"
    batch = Batch(scan, out, VolumeOptions(distct.methods.get("fdk")), max_flaw=2)
    batch.run(ThreadRunner())
    (done,), figures = batch.parts, batch.page.reports.figures_of(batch.parts[0])
    parts = [
        replace(done, name=f"part {k}", state="running" if k < 2 else "done") for k in range(300)
    ]
    for k, part in enumerate(parts):
        largest = replace(done.result.largest, diameter=1 + k / 200)
        part.result = replace(done.result, largest=largest)
    monkeypatch.setattr(batch.page.reports, "figures_of", lambda _: figures)
    monkeypatch.setattr("distct.batch.page.BEAT_SECONDS", 0.05)
    batch.page.is_live = True
    write_summary(parts, batch.page)

    page = Page(browser, (out / "index.html").as_uri()).until_text("#counts", "2 stopped")
    assert page["#counts"].text.startswith("99 fail 199 pass 300 scans")
    assert page.all(".name")[:2] == ["part 299", "part 298"]
    assert page.all(".state") == ["stopped"] * 2
    assert page.all("img", "naturalWidth > 0") == [True] * 600
