import h5py
import numpy as np
import pytest
import xarray as xr

import distct
from distct.compat.formats import as_first_released, raw_scan_as_begun
from distct.io.formats import data_exchange
from distct.io.formats.registry import read_raw
from distct.io.store.shards import Shards
from tests.scenes import GRID, LOPSIDED, notes_of, parallel, write_exchange

SINOGRAM = LOPSIDED.chords(parallel(), GRID)[:, None] * [[1], [2], [1.5]]


@pytest.fixture
def file(tmp_path):
    return write_exchange(tmp_path / "scan.h5", SINOGRAM, parallel().angles_deg)


def test_counts_become_line_integrals_lazily(file):
    scan = distct.open_scan(file)
    assert scan["sinogram"].chunks is not None
    np.testing.assert_allclose(scan["sinogram"], SINOGRAM, atol=2e-3)


def test_the_axes_and_the_units_are_read(file):
    with h5py.File(file, "r+") as opened:
        for name in ("data", "data_white", "data_dark"):
            values = opened["exchange"].pop(name)[()].swapaxes(0, 1)
            opened["exchange"].create_dataset(name, data=values).attrs["axes"] = "y:theta:x"
        opened["exchange/theta"][:] = np.deg2rad(parallel().angles_deg)
        opened["exchange/theta"].attrs["units"] = np.bytes_("radians")
        size = "measurement/instrument/detection_system/objective/resolution"
        opened.create_dataset(size, data=[0.65]).attrs["units"] = "μm"
    scan = distct.open_scan(file)
    np.testing.assert_allclose(scan["sinogram"], SINOGRAM, atol=2e-3)
    np.testing.assert_allclose(scan["angle_deg"], parallel().angles_deg)
    assert scan.attrs["geometry"]["pitch"] == pytest.approx(0.00065)


def test_angles_may_come_from_the_acquisition_and_flats_be_placeholders(file):
    with h5py.File(file, "r+") as opened:
        del opened["exchange/theta"], opened["exchange/data_white"], opened["exchange/data_dark"]
        opened["exchange/data"][:] = 5000 * np.exp(-SINOGRAM)
        opened["exchange/data_white"] = np.zeros((1, 3, 80))
        for name, value in {"rotation_start": 0, "rotation_step": 2, "num_angles": 90}.items():
            opened[f"process/acquisition/rotation/{name}"] = [value]
    scan = distct.open_scan(file)
    np.testing.assert_allclose(scan["angle_deg"], parallel().angles_deg)
    np.testing.assert_allclose(scan["sinogram"], SINOGRAM, atol=2e-3)


@pytest.mark.parametrize(("size", "units"), [(0.65, None), (6.5e-7, None), (6.5e-4, "mm")])
def test_the_detectors_actual_pixel_size_is_used(size, units, file):
    with h5py.File(file, "r+") as opened:
        for axis, value in {"x": size, "y": 2 * size}.items():
            name = f"measurement/instrument/detector/actual_pixel_size_{axis}"
            opened.create_dataset(name, data=value).attrs.update({"units": units} if units else {})
    raw = read_raw(file)
    assert (raw.geometry.pitch, raw.row_pitch) == pytest.approx((0.00065, 0.0013))
    assert not raw_scan_as_begun(raw, {"length_unit": "pixel"}).pitch_known


def test_newer_files_name_the_rotation_more_briefly(file):
    with h5py.File(file, "r+") as opened:
        del opened["exchange/theta"]
        opened.update({"process/acquisition/rotation/start": [10.0]})
        opened.update({"process/acquisition/rotation/step": [2.0]})
    np.testing.assert_allclose(read_raw(file).geometry.angles_deg, 10 + parallel().angles_deg)


@pytest.mark.parametrize("constant", [["dark"], ["white"], ["dark", "white"]])
def test_a_dark_or_a_flat_may_be_one_number(constant, file):
    with h5py.File(file, "r+") as opened:
        opened["exchange/data"][:] = 2000 + 5000 * np.exp(-SINOGRAM - 0.5)
        for name, kind, value in (("dark", "dark", 2000), ("white", "flat", 7000)):
            del opened[f"exchange/data_{name}"]
            opened[f"exchange/data_{name}"] = np.full((1, 3, 80), value * (name not in constant))
            stated = value if name in constant else 1  # Images count for more than a number.
            opened[f"process/acquisition/{kind}_fields/{kind}_field_value"] = [stated]
    raw, old = read_raw(file), as_first_released(read_raw(file))
    dark = raw.darks.read()
    beam = raw.open_beam or raw.flats.read() - dark
    np.testing.assert_allclose(-np.log((raw.frames.read() - dark) / beam), SINOGRAM + 0.5, 1e-5)
    assert len(notes_of(raw)) == len(constant) == 3 - len(old.stacks)
    assert old.open_beam is None


@pytest.mark.parametrize("how", [{}, {"mode": "r+"}, {"locking": True}, {"locking": False}])
@pytest.mark.parametrize("link", [None, "external", "virtual"])
def test_a_file_that_this_process_has_open_is_read(link, how, file):
    path = file.with_name("master.h5") if link else file
    if link:
        with h5py.File(file) as source, h5py.File(path, "w") as master:
            source.copy("exchange", master)
            data = master.pop("exchange/data")
            if link == "external":
                master["exchange/data"] = h5py.ExternalLink(file.name, "exchange/data")
            else:
                layout = h5py.VirtualLayout(data.shape, data.dtype)
                layout[:] = h5py.VirtualSource(source["exchange/data"])
                master.create_virtual_dataset("exchange/data", layout)
    data = h5py.File(file, **how)["exchange/data"]  # Only the dataset keeps the file open.
    np.testing.assert_array_equal(read_raw(path).frames.read(), data[()])


PIXEL_SIZE = "measurement/instrument/detector/pixel_size"
LENS = {"measurement/instrument/detection_system/objective/magnification": [10]}


@pytest.mark.parametrize(
    ("entries", "pitch"),
    [
        ({PIXEL_SIZE: [0.00065] * 90}, 0.00065),
        ({PIXEL_SIZE: [0.0032], "process/acquisition/flat_fields/i0cycle": [0], **LENS}, 0.0032),
        ({PIXEL_SIZE: [0.0065], **LENS}, None),
        ({PIXEL_SIZE: [6.5]}, None),
        ({PIXEL_SIZE: [6.5e-6]}, None),
    ],
)
def test_the_pixel_size_of_the_als_is_used_but_not_a_cameras_own(entries, pitch, file):
    with h5py.File(file, "r+") as opened:
        opened.update(entries)
    raw = read_raw(file)
    assert (raw.geometry.pitch if raw.pitch_known else None) == pitch


def test_a_volume_that_was_begun_without_that_size_goes_on_in_pixels(
    file, cli, scheduler, monkeypatch
):
    with h5py.File(file, "r+") as opened:
        opened[PIXEL_SIZE] = [0.00065]
    store = file.with_name("volume.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(data_exchange, "_als_pitch", lambda _: None)
        begun = distct.reconstruct(distct.open_scan(file), "fbp", output=store).load()
    Shards.of(str(store)).forget(0)
    resumed = distct.reconstruct(distct.open_scan(file), "fbp", output=store)
    xr.testing.assert_identical(resumed, begun)
    command = "reconstruct", file, store, "--method", "fbp", "--scheduler", scheduler
    assert "already done" in cli(*command).err
    assert "other settings" in cli(*command, "--pitch", "0.00065").err
