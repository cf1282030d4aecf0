"""The stores in format_1/ were written by distct 0.1.0. Never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import distct

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(FORMAT_1, tmp_path / "stores")


def opened(path):
    return xr.open_zarr(path, consolidated=False).load()


@pytest.mark.parametrize("kind", ["scan", "volume", "study"])
def test_a_store_is_described_and_is_whole(kind, stores, cli):
    assert json.loads(cli("info", stores / f"{kind}.zarr", "--json").out)["kind"] == kind
    assert cli("verify", stores / f"{kind}.zarr").status == 0


def test_the_scan_still_gives_the_volume(stores, cli):
    scan, volume = distct.open_scan(stores / "scan.zarr"), opened(stores / "volume.zarr")
    again = distct.reconstruct(scan, distct.methods.SbIR(iterations=5))
    xr.testing.assert_allclose(again, volume, atol=1e-5)
    assert cli("export", stores / "volume.zarr", stores / "slices").status == 0
    assert cli("report", stores / "volume.zarr").status == 0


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
