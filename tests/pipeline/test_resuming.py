import errno
import json
import os
import shutil
import warnings
from dataclasses import fields, replace

import numpy as np
import pytest
import xarray as xr
import zarr

import distct
from distct.calibration.detector.edges import LingeringEdges, LingeringTexture
from distct.calibration.geometry import axis, direction
from distct.calibration.geometry.alignment import Alignment
from distct.calibration.record import Finding
from distct.calibration.residual import ResidualCheck
from distct.errors import RunStoppedError, SlabsFailedError
from distct.io.store import lock
from distct.io.store.access import open_store
from distct.io.store.shards import finished_slabs
from distct.pipeline.dataset_source import DatasetSource
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run as run_job
from distct.preprocess.steps import Steps
from distct.runtime.runner import ThreadRunner
from tests.runtime.farm import slabs_done, write_scan
from tests.scenes import GRID, counts_of, describe, distance, fan, parallel, stack_of, write_series


class Counting(ThreadRunner):
    """Interrupts at the first task called `stop_at` but one."""

    def __init__(self, stop_at=None):
        super().__init__(threads=1)
        self.names, self.stop_at = [], stop_at

    def run(self, tasks):
        for task in tasks:
            if task.name == self.stop_at and task.name in self.names:
                raise KeyboardInterrupt
            self.names.append(task.name)
            yield from super().run([task])


@pytest.fixture
def series(tmp_path):
    write_series(tmp_path, counts_of(stack_of(parallel(30, center=41.0), 70)))
    path = describe(tmp_path, parallel(30), data="img*.tif")
    # These two are slow, and the tests of findings below go through them.
    path.write_text(path.read_text() + "[preprocess]\nalign = false\ncheck = false\n")
    return path


def test_a_rerun_keeps_the_weight_and_the_staged_copy(series, tmp_path):
    output, expected = tmp_path / "v.zarr", distct.reconstruct(distct.open_scan(series))
    with pytest.raises(KeyboardInterrupt):
        distct.reconstruct(distct.open_scan(series), output=output, client=Counting("auto_slab"))
    found = distct.reconstruct(
        distct.open_scan(series), output=output, client=(again := Counting())
    )
    assert again.names == ["check_slab"] * 2 + ["auto_slab"] * (
        len(finished_slabs(str(output))) - 1
    )
    xr.testing.assert_equal(found.load(), expected)
    assert [path.name for path in tmp_path.glob("v.zarr*")] == ["v.zarr"]


def test_an_import_goes_on(series, tmp_path):
    def run(runner):
        return run_job(ImportJob(distct.open_scan(series), str(tmp_path / "s.zarr")), runner)

    with pytest.raises(KeyboardInterrupt):
        run(Counting("import_rows"))
    np.testing.assert_array_equal(
        run(again := Counting())["sinogram"], distct.open_scan(series)["sinogram"]
    )
    assert again.names.count("import_rows") == 4


def test_other_settings_and_a_changed_input_are_refused_by_name(series, cli, scheduler, tmp_path):
    command = (
        "reconstruct",
        series,
        tmp_path / "v.zarr",
        "--scheduler",
        scheduler,
        "--method",
        "sirt",
    )
    assert "Found the centre" in cli(*command).err
    again = cli(*command)
    assert (again.status, "Found the centre" in again.err, "already done" in again.err) == (
        0,
        False,
        True,
    )
    for flags, named in {
        ("--method", "fbp"): "method was sirt, now fbp",
        ("--set", "iterations=7"): "iterations was 200, now 7",
        ("--views", "::2"): "views were 30, now 15",
        ("--rows", "1:"): "rows was 70 from 0 to 69",
        ("--center", "30"): "center was 4",
        ("--size", "50"): "size was 80, now 50",
        ("--bin", "2"): "bin was",
        ("--preprocess", "stripes=off"): "stripes was True",
    }.items():
        ran = cli(*command, *flags)
        assert (ran.status, named in ran.err, "--overwrite" in ran.err) == (2, True, True), ran.err
    shutil.copy(tmp_path / "img2.tif", tmp_path / "img3.tif")
    assert "input has changed" in cli(*command).err


@pytest.mark.parametrize("kind", ["numpy", "zarr"])
def test_a_changed_array_is_refused(kind, tmp_path):
    values = stack_of(fan(20), 40)
    values = values if kind == "numpy" else zarr.create_array(tmp_path / "a.zarr", data=values)

    def run():
        return distct.reconstruct(
            distct.make_scan(values, fan(20)), "fbp", output=tmp_path / "v.zarr"
        )

    xr.testing.assert_identical(run().load(), run().load())
    values[3, 35, 7] += 1
    with pytest.raises(distct.DistctError, match="input has changed"):
        run()


