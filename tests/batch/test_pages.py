import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

import distct
from distct.batch import work
from tests.batch.lots import VOID_AT, rows_in, write_part
from tests.runtime.farm import wait_until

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
    assert texts("circle", "cx.baseVal.value") == [pytest.approx(0.5 + VOID_AT[0] / 16, abs=0.02)]
    assert texts("circle", "cy.baseVal.value") == [pytest.approx(0.5 - VOID_AT[1] / 16, abs=0.02)]
    linked = {Path(unquote(urlsplit(link).path)) for link in texts("a", "href")}
    assert linked == {out / "summary.csv", *out.glob("*.zarr")}
    assert list(rows_in(out)) == ["<b>cut", NAMES[0], "'=1+1", NAMES[2]]
