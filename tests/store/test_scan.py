import dask.array as da
import numpy as np
import pytest
import zarr

import distct
from tests.operators.test_projector import as_vectors
from tests.scenes import GRID, distance, fan, image_of, parallel, scan_of, stack_of


def test_selecting_views_selects_their_angles():
    few = scan_of(fan(120)).isel(view=slice(None, None, 6))
    np.testing.assert_allclose(image_of(few), image_of(scan_of(fan(20))), atol=1e-7)


@pytest.mark.parametrize("convert", [lambda beam: beam, as_vectors])
def test_selecting_columns_moves_the_centre_and_the_pitch(convert):
    cropped = scan_of(convert(fan(20))).isel(column=slice(5, 77, 2))
    expected = scan_of(convert(fan(20, columns=36, pitch=2, center=17.25)))
    assert distance(image_of(cropped, "sbir"), image_of(expected, "sbir")) < 1e-4


def test_selected_rows_keep_their_heights():
    scan = distct.make_scan(stack_of(fan(20), 5), fan(20))
    whole = distct.reconstruct(scan, "fbp", grid=GRID)
    one = distct.reconstruct(scan.isel(row=3), "fbp", grid=GRID)
    np.testing.assert_array_equal(whole["z"], [-1, -0.5, 0, 0.5, 1])
    np.testing.assert_allclose(one["mu"], whole["mu"].sel(z=one["z"]), atol=1e-7)


def test_numpy_dask_and_zarr_give_the_same_volume(tmp_path):
    values = stack_of(parallel(20), 40)
    stored = zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(7, 9, 80))
    volumes = [
        distct.reconstruct(distct.make_scan(array, parallel(20)), "fbp")["mu"]
        for array in (values, da.from_array(values, chunks=(3, 5, 30)), stored)
    ]
    np.testing.assert_array_equal(volumes[0], volumes[1])
    np.testing.assert_array_equal(volumes[0], volumes[2])


def test_angles_must_match_the_views():
    with pytest.raises(distct.DistctError, match="19 views, but there are 20 angles"):
        distct.make_scan(np.ones((19, 80)), fan(20))


def test_nan_is_refused_not_spread():
    with pytest.raises(distct.DistctError, match="NaN"):
        distct.reconstruct(distct.make_scan(np.full((20, 80), np.nan), fan(20)), "fbp")
