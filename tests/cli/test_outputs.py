"""Writes that fail, and what Windows does differently. Its errors are injected: it is not run."""

import contextlib
import errno
import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import distct
from distct.cli.main import main
from distct.io import outages, paths
from distct.io.store import access, lock
from distct.io.zarr_files import ZarrFiles
from tests.scenes import describe, parallel
from tests.view.volumes import Volume, block

SCAN = distct.make_scan(np.ones((4, 80)), parallel(4))
COMMANDS = [("export", "out"), ("export", "a.vgi"), ("flaws", "f.csv"), ("report", "r.html")]


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(paths, "_IN_USE_PAUSES_SECONDS", (0, 0), raising=False)
    monkeypatch.setattr(outages, "_FIRST_PAUSE_SECONDS", 0)
    return Volume(tmp_path / "v.zarr", block()[4:14]).write()


def names_in(folder):
    return sorted(entry.name for entry in Path(folder).iterdir())


def windows_error(code, number):
    error = OSError(number, f"Windows error {code}")
    error.winerror = code
    return error


@contextlib.contextmanager
def full_disk():
    """Files can be made, but not filled."""

    class Full(io.FileIO):
        def write(self, content):
            super().write(bytes(content[:1]))
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def opened(path, mode="r", *arguments, real=io.open, **options):
        is_written = mode in ("wb", "xb") and Path(path).absolute().is_relative_to(Path.cwd())
        return Full(path, mode) if is_written else real(path, mode, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("io.open", opened)
        yield


@pytest.mark.parametrize("name", ["part.dcm", "part.NRRD", "part.nii.gz", "part.step", "b.zarr"])
def test_another_formats_name_is_refused(name, store, cli):
    ran = cli("export", store, name)
    assert (ran.status, "exports no ." in ran.err, names_in(".")) == (2, True, ["v.zarr"])
    assert cli("export", store, name, "--format", "tiff").status == 0


@pytest.mark.parametrize("name", ["part_0.5mm", "part.v2", "part.raw/"])
def test_a_folder_may_have_a_dot(name, store, cli):
    assert cli("export", store, name).status == 0
    assert len(names_in(name)) == 10


def test_a_url_that_pathlib_has_spoilt_makes_no_folder(store):
    with pytest.raises(distct.DistctError, match=r"Give s3://parts/v\.zarr"):
        distct.reconstruct(SCAN, "fbp", output=Path("s3://parts/v.zarr"))
    assert names_in(".") == ["v.zarr"]


@pytest.mark.parametrize(("command", "name"), COMMANDS)
def test_a_failed_write_is_named_and_leaves_nothing(command, name, store, cli, scheduler):
    flags = ("--scheduler", scheduler) * (command == "flaws")
    with full_disk():
        ran = cli(command, store, f"new/{name}", *flags)
    assert ran.status == 2
    assert f"Can't write {store.parent}/new/{Path(name).stem}" in ran.err
    assert os.strerror(errno.ENOSPC) in ran.err
    assert names_in(".") == ["v.zarr"]
    assert cli(command, store, f"new/{name}", *flags).status == 0


def test_a_failed_report_keeps_the_earlier_one(store, cli):
    assert cli("report", store).status == 0
    before = Path("v.html").read_bytes()
    with full_disk():
        assert cli("report", store, "--overwrite").status == 2
    assert (Path("v.html").read_bytes(), names_in(".")) == (
        before,
        ["v-slices.csv", "v.html", "v.zarr"],
    )


def test_a_killed_export_is_replaced_unless_other_files_lie_in_it(store, cli):
    Path("out").mkdir()
    for name in ("unfinished", "slice_0099.tif", ".0a1b.partial", "notes.txt"):
        Path("out", name).touch()
    assert (cli("export", store, "out").status, len(names_in("out"))) == (2, 4)
    Path("out/notes.txt").unlink()
    assert cli("export", store, "out").status == 0
    assert names_in("out") == [f"slice_{k:04}.tif" for k in range(10)]


@pytest.fixture
def renames(monkeypatch):
    """Renaming as on Windows: never over a folder, and refused at each file's first try."""
    tried, replace = set(), os.replace

    def as_on_windows(source, target):
        is_first = (Path(source), Path(target)) not in tried
        tried.add((Path(source), Path(target)))
        if is_first or Path(target).is_dir():
            raise windows_error(5, errno.EACCES)
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    return tried


def test_a_refused_rename_is_tried_again(store, renames, cli):
    assert cli("verify", Volume(store.with_name("new.zarr"), block()[:8]).write()).status == 0
    assert cli("export", store, "a.vgi").status == 0
    assert Path("a.vol").stat().st_size == 10 * 64 * 64 * 4


def test_an_empty_folder_is_filled_with_files_that_were_made_in_it(store, renames, cli):
    """Only those inherit the folder's permissions."""
    Path("out").mkdir()
    Path("out/Thumbs.db").touch()
    assert cli("export", store, "out").status == 0
    assert len(list(Path("out").glob("*.tif"))) == 10
    assert {source.parent for source, _ in renames} == {store.with_name("out")}


def test_a_file_that_stays_in_use_is_named(store, cli, monkeypatch):
    def refusing(source, target, replace=os.replace):
        if Path(target).suffix == ".vgi":
            raise windows_error(32, errno.EACCES)
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    assert "a.vgi: Windows error 32" in cli("export", store, "a.vgi").err
    assert names_in(".") == ["v.zarr"]


class Share:
    """While it is away, `stat` gives Windows' code, and `open` only an errno."""

    def __init__(self, folder, code, number, monkeypatch):
        self.stats_to_pass = self.stats_to_fail = 0

        def is_away(path):
            is_now = self.stats_to_fail and not self.stats_to_pass
            return is_now and str(path).startswith(str(folder))

        def stat(path, *, real=os.stat, **options):
            if is_away(path):
                self.stats_to_fail -= 1
                raise windows_error(code, number)
            self.stats_to_pass = max(self.stats_to_pass - 1, 0)
            return real(path, **options)

        def opened(path, *arguments, real=io.open, **options):
            if is_away(path):
                raise OSError(number, os.strerror(number))
            return real(path, *arguments, **options)

        monkeypatch.setattr(os, "stat", stat)
        monkeypatch.setattr("io.open", opened)
        monkeypatch.setattr("builtins.open", opened)


@pytest.mark.parametrize(
    ("code", "number"),
    [(53, errno.ENOENT), (67, errno.ENOENT), (64, errno.EINVAL), (None, errno.EHOSTDOWN)],
)
def test_a_lost_share_is_waited_for_and_not_taken_for_empty(code, number, store, monkeypatch):
    share, path = Share(store.parent, code, number, monkeypatch), str(store)
    with lock.locked(path):
        for call in (
            lambda: access.header_of(path),
            lambda: access.is_laid_out(path),
            lambda: access.check_target(path, "volume", overwrite=False),
            lambda: ZarrFiles(path).names(),
            lambda: ZarrFiles(path).read("zarr.json"),
            lambda: lock.writable(path).write("records/note", b"kept") is None,
        ):
            share.stats_to_pass, share.stats_to_fail = 1, 9  # It goes once the call has begun.
            assert call()
            assert share.stats_to_fail == 0
    assert ZarrFiles(path).read("records/absent") is None


def test_a_mistyped_share_is_refused_at_once(store, cli, monkeypatch):
    Share(store.parent, 53, errno.ENOENT, monkeypatch).stats_to_fail = np.inf
    assert "Can't reach" in cli("info", store).err


@pytest.mark.parametrize("encoding", ["cp932", "gbk", "cp949", "ascii"])
def test_redirected_output_survives_its_code_page(encoding, store, monkeypatch):
    np.save("views.npy", np.ones((4, 1, 80)))
    scan = describe(store.parent, parallel(4), data="views.npy")
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    with pytest.raises(SystemExit, match="0"):
        main(["info", str(scan)])
    stream.flush()
    assert "500 um" in stream.buffer.getvalue().decode(encoding)
