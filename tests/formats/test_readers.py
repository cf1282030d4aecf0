"""One lopsided object, in every kind of file."""

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr

import distct
from tests.scenes import (
    GRID,
    LOPSIDED,
    counts_of,
    describe,
    distance,
    parallel,
    write_array,
    write_exchange,
    write_nexus,
    write_series,
)

GEOMETRY = parallel(center=41.3)
DENSITIES = np.array([1.0, 1.5, 2.0])
SINOGRAM = LOPSIDED.chords(GEOMETRY, GRID)[:, None] * DENSITIES[:, None]
COUNTS = counts_of(SINOGRAM)
FLAT = np.full((1, 3, 80), 30000, np.uint16)
WITH_FLATS = np.concatenate([0 * FLAT, FLAT, COUNTS, FLAT])
KEYS, ANGLES = [2, 1, *[0] * 90, 1], [0, 0, *GEOMETRY.angles_deg, 0]


def npy(folder):
    return write_array(folder, COUNTS.transpose(2, 0, 1), GEOMETRY, axes=["column", "view", "row"])


def tiff_series(folder):
    write_series(folder, COUNTS, "prøve {}.TIF")
    (folder / "Thumbs.db").write_bytes(b"\0" * 99)
    tifffile.imwrite(folder / "flat.tif", FLAT[0])
    describe(folder, GEOMETRY, "{ start = 0, stop = 180 }", data="prøve*.tif", flats="flat.tif")
    return folder


def tiff_pages(folder):
    tifffile.imwrite(folder / "all.tif", WITH_FLATS, photometric="minisblack", compression="lzw")
    return describe(folder, GEOMETRY, data="all.tif", darks=[0], flats=[1, -1])


def mat_5(folder):
    scipy.io.savemat(folder / "a.MAT", {"lines": SINOGRAM, "note": 3})
    return describe(folder, GEOMETRY, data="a.mat", values="line-integrals")


def mat_7_3(folder):
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        file["part/through"] = np.exp(-SINOGRAM).T
    with (folder / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return describe(folder, GEOMETRY, data="a.mat", variable="part.through", values="transmission")


def plain_hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["raw/images"] = COUNTS
    return describe(folder, GEOMETRY, data="a.h5")


def plain_zarr(folder):
    zarr.create_array(folder / "a.zarr", data=COUNTS)
    return describe(folder, GEOMETRY, data="a.zarr")


def exchange(folder):
    with h5py.File(write_exchange(folder / "a.dat", SINOGRAM, GEOMETRY.angles_deg), "a") as file:
        file["measurement/instrument/detection_system/objective/resolution"] = 500
    return folder


def bitshuffled_nexus(folder):
    return write_nexus(folder / "a.nxs", WITH_FLATS, KEYS, ANGLES, **hdf5plugin.Bitshuffle())


def esrf_nxtomo(folder):
    import pint
    from nxtomo import NXtomo

    units, scan = pint.get_application_registry(), NXtomo()
    scan.instrument.detector.data = np.concatenate([WITH_FLATS, COUNTS[:1] // 2])
    scan.instrument.detector.image_key_control = np.array([*KEYS, -1])
    scan.instrument.detector.x_pixel_size = scan.instrument.detector.y_pixel_size = 0.5 * units.mm
    scan.sample.rotation_angle = np.array([*ANGLES, 90.0]) * units.degree
    scan.save(str(folder / "a.nx"), "entry0000")
    return folder / "a.nx"


@pytest.mark.parametrize(
    "write",
    [
        *(npy, tiff_series, tiff_pages, mat_5, mat_7_3, plain_hdf5, plain_zarr, exchange),
        bitshuffled_nexus,
        pytest.param(esrf_nxtomo, marks=pytest.mark.filterwarnings("ignore::DeprecationWarning")),
    ],
)
def test_handedness_and_voxel_size_survive_on_worker_processes(write, tmp_path, client):
    (folder := tmp_path / "pièce 1").mkdir()
    volume = distct.reconstruct(distct.open_scan(write(folder)), "fbp", client=client)
    assert volume.attrs["voxel_size"] == pytest.approx([0.5] * 3)
    assert volume["mu"].attrs["units"] == "1/mm"
    truth = LOPSIDED.draw(GRID) * DENSITIES[:, None, None]
    assert distance(volume["mu"][:, 8:-8, 8:-8], truth) < 0.07


def test_a_missing_source_of_a_virtual_dataset_is_named(tmp_path):
    with h5py.File(write_nexus(tmp_path / "a.nxs", WITH_FLATS, KEYS, ANGLES), "a") as file:
        layout = h5py.VirtualLayout(WITH_FLATS.shape, np.uint16)
        layout[:] = h5py.VirtualSource("gone.h5", "data", WITH_FLATS.shape)
        del file["scan 1/tomo/instrument/detector/data"]
        file.create_virtual_dataset("scan 1/tomo/instrument/detector/data", layout)
    with pytest.raises(distct.DistctError, match=r"gone\.h5, which is missing"):
        distct.open_scan(tmp_path)


@pytest.mark.parametrize("shape", [(2**21, 4, 4), (9, 2**17, 4), (10**6, 60000, 1000)])
def test_a_header_that_claims_too_much_is_refused(shape, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", shape, np.uint16, chunks=(1, 4, 4))
    with pytest.raises(distct.DistctError, match=r"must be from 1 to|The most are"):
        distct.open_scan(tmp_path / "a.h5")


def test_a_pickle_is_never_loaded(tmp_path):
    with pytest.raises(distct.DistctError, match="not an array of numbers"):
        distct.open_scan(write_array(tmp_path, COUNTS.astype(object), GEOMETRY))


def test_a_gap_in_a_series_and_a_wrong_count_are_named(tmp_path):
    tiff_series(tmp_path)
    (tmp_path / "prøve 17.TIF").unlink()
    with pytest.raises(distct.DistctError, match="number 17 is missing"):
        distct.open_scan(tmp_path)
    for views in (89, 91):
        with pytest.raises(distct.DistctError, match=f"{views} angles for the 90 projections"):
            distct.open_scan(write_array(tmp_path, COUNTS, parallel(views)))
