"""Other programs' volumes, written here by the libraries that those programs follow."""

import csv

import numpy as np
import pydicom
import pytest
import tifffile
import trimesh
import zarr

import distct
from tests.batch import lots
from tests.inspection.solids import box, shares_of, solid, sphere, volume_of

SIZE, PORE = 0.2, (9, 24, 31)  # mm; the pore's slice, row and column
_PART = shares_of(
    lambda p: solid([box(p, (16, 12, 10))], [sphere(p, 3, (7.5, -4.5, -3.5))]), side=48
)
GREYS = (volume_of(_PART)["mu"].values[11:37, 4:42] * 5e5 + 10_000).astype("u2")


def tiff_folder(path):
    path.mkdir()
    for k, image in enumerate(GREYS):
        tifffile.imwrite(path / f"slice{k}.TIF", image)
    return path, SIZE


def imagej_stack(path):
    how = {
        "resolution": (1e-3 / SIZE,) * 2,
        "metadata": {"unit": "um", "spacing": 1000 * SIZE, "axes": "ZYX"},
    }
    tifffile.imwrite(path := path.with_suffix(".tif"), GREYS, imagej=True, **how)
    return path, None


def vgi(path):
    GREYS.astype("<u2").tofile(path.with_suffix(".vol"))
    size = " ".join(map(str, GREYS.shape[::-1]))
    header = (
        f"{{volume1}}\n[representation]\nsize = {size}\ndatatype = unsigned integer\n"
        f"bitsperelement = 16\n[file1]\nSkipHeader = 0\nFileFormat = raw\nSize = {size}\n"
        f"Name = D:\\scans\\{path.name}.vol\nDatatype = unsigned integer\nBitsPerElement = 16\n"
        f"{{volumeprimitive1}}\n[geometry]\nresolution = {SIZE} {SIZE} {SIZE}\nunit = mm\n"
    )
    path.with_suffix(".vgi").write_text(header, "utf-16", newline="\r\n")
    return path.with_suffix(".vgi"), None


def dicom_series(path):
    path.mkdir()
    for k, image in enumerate(GREYS):
        file = pydicom.Dataset()
        file.SOPClassUID, file.SeriesInstanceUID, file.Modality = (
            pydicom.uid.CTImageStorage,
            "1.2.3",
            "CT",
        )
        file.set_pixel_data(image, "MONOCHROME2", 16)
        file.ImagePositionPatient, file.PixelSpacing = [0, 0, round(k * SIZE, 4)], [SIZE, SIZE]
        file.ImageOrientationPatient, file.RescaleSlope, file.RescaleIntercept = (
            [1, 0, 0, 0, 1, 0],
            1,
            -11_000,
        )
        file.save_as(path / f"IM{k * 7 % len(GREYS)}", enforce_file_format=True)
    return path, None


def ome_zarr(path):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {
        "path": "0",
        "coordinateTransformations": [{"type": "scale", "scale": [1000 * SIZE] * 3}],
    }
    attrs = {"multiscales": [{"version": "0.4", "axes": axes, "datasets": [level]}]}
    zarr.create_group(path, zarr_format=2, attributes=attrs).create_array(
        "0", data=GREYS, chunks=(8, 16, 16)
    )
    return path, None


WRITERS = [tiff_folder, imagej_stack, vgi, dicom_series, ome_zarr]


@pytest.mark.parametrize("write", WRITERS)
def test_its_pore_has_its_place_and_size_though_air_is_not_zero(write, tmp_path):
    flaws = distct.find_flaws(distct.open_volume(*write(tmp_path / "part")))
    assert flaws["diameter"].item() == pytest.approx(6 * SIZE, rel=0.03)
    np.testing.assert_allclose([flaws[k].item() / SIZE for k in "zyx"], PORE, atol=0.1)


def test_the_commands_take_it(cli, scheduler, tmp_path):
    folder, _ = tiff_folder(tmp_path / "part")
    before, flags = lots.dates_in(folder), ["--voxel-size", SIZE, "--scheduler", scheduler]
    assert cli("flaws", folder, *flags).out.startswith("1 void and 0 inclusions")
    ran = cli("inspect", folder, tmp_path / "parts.csv", "--max-flaw", 1, *flags)
    assert (ran.status, "FAIL" in ran.out, "could not check the scan" in ran.err) == (0, True, True)
    (row,) = csv.DictReader((tmp_path / "parts.csv").read_text(encoding="utf-8").splitlines())
    assert (row["verdict"], "max_diameter of 1 mm" in row["reason"]) == ("fail", True)
    assert "UNSURE" in cli("inspect", folder, "--max-flaw", 100, "--scheduler", scheduler).out
    assert cli("report", folder, *flags[:2]).status == 0
    assert "1 void and" in (tmp_path / "part.html").read_text(encoding="utf-8")
    assert lots.dates_in(folder) == before


@pytest.mark.parametrize("target", ["slices", "part.vgi"])
def test_an_export_opens_where_its_volume_lay(cli, tmp_path, target):
    scan = distct.make_scan(lots.sinogram(3.0), lots.BEAM)
    distct.reconstruct(scan, "fdk", output=(store := tmp_path / "v.zarr"))
    assert cli("export", store, tmp_path / target, "--dtype", "uint16").status == 0
    flaws = distct.find_flaws(distct.open_volume(tmp_path / target))
    np.testing.assert_allclose([flaws[k].item() for k in "xyz"], lots.VOID_AT, atol=0.05)
    assert cli("export", store, tmp_path / "part.STL").status == 0
    surface = trimesh.load(tmp_path / "part.STL")
    assert surface.is_watertight
    is_void = np.linalg.norm(surface.vertices - lots.VOID_AT, axis=1) < 2
    np.testing.assert_allclose(surface.vertices[is_void].mean(axis=0), lots.VOID_AT, atol=0.1)
    assert "exists" in cli("export", store, tmp_path / "part.STL").err


@pytest.mark.parametrize(
    ("write", "lost", "cause"),
    [
        (tiff_folder, "slice7.TIF", "slice7|missing|gap"),
        (dicom_series, "IM7", "missing"),
        (vgi, "../part.vol", "part.vol"),
    ],
)
def test_a_missing_file_is_refused(write, lost, cause, tmp_path):
    path, size = write(tmp_path / "part")
    (tmp_path / "part" / lost).resolve().unlink()
    with pytest.raises(distct.DistctError, match=cause):
        distct.open_volume(path, size)


def test_a_scan_is_not_taken_for_a_volume(tmp_path):
    lots.write_views(tmp_path, slice(0, 48))
    with pytest.raises(distct.DistctError, match="reconstruct"):
        distct.open_volume(tmp_path)
