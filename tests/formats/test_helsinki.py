import numpy as np
import pytest
import scipy.io

import distct
from tests.scenes import fan, stack_of

PARAMETERS = {
    "distanceSourceOrigin": 70,
    "distanceSourceDetector": 140,
    "angles": fan(20).angles_deg,
    "pixelSizePost": 1.0,
    "pixelSize": 0.25,
}


@pytest.mark.parametrize("name", ["CtData", "CtDataFull", "CtDataLimited"])
def test_a_slice_is_read_with_its_geometry(name, tmp_path):
    sinogram = stack_of(fan(20), 1)
    scipy.io.savemat(
        tmp_path / "a.mat", {name: {"sinogram": sinogram[:, 0], "parameters": PARAMETERS}}
    )
    found = distct.reconstruct(distct.open_scan(tmp_path / "a.mat"), "fbp")
    expected = distct.reconstruct(distct.make_scan(sinogram, fan(20)), "fbp")
    np.testing.assert_array_equal(found["mu"], expected["mu"])


def test_a_stack_is_stored_column_view_row(tmp_path):
    sinogram = stack_of(fan(20), 3)
    struct = {"sinogram": sinogram.transpose(2, 0, 1), "parameters": PARAMETERS}
    scipy.io.savemat(tmp_path / "a.mat", {"CtData": struct})
    np.testing.assert_array_equal(distct.open_scan(tmp_path / "a.mat")["sinogram"], sinogram)
