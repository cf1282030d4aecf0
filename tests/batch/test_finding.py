from collections import Counter

import h5py
import numpy as np
import pytest

from distct.batch.finding import find_scans
from distct.batch.folder import BatchFolder
from distct.batch.signatures import scan_signature
from distct.io.formats import files
from tests.batch.lots import write_header, write_part, write_views
from tests.runtime.farm import write_scan
from tests.scenes import write_exchange

HEADER = "[XTekCT]\nName=part\n"


def stems(inputs, folder):
    return [source.stem for source in find_scans(inputs, BatchFolder(folder).outputs())]


def test_a_folder_gives_its_scans_and_what_is_left_of_others(tmp_path):
    write_part(tmp_path / "lot 2/no. 7")
    write_views(tmp_path / "no header", slice(0, 3))
    write_exchange(tmp_path / "b.h5", np.zeros((4, 2, 8)), np.arange(4))
    write_scan(tmp_path / "store.zarr", rows=1)
    (tmp_path / "cut.mat").write_text("MATLAB")
    (tmp_path / "notes.txt").write_text("Two lots.")
    (tmp_path / "photo.png").write_bytes(b"")
    (tmp_path / "loop").symlink_to(tmp_path)
    write_part(tmp_path / "out/not an input")
    inputs = [tmp_path, tmp_path / "lot 2/no. 7/scan.toml", tmp_path / "out/index.html"]
    assert stems(inputs, tmp_path / "out") == ["b", "cut", "no. 7", "no header", "store"]


def test_the_files_of_a_scan_are_no_scans(tmp_path):
    write_views(tmp_path / "maker/projections", slice(0, 3))
    for folder in ("maker", "maker/projections"):
        (tmp_path / folder / "part.xtekct").write_text(HEADER)
    write_views(tmp_path / "images", slice(0, 3))
    write_exchange(tmp_path / "raw.h5", np.zeros((4, 2, 8)), np.arange(4))
    (tmp_path / "weld.toml").write_text('data = "raw.h5"\nflats = "images"\n')
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = np.ones((4, 2, 8))
    with h5py.File(write_exchange(tmp_path / "m.h5", np.zeros((4, 2, 8)), range(4)), "a") as file:
        del file["exchange/data"]
        file["exchange/data"] = h5py.ExternalLink("frames.h5", "data")
    assert stems([tmp_path], tmp_path / "out") == ["m", "weld", "maker"]


@pytest.mark.parametrize("are_scans", [True, False])
def test_folders_that_link_to_each_other_are_not_searched_again(are_scans, tmp_path, monkeypatch):
    lots = [tmp_path / f"lot{k}" for k in range(10)]
    scans = [write_header(lot if are_scans else lot / f"part of {lot.name}") for lot in lots]
    for lot in lots:
        for k, other in enumerate(lots):
            (lot / f"link{k}").symlink_to(other)
    visits, visible = Counter(), files.visible_entries

    def counted(folder):
        visits[folder.resolve()] += 1
        assert visits[folder.resolve()] < 10
        return visible(folder)

    monkeypatch.setattr(files, "visible_entries", counted)
    found = find_scans([tmp_path], frozenset())
    assert [source.stem for source in found] == [scan.name for scan in scans]
    visits.clear()
    before = scan_signature(found[0], frozenset())
    write_views(scans[0], slice(0, 1))
    assert scan_signature(found[0], frozenset()) != before


def test_a_folder_outside_the_input_is_reached_by_its_link(tmp_path):
    write_views(tmp_path / "far/no header", slice(0, 3))
    (write_header(tmp_path / "scans/a") / "seen from a scan").symlink_to(tmp_path / "far")
    (tmp_path / "scans/b").mkdir()
    (tmp_path / "scans/b/lot").symlink_to(tmp_path / "far")
    (tmp_path / "scans/serial 7").symlink_to(write_part(tmp_path / "0001"))
    assert sorted(stems([tmp_path / "scans"], tmp_path / "out")) == ["a", "no header", "serial 7"]


def test_names_do_not_depend_on_the_order_or_the_case(tmp_path):
    inputs = [write_header(tmp_path / one) for one in ("x/a/weld", "y/a/weld", "b/WELD", "b/other")]

    def names(order):
        folder = BatchFolder(tmp_path / "out")
        return [part.name for part in folder.parts_for(find_scans(order, folder.outputs()))]

    assert names(inputs) == names(inputs[::-1])[::-1]
    assert names(inputs)[2:] == ["WELD-b", "other"]
    assert len({name.lower() for name in names(inputs)}) == 4


def test_the_results_may_lie_among_the_scans(cli, scheduler, tmp_path):
    write_scan(tmp_path / "a.zarr", rows=2)
    for _ in range(2):
        inputs = [tmp_path, *tmp_path.glob("[!.]*")]
        ran = cli("batch", *inputs, tmp_path, "--method", "fbp", "--scheduler", scheduler)
        assert (ran.status, "1 of 1 done" in ran.err) == (0, True), ran.err
    assert len(list(tmp_path.glob("*.zarr"))) == 2
