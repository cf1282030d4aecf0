import h5py
import numpy as np
import pytest

import distct
from distct.io.formats.registry import read_raw
from tests.scenes import warnings_of

VIEWS = np.arange(9 * 3 * 5, dtype=np.uint16).reshape(9, 3, 5)


def write(path, flat_names, cycle):
    with h5py.File(path, "w") as file:
        group = file.create_group("2015/weld_1")
        group.attrs.update(nangles="9", arange=np.bytes_("180.0"), i0cycle=cycle, pxsize="0.0013")
        group.update({f"weld_1_0000_{k:04}.tif": view[None] for k, view in enumerate(VIEWS)})
        group.update({f"weld_1{name}.tif": VIEWS[:1] + k for k, name in enumerate(flat_names)})
        group["weld_1drk_0000_0008.tif"] = VIEWS[:1] * 0 + 7
    return path


@pytest.mark.parametrize(
    ("names", "cycle", "before"),
    [
        ([f"bak_{n:04}_{k:04}" for k in (0, 8) for n in (0, 1)], "0", [0, 0, 9, 9]),
        ([f"bak_0000_{k:04}" for k in (0, 3, 6, 8)], "3", [0, 3, 6, 9]),
        ([f"bak_{n:04}" for n in range(3)], "4", [0, 4, 9]),
    ],
)
def test_flats_keep_their_places_among_the_views(names, cycle, before, tmp_path):
    raw = read_raw(write(tmp_path / "a.h5", names, cycle))
    np.testing.assert_array_equal(raw.frames.read(slice(1, 9, 2), slice(1, 3)), VIEWS[1::2, 1:])
    np.testing.assert_allclose(raw.geometry.angles_deg, np.arange(9) * 22.5)
    assert raw.flats.read()[:, 0, 0].tolist() == list(range(len(names)))
    assert raw.views_before_flat.tolist() == before
    assert (raw.geometry.pitch, raw.darks.read().max()) == (0.0013, 7)


def test_a_missing_view_is_named(tmp_path):
    with h5py.File(write(tmp_path / "a.h5", [], "0"), "a") as file:
        del file["2015/weld_1/weld_1_0000_0004.tif"]
    with pytest.raises(distct.DistctError, match=r"lists 9 angles.*Number 4 is missing"):
        read_raw(tmp_path)


def test_the_first_of_two_scans_is_read_with_a_warning(tmp_path):
    with h5py.File(path := write(tmp_path / "a.h5", [], "0"), "a") as file:
        file.copy("2015/weld_1", "2015/weld_2")
        file["2015/weld_2"].attrs["pxsize"] = "0.5"
    assert (raw := read_raw(path)).geometry.pitch == 0.0013
    assert warnings_of(raw) == [f"{path} holds 2 scans. Reading the first, /2015/weld_1."]
