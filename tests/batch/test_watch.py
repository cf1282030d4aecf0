import os
import shutil
import signal
import threading

import dask
import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr

import distct
from distct.batch.finding import find_scans
from distct.batch.run import Batch
from distct.batch.watching import ScanWatcher
from distct.pipeline.options import VolumeOptions
from distct.runtime.runner import ThreadRunner
from tests.batch.lots import dates_in, rows_in, sinogram, write_header, write_part, write_views
from tests.runtime.farm import Farm, kill, wait_until
from tests.scenes import write_exchange


def test_a_scan_must_rest_for_longer_than_it_has_paused(tmp_path):
    counted, open_ended = find_scans(
        [write_header(tmp_path / "a"), write_header(tmp_path / "b", "{ stop = 360 }")], frozenset()
    )
    watch = ScanWatcher()
    assert [watch.has_settled(counted, "1", now) for now in (0, 9, 10)] == [False, False, True]
    assert [watch.has_settled(counted, "2", now) for now in (20, 79, 80)] == [False, False, True]
    assert [watch.has_settled(open_ended, "1", now) for now in (0, 29, 30)] == [False, False, True]


@pytest.fixture
def watched(tmp_path, monkeypatch):
    """Watch tmp_path/scans in a thread. This gives a wait for some words in a scan's row."""
    (tmp_path / "scans").mkdir()
    monkeypatch.setattr("distct.batch.watching._CAUTION", 0)
    request, runner, stop = (
        VolumeOptions(distct.methods.get("fdk")),
        ThreadRunner(),
        threading.Event(),
    )
    with dask.config.set({"distct.watch-quiet": "0.2s"}):
        batch = Batch(tmp_path / "scans", tmp_path / "out", request, max_flaw=2, watch=True)

    def watch():
        with pytest.raises(KeyboardInterrupt):
            batch.run(runner)

    def interruptible(*given, round_=batch._round):
        if stop.is_set():
            raise KeyboardInterrupt
        round_(*given)

    batch._round = interruptible
    (thread := threading.Thread(target=watch)).start()
    yield lambda name, words: wait_until(
        lambda: words in " ".join(rows_in(tmp_path / "out").get(name, {}).values()), 60
    )
    stop.set()
    thread.join()


def test_only_whole_scans_are_taken_and_a_change_withdraws_the_verdict(watched, tmp_path):
    first, last = tmp_path / "scans/first", tmp_path / "scans/last"
    write_header(first)
    write_views(first, slice(0, 47))
    write_views(last, slice(0, 48), void=3.0)
    watched("first", "48 angles for the 47")
    watched("last", "describes a scan")
    tifffile.imwrite(first / "img47.tif", np.zeros((24, 32), np.uint16))
    watched("first", "is blank")
    assert not list((tmp_path / "out").glob("*.zarr"))

    write_views(first, slice(47, 48))
    write_header(last)
    watched("first", "done pass")
    watched("last", "done fail")
    before = dates_in(tmp_path / "out/first.zarr")
    write_views(first, slice(0, 48), void=3.0)
    watched("first", "input has changed")
    assert dates_in(tmp_path / "out/first.zarr") == before
    assert rows_in(tmp_path / "out")["first"]["verdict"] == "unsure"


@pytest.mark.parametrize("unwritten", ["absent", "blank", "cut"])
def test_a_scan_taken_in_a_stalled_copy_is_made_again_once_whole(unwritten, watched, tmp_path):
    whole = write_header(tmp_path / "whole", "{ stop = 360 }")
    write_views(whole, slice(0, 48), void=3.0)
    copy = shutil.copytree(whole, tmp_path / "copy")
    late = [copy / f"img{k}.tif" for k in range(20, 30)]
    for file in late:
        if unwritten == "blank":
            tifffile.imwrite(file, np.zeros((24, 32), np.uint16))
        elif unwritten == "cut":
            file.write_bytes(file.read_bytes()[:900])
        else:
            file.unlink()
    if unwritten == "absent":  # The names must leave no gap.
        for k in range(30, 48):
            (copy / f"img{k}.tif").unlink()
    copy = copy.rename(tmp_path / "scans/part")
    watched("part", "broken" if unwritten == "cut" else "done")

    shutil.copytree(whole, copy, dirs_exist_ok=True)
    expected = distct.run_batch(whole, tmp_path / "expected", "fdk")["largest_flaw"].item()
    watched("part", f"{expected:.10g}")
    made, wanted = (
        xr.open_zarr(tmp_path / path, consolidated=False)["mu"]
        for path in ("out/part.zarr", "expected/whole.zarr")
    )
    np.testing.assert_allclose(made, wanted, atol=1e-6)


