"""Volumes and batches that the second release made of files, by `auto`. Never write them again.

format_1_from_files/make.py tells how. The unfinished stack has one slab of two. The unfinished
cone, alone and in the batch, has a checkpoint after five iterations.
"""

import json
import tarfile
from pathlib import Path

import pytest

import distct
from distct.pipeline.opening import FileSource
from distct.runtime.events import Iterated
from distct.runtime.runner import ThreadRunner
from tests.batch.lots import dates_in, rows_in
from tests.scenes import distance
from tests.store.test_released_formats import opened

pytestmark = pytest.mark.filterwarnings("ignore:.*(Left out view 7|taken for bores)")


@pytest.fixture
def stores(tmp_path):
    with tarfile.open(Path(__file__).with_name("format_1_from_files") / "stores.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python 3.11.4 has it.
        archive.extractall(tmp_path)
    for record in tmp_path.rglob("*.part"):  # A batch knows its scans by their paths.
        record.write_text(record.read_text().replace("/tmp/released", tmp_path.as_posix()))
    return tmp_path


@pytest.fixture
def iterations(monkeypatch):
    """Those that any solver reports."""
    heard = []

    def emit(_, event):
        if isinstance(event, Iterated):
            heard.append(event.iteration)

    monkeypatch.setattr(ThreadRunner, "emit", emit)
    return heard


def assert_as_released(stores, name, cli):
    assert cli("verify", stores / "unfinished" / name).status == 0
    found, released = (opened(stores / state / name) for state in ("unfinished", "finished"))
    for key in ("distct_version", "findings", "choice", "input_digest"):
        assert found.attrs[key] == released.attrs[key]
    # Another processor rounds otherwise, and may stop a step sooner or later.
    assert max(map(distance, found["mu"], released["mu"])) < 1e-3


@pytest.mark.parametrize("name", ["stack", "cone", "batch/stack", "batch/cone"])
def test_a_finished_volume_is_whole(name, stores, cli):
    store = stores / f"finished/{name}.zarr"
    assert json.loads(cli("info", store, "--json").out)["kind"] == "volume"
    assert cli("verify", store).status == cli("report", store).status == 0


@pytest.mark.parametrize("name", ["stack", "cone"])
def test_an_unfinished_volume_resumes_to_the_released_result(name, stores, cli, iterations):
    output = stores / f"unfinished/{name}.zarr"
    before = dates_in(output / "mu")
    distct.reconstruct(distct.open_scan(stores / "scans" / name), output=output)
    assert name == "stack" or iterations[0] == 6
    assert before.items() < dates_in(output / "mu").items()
    assert_as_released(stores, f"{name}.zarr", cli)


def test_a_finished_batch_opens_no_scan_and_keeps_its_results(stores, monkeypatch):
    batch = stores / "finished/batch"
    before = rows_in(batch)
    monkeypatch.delattr(FileSource, "__init__")
    distct.run_batch(stores / "scans", batch)
    paths = {"input": None, "volume": None}
    assert [row | paths for row in rows_in(batch).values()] == [r | paths for r in before.values()]


def test_a_finished_batch_is_searched_again_before_it_is_judged(stores, monkeypatch):
    before = dates_in((batch := stores / "finished/batch") / "cone.zarr/mu")
    monkeypatch.delattr(FileSource, "__init__")
    table = distct.run_batch(stores / "scans", batch, max_flaw=100)
    assert all("The shape was not examined" in reason for reason in table["reason"].values)
    assert dates_in(batch / "cone.zarr/mu") == before


def test_an_unfinished_batch_goes_on_from_its_checkpoint(stores, cli, iterations):
    batch = stores / "unfinished/batch"
    before = dates_in(batch / "stack.zarr")
    distct.run_batch(stores / "scans", batch)
    assert (iterations[0], dates_in(batch / "stack.zarr")) == (6, before)
    kinds = {name: row["kind"] for name, row in rows_in(batch).items()}
    assert kinds == {"cone": "void", "stack": ""}
    assert_as_released(stores, "batch/cone.zarr", cli)