def test_a_failing_slab_is_named_and_the_rest_finish(tmp_path):
    write_scan(tmp_path / "s.zarr", rows=96)
    shard, output = tmp_path / "s.zarr/sinogram/c/0/2/0", tmp_path / "v.zarr"
    whole = shard.read_bytes()

    def run():
        return distct.reconstruct(
            distct.open_scan(tmp_path / "s.zarr"), grid=GRID, output=output, client=Counting()
        )

    os.truncate(shard, 99)
    with pytest.raises(SlabsFailedError, match=r"1 of 3 slabs failed: 1 \(slices 32:64\)"):
        run()
    assert slabs_done(output) == 2
    shard.write_bytes(whole)
    assert np.isfinite(run()["mu"]).all()


@pytest.mark.parametrize(
    "file", ["mu/c/1/0/0", "s1/mu/c/1/0/0", "residual/c/1/0", "records/checksum/c/1/0"]
)
@pytest.mark.parametrize("kept", [0, 5, None])
def test_any_damage_is_named_and_repaired(file, kept, cli, tmp_path):
    scan, output = distct.make_scan(stack_of(fan(12), 61), fan(12)), tmp_path / "v.zarr"
    method = distct.methods.SbIR(iterations=2)
    expected = distct.reconstruct(scan, method, output=output, client=Counting()).load()
    (output / file).unlink() if kept is None else os.truncate(output / file, kept)
    ran = cli("verify", output)
    assert (ran.status, "slab 1 (slices 32:61)" in ran.err) == (1, True)
    found = distct.reconstruct(scan, method, output=output, client=(again := Counting()))
    xr.testing.assert_identical(found.load(), expected)
    assert (again.names.count("sbir_slab"), cli("verify", output).status) == (1, 0)


def test_another_machines_lock_holds_only_while_it_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    path = str(tmp_path / "v.zarr")
    with lock.locked(path):
        left_behind = json.loads((tmp_path / "v.zarr.lock").read_text())
        monkeypatch.setattr(lock, "_machine", lambda: "elsewhere")
        with pytest.raises(distct.DistctError, match="Another run"), lock.locked(path):
            pass
    (tmp_path / "v.zarr.lock").write_text(json.dumps(left_behind))
    with lock.locked(path):
        assert json.loads((tmp_path / "v.zarr.lock").read_text())["machine"] == "elsewhere"


def test_a_run_that_lost_its_lock_writes_no_more(tmp_path):
    class Robbed(Counting):
        def run(self, tasks):
            for outcome in super().run(tasks):
                if self.names[-1] != "sample_rows":
                    (tmp_path / "v.zarr.lock").write_text("another run's")
                yield outcome

    scan, output = distct.make_scan(stack_of(fan(12), 96), fan(12)), tmp_path / "v.zarr"
    with pytest.raises(RunStoppedError, match="lost its lock"):
        distct.reconstruct(scan, "fbp", output=output, client=Robbed())
    assert [path.name for path in (output / "mu/c").iterdir()] == ["0"]
    assert (tmp_path / "v.zarr.lock").read_text() == "another run's"


