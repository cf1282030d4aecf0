import re
import threading

import pytest

from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run as run_job
from distct.runtime.dask_runner import DaskRunner
from distct.runtime.events import Iterated, QueueChanged, StageStarted, TaskEnded
from distct.runtime.runner import ThreadRunner
from tests.runtime.farm import SLOW_FLAGS, kill, slabs_done, wait_until
from tests.runtime.test_sharing import scanned


def text_of(browser, selector="body"):
    return browser.execute_script("return document.querySelector(arguments[0]).innerText", selector)


@pytest.mark.extra
def test_the_page_advances_during_a_run(farm, job, browser, tmp_path):
    farm.scheduler()
    farm.worker()
    output, report = tmp_path / "<i>weld.zarr", tmp_path / "report.html"
    flags = (*SLOW_FLAGS, "--scheduler", farm.address, "--performance-report", report)
    run = farm.start("distct", "reconstruct", job[0], output, *flags)
    wait_until(lambda: slabs_done(output))
    browser.get(f"http://{farm.dashboard}/distct")

    def shown(selector, what="textContent"):
        return browser.execute_script(f"return document.querySelector('{selector}')?.{what}")

    first = int(shown(".done"))
    wait_until(lambda: int(shown(".done")) > first and shown("img", "naturalWidth"))
    browser.save_screenshot(tmp_path / "dashboard.png")
    assert "<i>weld.zarr: Slices by sbir" in shown("h2")
    assert shown("polyline", "points.length") == 151
    assert run.wait(120) == 0, farm.said(run)
    wait_until(lambda: shown(".done") == "20")
    assert "sbir_slab" in report.read_text()


def test_a_cone_shows_its_iterations_a_live_slice_a_preview_and_every_death(
    farm, browser, tmp_path
):
    scheduler, worker = farm.scheduler(), farm.worker()
    run_job(ImportJob(scanned(), tmp_path / "s.zarr"), ThreadRunner())
    endless = ("--method", "sirt", "--set", "iterations=100000", "--scheduler", farm.address)
    run = farm.start("distct", "reconstruct", "s.zarr", "v.zarr", *endless)
    wait_until(lambda: "Iterations of sirt" in farm.said(run))
    browser.get(f"http://{farm.dashboard}/distct")
    wanted = ["figure:not(.preview) img", ".preview img", "polyline"]
    script = f"return {wanted}.every(name => document.querySelector(name))"
    wait_until(lambda: browser.execute_script(script))
    browser.save_screenshot(tmp_path / "dashboard.png")
    assert "of about 100000" in text_of(browser)
    assert re.fullmatch(r"about \d.* left", text_of(browser, ".state"))

    kill(worker)
    wait_until(lambda: "was lost" in text_of(browser) and "has left" in text_of(browser))
    kill(run)
    wait_until(lambda: text_of(browser, ".state").startswith("stopped"))
    kill(scheduler)
    wait_until(lambda: "does not answer" in text_of(browser, "#lost"))
    farm.scheduler()
    wait_until(lambda: "started again" in text_of(browser, "#lost"))
    assert "Iterations of sirt" in text_of(browser, "main")


def test_ended_work_has_no_time_left_and_a_failure_has_its_cause(client, browser):
    with DaskRunner(client).holding() as runner:
        runner.emit(QueueChanged("lot", [("b", "Solving")], ["c"], 1, [], seconds_left=505))
        job = runner.for_job(lambda event: None, threading.Event())
        job.emit(StageStarted("Iterations of auto", "a.zarr", 300, 0, 0, seconds=58))
        job.emit(Iterated(40, 0.1, None, expects=40, seconds_left=58))
        job.emit(StageStarted("Slices by auto", "a.zarr", 32, 2, 0))
        job.emit(TaskEnded(16, "<b>No space</b> on the disk", None))
        job.emit(TaskEnded(16, "", None))
        browser.get(client.dashboard_link.replace("status", "distct"))
        states = browser.execute_script(
            "return Object.fromEntries([...document.querySelectorAll('section')].map("
            "one => [one.querySelector('h2').innerText, one.querySelector('.state').innerText]))"
        )
        assert re.fullmatch(r"about 8 min.* left", states["Batch into lot"])
        assert states["a.zarr: Iterations of auto"] == "finished"
        assert states["a.zarr: Slices by auto"] == "ended with failures"
        assert "<b>No space</b> on the disk" in text_of(browser)
    wait_until(lambda: "2 not done" in text_of(browser))
