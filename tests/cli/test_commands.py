import json
import re
import socket
import subprocess
import sys

import matplotlib.image
import pytest
import scipy.io
import xarray as xr

from tests.scenes import parallel, stack_of, write_exchange


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5", stack_of(parallel(), 20), parallel().angles_deg)


@pytest.mark.extra
def test_the_demo_runs_on_a_cluster_of_its_own(tmp_path):
    command = [sys.executable, "-m", "distct", "demo", "out"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert re.search(r"Dashboard: http://127\.0\.0\.1:\d+", ran.stderr)
    assert "Warning" not in ran.stderr
    assert matplotlib.image.imread(tmp_path / "out" / "weld.png").std() > 0.1
    assert xr.open_zarr(tmp_path / "out" / "weld.zarr", consolidated=False)["mu"].notnull().all()


def test_reconstruct_then_info(cli, scan, scheduler, tmp_path):
    flags = ["--method", "sbir", "--set", "iterations=2", "--views", "::3", "--rows", "2:19"]
    ran = cli(
        "reconstruct", scan, tmp_path / "v.zarr", *flags, "--size", 70, "--scheduler", scheduler
    )
    assert (ran.status, ran.out) == (0, "")
    volume = json.loads(cli("info", tmp_path / "v.zarr", "--json").out)
    assert (volume["kind"], volume["shape"]) == ("volume", [17, 70, 70])
    assert volume["slabs_done"] == volume["slabs"] == 2
    assert len(volume["geometry"]["angles_deg"]) == 30
    source = json.loads(cli("info", scan, "--json").out)
    assert [source[key] for key in ("kind", "views", "rows", "columns")] == ["scan", 90, 20, 80]
    assert source["geometry"]["beam"] == "parallel"


def test_methods_lists_parameters(cli):
    assert "iterations=100" in cli("methods").out


def assert_refused(ran, cause):
    assert ran.status == 2
    assert ran.err.startswith("Error: ")
    assert ran.err.count("\n") == 1
    assert cause in ran.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--method", "sbri"], "Did you mean 'sbir'"),
        (["--set", "sharpness=2"], "Unknown parameter"),
        (["--set", "iterations"], "KEY=VALUE"),
        (["--views", "a:b"], "--views"),
        (["--views", "::0"], "--views"),
        (["--rows", "50:60"], "selects nothing"),
        (["--size", "0"], "size"),
        (["--pixel-size", "-1"], "--pixel-size"),
        (["--center", "900"], "off the detector"),
        (["--memory-limit", "lots"], "--memory-limit"),
    ],
)
def test_a_bad_flag_gets_one_message_and_no_output(flags, cause, cli, scan, tmp_path):
    assert_refused(cli("reconstruct", scan, tmp_path / "v.zarr", *flags), cause)
    assert not (tmp_path / "v.zarr").exists()


def test_a_bad_file_gets_one_message(cli, scan, tmp_path):
    (tmp_path / "cut.h5").write_bytes(scan.read_bytes()[:9000])
    scipy.io.savemat(tmp_path / "whole.mat", {"CtData": {"sinogram": stack_of(parallel(), 1)}})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "whole.mat").read_bytes()[:9000])
    (tmp_path / "notes.txt").write_text("not a scan")
    write_exchange(tmp_path / "short.h5", stack_of(parallel(), 1), range(89))
    causes = {
        "absent.h5": "does not exist",
        "cut.h5": "truncated",
        "cut.mat": "truncated",
        "whole.mat": "parameters",
        "notes.txt": "no format",
        "short.h5": "89 angles for the 90 projections",
    }
    for name, cause in causes.items():
        assert_refused(cli("reconstruct", tmp_path / name, tmp_path / "v.zarr"), cause)


def test_a_silent_scheduler_is_named(cli, scan, tmp_path, monkeypatch):
    monkeypatch.setattr("distct.runtime.connect.ANSWER_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert_refused(
            cli("reconstruct", scan, tmp_path / "v.zarr", "--scheduler", address), address
        )
    assert not (tmp_path / "v.zarr").exists()