def test_a_file_system_needs_no_hard_links(series, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    found = distct.reconstruct(distct.open_scan(series), "fbp", output=tmp_path / "v.zarr")
    xr.testing.assert_equal(found.load(), distct.reconstruct(distct.open_scan(series), "fbp"))


@pytest.mark.parametrize("stored", [False, True])
def test_python_goes_on_with_the_findings_of_the_first_run(stored, tmp_path, monkeypatch):
    truly = fan(40, turn=-360, center=41.0)
    write_series(tmp_path, counts_of(stack_of(truly, 70)))
    source, output = describe(tmp_path, fan(40), data="img*.tif"), tmp_path / "v.zarr"
    warnings.filterwarnings("ignore", ".*turned the other way")
    if stored:
        run_job(ImportJob(distct.open_scan(source), source := tmp_path / "s.zarr"), ThreadRunner())

    def run(**options):
        scan = distct.open_scan(source, center="auto").isel(view=slice(1, None))
        return distct.reconstruct(scan, "fbp", **options)

    expected = run()
    with pytest.raises(KeyboardInterrupt):
        run(output=output, client=Counting("fbp_slab"))
    # A later release may estimate otherwise.
    monkeypatch.setattr(axis, "find_center", lambda *_: axis.CenterEstimate(37.0))
    monkeypatch.setattr(direction, "find_direction", lambda *_: 1)
    monkeypatch.setattr(Alignment, "estimate", Finding.estimate)
    monkeypatch.setattr(ResidualCheck, "estimate", Finding.estimate)
    xr.testing.assert_equal(run(output=output).load(), expected)
    assert run().attrs["findings"]["center"] == 37

    if not stored:  # What was found in other files is not taken over.
        write_series(tmp_path, counts_of(stack_of(truly, 70, seed=1)))
        with pytest.raises(distct.DistctError, match="other settings"):
            run(output=output)


@pytest.mark.parametrize("by_command", [False, True])
def test_a_released_store_goes_on_without_the_newer_repairs(by_command, tmp_path, cli, request):
    shaken = fan(40, shifts=np.random.default_rng(0).normal(0, 1.5, 40))
    counts = counts_of(stack_of(shaken, 70))
    counts[7], counts[:, 30:34, 20:26] = 1, 0
    write_series(tmp_path, counts)
    source, output = describe(tmp_path, fan(40), data="img*.tif"), tmp_path / "v.zarr"
    warnings.simplefilter("ignore", distct.DistctWarning)
    names = [one.name for one in fields(Steps)]
    newer = names[names.index("find_direction") + 1 :]
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(LingeringEdges, "estimate")
        patch.delattr(LingeringTexture, "estimate")
        released = distct.open_scan(source, preprocess=dict.fromkeys(newer, False))
    with pytest.raises(KeyboardInterrupt):
        distct.reconstruct(released, "fbp", output=output, client=Counting("fbp_slab"))
    header = json.loads((output / "zarr.json").read_text())
    attrs = header["attributes"]
    attrs["findings"] = {key: attrs["findings"][key] for key in ("reversed", "center", "roll_deg")}
    attrs["preprocess"] = {k: v for k, v in attrs["preprocess"].items() if k not in newer}
    del attrs["warnings"], attrs["input_files"]
    (output / "zarr.json").write_text(json.dumps(header))

    if by_command:
        flags = "--method", "fbp", "--scheduler", request.getfixturevalue("scheduler")
        assert cli("reconstruct", source, output, *flags).status == 0
    else:
        scan = distct.open_scan(source)
        assert (scan.sizes["view"], "mask" in scan, "shifts" in scan.coords) == (39, True, True)
        distct.reconstruct(scan, "fbp", output=output)
    xr.testing.assert_equal(
        open_store(str(output))["mu"], distct.reconstruct(released, "fbp")["mu"]
    )


def test_views_are_picked_by_their_numbers_in_the_files(tmp_path, cli, scheduler):
    counts = counts_of(stack_of(fan(40), 70))
    counts[6] = 1
    write_series(tmp_path, counts)
    source, output = describe(tmp_path, fan(40), data="img*.tif"), tmp_path / "v.zarr"
    flags = "--method", "fbp", "--views", "::2", "--scheduler", scheduler
    assert "view 6" in cli("reconstruct", source, output, *flags).err
    volume, views = open_store(str(output)), np.delete(np.arange(0, 40, 2), 3)
    expected = distct.make_scan(stack_of(fan(40), 70)[views], fan(40)[views])
    assert distance(volume["mu"], distct.reconstruct(expected, "fbp")["mu"]) < 0.03


def test_files_keep_the_digest_that_format_1_gave_them(series, monkeypatch):
    for later in (LingeringEdges, LingeringTexture):  # The first release had neither finding.
        monkeypatch.delattr(later, "estimate")
    scan = distct.open_scan(series, center=41.0)
    reader = replace(*DatasetSource(scan).readers.values(), fingerprint="files")
    assert DatasetSource(reader.scan()).data_digest() == "f56afb1aae0b3f6a903f11613fac0c4b"


def test_a_chunk_that_is_cut_short_never_reaches_the_decompressor(tmp_path):
    output = tmp_path / "v.zarr"
    distct.reconstruct(distct.make_scan(stack_of(fan(12), 2), fan(12)), "fbp", output=output)
    os.truncate(output / "mu/c/0/0/0", 1000)
    with pytest.raises(ValueError, match="cut short"):
        open_store(str(output))["mu"].load()
