from tests.runtime.farm import SLOW_FLAGS, slabs_done, wait_until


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
