import h5py
import numpy as np
import pytest

import distct
from tests.scenes import GRID, LOPSIDED, parallel, write_exchange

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
