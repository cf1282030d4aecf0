import shutil
import threading

import numpy as np
import pytest
import xarray as xr

import distct
from distct.batch import work
from distct.batch.admission import AdmissionQueue, Demand
from distct.diagnostics import report
from distct.errors import InputError, WorkerGroupError
from distct.io.store.flaws import kept_flaws
from distct.pipeline.options import ReadOptions
from docs.tables import COMMANDS
from tests.batch.lots import VOID_AT, dates_in, rows_in, write_header, write_part, write_views
from tests.runtime.farm import wait_until


@pytest.fixture
def batch(tmp_path):
    """Run the scans of tmp_path/scans into tmp_path/out."""

    def run(method="fdk", inputs=tmp_path / "scans", **options):
        return distct.run_batch(inputs, tmp_path / "out", method, **options)

    return run


def column(table, name):
    return table[name].to_series().to_dict()


def test_the_command_goes_on_past_broken_scans(cli, scheduler, tmp_path):
    scans, out = tmp_path / "scans", tmp_path / "out"
    write_part(scans / "monday/part", void=3.0)
    write_part(scans / "tuesday/Part")
    (scans / "cut.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    write_views(scans / "short", slice(0, 40))
    write_header(scans / "short")
    command = ("batch", scans, out, "--method", "fdk", "--max-flaw", 2, "--scheduler", scheduler)
    assert cli(*command, "--dry-run").out.count("Memory:") == 2
    assert not out.exists()

    ran, rows = cli(*command), rows_in(out)
    assert ran.status == 1
    assert "2 of 4 scans could not be finished" in ran.err
    assert sorted(one.stem for one in out.glob("*.zarr*")) == ["Part-tuesday", "part-monday"]
    assert "damaged" in rows["cut"]["cause"]
    assert "48 angles for the 40 projections" in rows["short"]["cause"]
    assert [row["verdict"] for row in rows.values()] == ["unsure", "fail", "pass", "unsure"]
    found = [float(rows["part-monday"][name]) for name in ("largest_flaw", *"xyz")]
    np.testing.assert_allclose(found, [3.0, *VOID_AT], atol=0.25)
    assert kept_flaws(str(out / "part-monday.zarr")).sizes["flaw"] == 1
    alone = distct.reconstruct(distct.open_scan(scans / "monday/part"), "fdk")
    stored = xr.open_zarr(out / "part-monday.zarr", consolidated=False)
    np.testing.assert_allclose(stored["mu"], alone["mu"], atol=1e-6)

    (scans / "cut.h5").unlink()
    write_views(scans / "short", slice(40, 48))
    assert cli(*command).status == 0  # A part that fails is no broken scan.
    assert {row["state"] for row in rows_in(out).values()} == {"done"}


def test_a_finished_scan_is_not_opened_again_even_for_a_new_limit(batch, tmp_path, monkeypatch):
    write_part(tmp_path / "scans/a", void=3.0)
    assert batch(max_flaw=2)["verdict"].item() == "fail"
    before = dates_in(tmp_path / "out/a.zarr")
    monkeypatch.delattr(ReadOptions, "open")
    assert batch(max_flaw=4)["verdict"].item() == "pass"
    moved = (tmp_path / "scans").rename(tmp_path / "archive")
    assert column(batch(inputs=moved), "state") == {"a": "done"}
    changed = {file.name for file, _ in dates_in(tmp_path / "out/a.zarr").items() - before.items()}
    assert changed == {"inspection.json", "surfaces.npz"}  # The store has the new verdict.


def test_other_settings_or_files_are_refused_until_overwritten(batch, tmp_path):
    write_part(tmp_path / "scans/a")
    batch()
    before = dates_in(tmp_path / "out/a.zarr")
    with pytest.warns(distct.DistctWarning, match="other settings: method was fdk, now cgls"):
        assert batch("cgls", max_flaw=2)["verdict"].item() == "unsure"
    write_part(tmp_path / "scans/a", void=3.0)
    with pytest.warns(distct.DistctWarning, match="input has changed"):
        assert batch()["state"].item() == "broken"
    assert dates_in(tmp_path / "out/a.zarr") == before
    assert batch(max_flaw=2, overwrite=True)["verdict"].item() == "fail"


def test_a_damaged_volume_is_mended(batch, tmp_path):
    write_part(tmp_path / "scans/a")
    batch()
    shard = tmp_path / "out/a.zarr/mu/c/0/0/0"
    whole = shard.read_bytes()
    shard.unlink()
    assert batch()["state"].item() == "done"
    assert shard.read_bytes() == whole


def test_a_later_namesake_leaves_the_first_its_name_and_its_row(batch, tmp_path):
    first, later = write_part(tmp_path / "z/part"), write_part(tmp_path / "a/PART", void=3.0)
    batch(inputs=first)
    assert column(batch(inputs=[later]), "flaws") == {"PART-a": 1}
    assert [row["state"] for row in rows_in(tmp_path / "out").values()] == ["done", "done"]
    shutil.rmtree(tmp_path / "out/.distct-batch")  # The volumes still say whose they are.
    assert column(batch(inputs=[later, first]), "flaws") == {"PART-a": 1, "part": 0}


def test_a_scan_that_changes_while_it_is_read_gets_no_result(batch, tmp_path, monkeypatch):
    folder, run = write_part(tmp_path / "scans/a"), work.run
    monkeypatch.setattr(work, "run", lambda *given: (write_part(folder, 3.0), run(*given))[1])
    with pytest.warns(distct.DistctWarning, match="changed while it was read"):
        assert batch(max_flaw=4)["verdict"].item() == "unsure"


def test_a_scan_that_loses_its_worker_gets_one_try_alone(batch, tmp_path, monkeypatch):
    tries, run = [], work.run

    def run_or_die(job, *others):
        tries.append(job.output.path[-6])
        if tries[-1] == "a" or tries.count("b") == 1:
            raise WorkerGroupError("A worker was lost.")
        return run(job, *others)

    monkeypatch.setattr(work, "run", run_or_die)
    for name in "ab":
        write_part(tmp_path / "scans" / name)
    with pytest.warns(distct.DistctWarning, match="That of a: A worker was lost"):
        assert column(batch(), "state") == {"a": "broken", "b": "done"}
    assert sorted(tries) == list("aabb")


def test_scans_side_by_side_keep_their_own_warnings(batch, tmp_path, monkeypatch):
    both, run = threading.Barrier(2, timeout=60), work.run

    def run_together(job, *others):
        both.wait()
        if job.output.path.endswith("b.zarr"):
            report("odd", "untrusted", "This is odd.")
        both.wait()
        return run(job, *others)

    monkeypatch.setattr(work, "run", run_together)
    for name in "ab":
        write_part(tmp_path / "scans" / name)
    for _ in range(2):  # The second run only recalls them.
        with pytest.warns(distct.DistctWarning, match="^b: This is odd"):
            table = batch(max_flaw=2)
        assert column(table, "warnings") == {"a": "", "b": "This is odd."}
        assert column(table, "verdict") == {"a": "pass", "b": "unsure"}


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (("--rows", "4:20"), "Only some of the part's slices"),
        (("--size", 28), "narrower than the scan"),
        (("--max-flaw", 1), "may not show a flaw under 1.5 mm"),
        (("--views", "0:20"), "cover an arc of 150 degrees"),
    ],
)
def test_a_part_in_doubt_does_not_pass(flags, reason, cli, scheduler, tmp_path):
    source, common = write_part(tmp_path / "a"), ("--method", "fdk", "--scheduler", scheduler)
    assert cli("batch", source, tmp_path / "out", *common, "--max-flaw", 9, *flags).status == 0
    row = rows_in(tmp_path / "out")["a"]
    assert row["verdict"] == "unsure"
    assert reason in row["reason"]