def test_a_scan_is_tried_again_when_the_file_that_it_links_to_is_whole(watched, tmp_path):
    master = write_exchange(tmp_path / "m.h5", sinogram()[:, 10:12], np.arange(48) * 3.75)
    with h5py.File(master, "a") as file, h5py.File(frames := tmp_path / "frames.h5", "w") as other:
        other["data"] = file.pop("exchange/data")[:]
        file["exchange/data"] = h5py.ExternalLink("frames.h5", "data")
    (tmp_path / "scans/frames.h5").write_bytes(frames.read_bytes()[:5000])
    master.rename(tmp_path / "scans/m.h5")
    watched("m", "broken")
    frames.replace(tmp_path / "scans/frames.h5")
    watched("m", "done")


def test_a_scan_is_tried_again_when_it_is_filled_in_under_its_old_date(watched, tmp_path):
    scan = write_exchange(tmp_path / "m.h5", sinogram()[:, 10:12], np.arange(48) * 3.75)
    (reserved := tmp_path / "reserved").write_bytes(bytes(scan.stat().st_size))
    for file, state in ((reserved, "broken"), (scan, "done")):
        os.utime(file, (1e9, 1e9))
        file.replace(tmp_path / "scans/m.h5")
        watched("m", state)


@pytest.mark.extra
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_watch_ends_cleanly_in_the_middle_of_a_scan(ending, tmp_path):
    write_part(tmp_path / "scans/a")
    endless = ("--method", "sirt", "--set", "iterations=1000000", "--watch")
    with Farm(tmp_path) as farm:
        run = farm.start("distct", "batch", "scans", "out", *endless, DASK_DISTCT__WATCH_QUIET="1s")
        wait_until((tmp_path / "out/a.zarr").exists)
        run.send_signal(ending)
        assert run.wait(60) == 0, farm.said(run)
        assert "Traceback" not in farm.said(run)
    assert rows_in(tmp_path / "out")["a"]["state"] == "waiting"
    assert not list((tmp_path / "out").glob("*.lock"))


@pytest.mark.extra
def test_a_killed_batch_of_30_redoes_no_finished_scan(tmp_path):
    scans, out = tmp_path / "scans", tmp_path / "out"
    for name in [*(f"lot/{k}" for k in range(26)), "other/0"]:
        write_part(scans / name)
    (scans / "cut.h5").write_text("cut")
    write_header(scans / "no images")
    write_views(scans / "no header", slice(0, 48))

    def in_state(state):
        return [name for name, row in rows_in(out).items() if row["state"] == state]

    with Farm(tmp_path) as farm:
        run = farm.start("distct", "batch", scans, out, "--method", "fdk")
        wait_until(lambda: len(in_state("done")) >= 10)
        kill(run)
        before = {name: dates_in(out / f"{name}.zarr") for name in in_state("done")}
        assert len(before) < 27
        run = farm.start("distct", "batch", scans, out, "--method", "fdk")
        assert run.wait(240) == 1, farm.said(run)
    assert before == {name: dates_in(out / f"{name}.zarr") for name in before}
    assert len(in_state("done")) == len(list(out.glob("*.zarr*"))) == 27
    assert len({rows_in(out)[name]["cause"] for name in in_state("broken")}) == 3
