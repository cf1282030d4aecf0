"""The stores in format_1/ were written by the first release, 3b9c2c0. Never write them again.

cone/ and stack/ each hold a scan, its volume by `auto`, and a run that stopped after one slab.
"""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import distct
from tests.scenes import distance

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "stores")


def opened(path):
    return xr.open_zarr(path, consolidated=False).load()


@pytest.mark.parametrize(
    "name", ["scan", "volume", "study", "cone/scan", "cone/volume", "stack/scan", "stack/volume"]
)
def test_a_store_is_described_and_is_whole(name, stores, cli):
    store = stores / f"{name}.zarr"
    assert json.loads(cli("info", store, "--json").out)["kind"] == store.stem
    assert cli("verify", store).status == 0


def test_the_scan_still_gives_the_volume(stores, cli):
    scan, volume = distct.open_scan(stores / "scan.zarr"), opened(stores / "volume.zarr")
    again = distct.reconstruct(scan, distct.methods.SbIR(iterations=5))
    xr.testing.assert_allclose(again, volume, atol=1e-5)
    assert cli("export", stores / "volume.zarr", stores / "slices").status == 0
    assert cli("report", stores / "volume.zarr").status == 0


def test_the_cone_volume_is_exported_and_reported(stores, cli):
    assert cli("export", stores / "cone/volume.zarr", stores / "slices").status == 0
    assert len(list((stores / "slices").glob("*.tif"))) == 36
    assert cli("report", stores / "cone/volume.zarr").status == 0


@pytest.fixture(params=["command line", "python"])
def resume(request, cli):
    def by_command_line(scan, output):
        scheduler = request.getfixturevalue("scheduler")
        ran = cli("reconstruct", scan, output, "--scheduler", scheduler)
        assert ran.status == 0, ran.err

    def from_python(scan, output):
        distct.reconstruct(distct.open_scan(scan), output=output)

    return from_python if request.param == "python" else by_command_line


@pytest.mark.parametrize(("beam", "slabs"), [("cone", 3), ("stack", 2)])
def test_an_unfinished_volume_resumes_to_the_released_result(beam, slabs, resume, stores, cli):
    output = stores / beam / "unfinished.zarr"
    described = json.loads(cli("info", output, "--json").out)
    assert (described["slabs_done"], described["slabs"]) == (1, slabs)
    first_slab = output / "mu/c/0/0/0"
    os.utime(first_slab, (1e9, 1e9))

    resume(stores / beam / "scan.zarr", output)
    assert first_slab.stat().st_mtime == 1e9
    assert cli("verify", output).status == 0
    found, released = opened(output), opened(stores / beam / "volume.zarr")
    assert found.attrs["choice"] == released.attrs["choice"]
    # Another processor rounds otherwise, and may stop a step sooner or later.
    assert max(map(distance, found["mu"], released["mu"])) < 1e-3


def test_the_study_takes_more_configurations(stores, cli):
    before, path = opened(stores / "study.zarr"), stores / "study.toml"
    path.write_text(path.read_text().replace("views = 8", "views = [8, 12]"))
    after = distct.run_study(path, stores / "study.zarr")
    assert after["views"].values.tolist() == [8, 8, 12, 12]
    np.testing.assert_array_equal(after["seconds"][:2], before["seconds"])
    assert cli("report", stores / "study.zarr").status == 0


@pytest.mark.parametrize("kind", ["scan", "volume", "study"])
def test_a_later_format_is_refused(kind, stores, cli):
    store = stores / f"{kind}.zarr"
    header = json.loads((store / "zarr.json").read_text())
    header["attributes"]["format_version"] = 2
    (store / "zarr.json").write_text(json.dumps(header))
    use = {"scan": ("reconstruct", store, stores / "new.zarr")}.get(kind, ("report", store))
    for command in (("info", store), ("verify", store), use):
        ran = cli(*command)
        assert (ran.status, "format version 2" in ran.err) == (2, True), ran.err