def test_a_part_with_no_scale_does_not_pass(batch, tmp_path):
    (folder := tmp_path / "scans/a").mkdir(parents=True)
    chords = 0.1 * np.sqrt((100 - (np.arange(32) - 15.5) ** 2).clip(0))
    np.save(folder / "data.npy", np.tile(chords, (48, 8, 1)))
    (folder / "scan.toml").write_text(
        'data = "data.npy"\nvalues = "line-integrals"\n'
        '[geometry]\nbeam = "parallel"\nangles_deg = { stop = 180 }\n'
    )
    table = batch("fbp", max_flaw=9)
    assert table["verdict"].item() == "unsure"
    assert "--pitch" in table["reason"].item()


@pytest.mark.parametrize(
    "flags",
    ["--max-flaw 0", "--rows a", "--bin 0", "--size 0", "--preprocess x=1", "--set x=1"],
)
def test_a_bad_option_is_refused_before_any_work(flags, cli, tmp_path):
    ran = cli("batch", write_part(tmp_path / "a"), tmp_path / "out", *flags.split())
    assert (ran.status, ran.err.count("Error:")) == (2, 1)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["summary.csv", "index.html", "scan.toml"])
def test_a_folder_with_foreign_files_is_left_alone(name, batch, tmp_path):
    write_part(tmp_path / "scans/a")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    with pytest.raises(InputError, match="folder"):
        batch(overwrite=True)
    assert [one.read_text() for one in (tmp_path / "out").iterdir()] == ["mine"]


def test_it_takes_every_flag_of_reconstruct():
    theirs, own = (
        {p.opts[0] for p in COMMANDS[name].params if p.param_type_name == "option"}
        for name in ("reconstruct", "batch")
    )
    assert own == theirs | {
        "--watch",
        "--max-flaw",
        "--rules",
        "--reference",
        "--contrast",
        "--field",
    }


@pytest.mark.parametrize(
    ("first", "second", "together"),
    [
        (Demand(4, True, False), Demand(4, True, False), True),
        (Demand(6, True, False), Demand(6, True, False), False),
        (Demand(1, True, True), Demand(1, True, False), False),
        (Demand(1, True, True), Demand(1, False, True), True),
        (Demand(1, False, True), Demand(1, False, True), False),
    ],
)
def test_which_steps_run_side_by_side(first, second, together):
    admission = AdmissionQueue()
    admission.admit(0, first, room=10)
    (thread := threading.Thread(target=admission.admit, args=(1, second, 10), daemon=True)).start()
    wait_until(lambda: admission._waiting or 1 in admission._held)
    with admission._changed:
        assert (1 in admission._held) == together
    admission.release(0)
    thread.join(60)
    assert admission._held == {1: second}
