import configparser
import json

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from ome_zarr_models.v05.image import Image

import distct
from distct.io.formats import tiff
from distct.pipeline.importing import ImportJob
from distct.pipeline.run import run
from distct.runtime.runner import ThreadRunner
from tests.scenes import counts_of, describe, parallel, stack_of, write_series

GEOMETRY = parallel(30, center=41.0)


@pytest.fixture
def series(tmp_path):
    write_series(tmp_path, counts_of(stack_of(GEOMETRY, 50)))
    return describe(tmp_path, parallel(30), data="img*.tif")


def test_an_imported_scan_is_the_opened_one(series, cli, scheduler, tmp_path):
    ran = cli("import", series, tmp_path / "s.zarr", "--rows", "3:47", "--scheduler", scheduler)
    assert ran.status == 0, ran.err
    stored, opened = distct.open_scan(tmp_path / "s.zarr"), distct.open_scan(series)
    np.testing.assert_array_equal(stored["sinogram"], opened["sinogram"][:, 3:47])
    assert stored.attrs["geometry"]["center"] == pytest.approx(41, abs=0.25)
    assert stored.attrs["preprocess"]["stripes"] is True
    assert not list(tmp_path.glob("*.scratch"))


def test_a_new_centre_keeps_the_warnings_of_the_import(tmp_path):
    scan = distct.make_scan(stack_of(GEOMETRY, 2), parallel(30))
    said = {"notes": ["The part moved."], "warnings": ["The part moved."]}
    run(ImportJob(scan.assign_attrs(said), tmp_path / "s.zarr"), ThreadRunner())
    again = distct.open_scan(tmp_path / "s.zarr", center="auto")
    assert again.attrs["warnings"] == ["The part moved."]
    assert again.attrs["geometry"]["center"] == pytest.approx(41, abs=0.25)


def test_reconstruct_reads_each_file_once_and_cleans_up(series, tmp_path, monkeypatch):
    scan, reads, read = distct.open_scan(series), [], tiff.TiffImages.image
    monkeypatch.setattr(
        tiff.TiffImages, "image", lambda self, index: reads.append(index) or read(self, index)
    )
    distct.reconstruct(scan, "fbp", output=tmp_path / "v.zarr")
    assert len(reads) == len(set(reads)) == 30
    assert not list(tmp_path.glob("*.scratch"))


@pytest.fixture
def volume(tmp_path):
    scan = distct.make_scan(stack_of(GEOMETRY, 19), GEOMETRY, row_pitch=0.75)
    return distct.reconstruct(scan, "fbp", output=tmp_path / "v.zarr")["mu"].values


def test_the_store_is_an_ome_zarr_image_with_a_coarser_level(volume, tmp_path):
    image = Image.from_zarr(zarr.open_group(tmp_path / "v.zarr", mode="r"))
    assert [level.path for level in image.ome_attributes.multiscales[0].datasets] == ["mu", "s1/mu"]
    coarse = xr.open_zarr(tmp_path / "v.zarr", group="s1", consolidated=False)["mu"]
    expected = volume[:18].reshape(9, 2, 40, 2, 40, 2).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(coarse[:9], expected, atol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
def test_a_tiff_stack_keeps_values_order_and_voxel_size(dtype, volume, cli, tmp_path):
    assert cli("export", tmp_path / "v.zarr", tmp_path / "out", "--dtype", dtype).status == 0
    files = sorted((tmp_path / "out").iterdir())
    stack = np.array([tifffile.imread(file) for file in files])
    with tifffile.TiffFile(files[5]) as file:
        assert (file.pages[0].resolution, file.imagej_metadata["spacing"]) == ((2, 2), 0.75)
        if dtype == "uint16":
            low, high = json.loads(file.imagej_metadata["Info"])["window"]
            stack = low + stack / 65535 * (high - low)
    np.testing.assert_allclose(stack, volume[:, ::-1], atol=1e-6)
    assert cli("export", tmp_path / "v.zarr", tmp_path / "out").status == 2


def test_vol_and_vgi(volume, cli, tmp_path):
    assert cli("export", tmp_path / "v.zarr", tmp_path / "part", "--format", "vgi").status == 0
    header = configparser.ConfigParser(comment_prefixes="{")
    header.read(tmp_path / "part.vgi")
    assert header["geometry"]["resolution"] == "0.5 0.5 0.75"
    shape = [int(size) for size in reversed(header["file1"]["Size"].split())]
    raw = np.fromfile(tmp_path / header["file1"]["Name"], "<f4")
    np.testing.assert_array_equal(raw.reshape(shape), volume[:, ::-1])
