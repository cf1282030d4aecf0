"""Other programs must see the part and not its mirror image, and find the listed flaws in it."""

import configparser

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr
from ome_zarr_models.v05.image import Image
from PIL import Image as Picture
from scipy import ndimage

import distct

# Four pores of falling size, as (x, y, z) in mm. From the first, the others make a right hand.
PORES = np.array([[0, 0, 0], [12, 0, 0], [0, 9, 0], [0, 0, 9]]) - [6.25, 5.25, 4.5]
IN_EXPORTS = ["x_index", "export_row", "export_slice"]
RADII = [2.8, 2.4, 2.0, 1.6]


@pytest.fixture(params=[1, -1], ids=["rows in order", "rows reversed"])
def store(request, tmp_path):
    """A cylinder with those pores. Its views are exact chords, which no projector has made."""
    angles = np.arange(0, 180, 2)
    t = np.radians(angles)[:, None, None]
    z, u = 0.75 * (np.arange(25)[:, None] - 12), 0.5 * (np.arange(64) - 31.5)
    views = 2 * np.sqrt((14**2 - u**2).clip(0))
    for (x0, y0, z0), radius in zip(PORES, RADII, strict=True):
        squared = (u - x0 * np.cos(t) - y0 * np.sin(t)) ** 2 + (z - z0) ** 2
        views = views - 2 * np.sqrt((radius**2 - squared).clip(0))
    geometry = distct.ParallelBeam(angles_deg=angles, columns=64, pitch=0.5)
    scan = distct.make_scan(views, geometry, row_pitch=0.75)
    scan = scan.isel(row=slice(None, None, request.param))
    distct.reconstruct(scan, "fbp", output=tmp_path / "v.zarr")
    return tmp_path / "v.zarr"


def pores_in(values):
    """The indices of the pores' centres, as (x, y, z), with the largest first."""
    labels, _ = ndimage.label(values < 0.5)
    by_size = np.argsort(-np.bincount(labels.ravel()))
    inner = [label for label in by_size if label not in (0, labels[0, 0, 0])]
    return np.array(ndimage.center_of_mass(labels > 0, labels, inner))[:, ::-1]


def test_the_exports_show_the_part_and_the_list_points_into_them(store, cli, scheduler, tmp_path):
    for name in ("slices", "part.vgi"):
        assert cli("export", store, tmp_path / name).status == 0
    assert cli("flaws", store, tmp_path / "flaws.csv", "--scheduler", scheduler).status == 0
    flaws = pd.read_csv(tmp_path / "flaws.csv")
    np.testing.assert_allclose(flaws[["x", "y", "z"]], PORES, atol=0.1)

    files = sorted((tmp_path / "slices").iterdir())
    stack = np.array([Picture.open(file) for file in files])
    header = configparser.ConfigParser(comment_prefixes="{")
    header.read(tmp_path / "part.vgi")
    shape = [int(size) for size in reversed(header["file1"]["Size"].split())]
    voxel = np.array(header["geometry"]["resolution"].split(), float)
    for values in (stack, np.fromfile(tmp_path / "part.vol", "<f4").reshape(shape)):
        found = pores_in(values)
        assert np.linalg.det(found[1:] - found[0]) > 0
        np.testing.assert_allclose((found - found[0]) * voxel, PORES - PORES[0], atol=0.1)
        np.testing.assert_array_equal(flaws[IN_EXPORTS], found.round())
    with tifffile.TiffFile(files[0]) as file:
        origin = [file.imagej_metadata[f"{axis}origin"] for axis in "xyz"]
    np.testing.assert_allclose((pores_in(stack) - origin) * voxel, PORES, atol=0.1)


def test_each_ome_level_has_the_pores_at_their_coordinates(store):
    group = zarr.open_group(store, mode="r")
    (image,) = Image.from_zarr(group).ome_attributes.multiscales
    for level in image.datasets:
        found = pores_in(group[level.path][:])
        for scale, shift in (level.coordinateTransformations, image.coordinateTransformations):
            found = found * scale.scale[::-1] + shift.translation[::-1]
        np.testing.assert_allclose(found, PORES, atol=0.2)


def test_the_indices_count_in_the_box_that_was_searched(store):
    box = xr.open_zarr(store, consolidated=False).isel(y=slice(1, None), x=slice(None, 1, -1))
    flaws = distct.find_flaws(box)
    found = pores_in(box["mu"].values).round()
    np.testing.assert_array_equal(flaws[["x_index", "y_index", "z_index"]].to_dataarray().T, found)
