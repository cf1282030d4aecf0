import numpy as np
import pytest
import xarray as xr

import distct
from tests.scenes import GRID, fan, scan_of, stack_of


def test_plain_xarray_opens_the_store(tmp_path):
    scan = distct.make_scan(stack_of(fan(20), 37), fan(20))
    method = distct.methods.SbIR(iterations=3)
    distct.reconstruct(scan, method, grid=GRID, output=tmp_path / "v.zarr")
    stored = xr.open_zarr(tmp_path / "v.zarr", consolidated=False)
    xr.testing.assert_equal(stored.load(), distct.reconstruct(scan, method, grid=GRID))
    assert stored["mu"].dims == ("z", "y", "x")
    assert (stored["mu"].units, stored["x"].units) == ("1/mm", "mm")
    assert (stored["x"][0], stored["y"][0]) == (-15.75, 15.75)
    assert stored.attrs["method"]["iterations"] == 3
    np.testing.assert_array_equal(stored.attrs["geometry"]["angles_deg"], fan(20).angles_deg)


def test_only_a_distct_store_is_replaced_and_only_on_request(tmp_path):
    def write(name, **options):
        return distct.reconstruct(scan_of(fan(20)), "fbp", output=tmp_path / name, **options)

    write("v.zarr")
    with pytest.raises(distct.DistctError, match="--overwrite"):
        write("v.zarr", grid=GRID)
    assert write("v.zarr", grid=GRID, overwrite=True)["mu"].shape == (1, 64, 64)

    xr.Dataset({"a": ("x", [1])}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    (tmp_path / "file").write_text("mine")
    (tmp_path / "v.zarr" / "notes.txt").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    for name in ("theirs.zarr", "file", "file/below.zarr", "v.zarr", "."):
        with pytest.raises(distct.DistctError):
            write(name, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before
