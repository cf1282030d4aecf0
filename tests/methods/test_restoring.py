"""What is given back with a flaw, and what is not."""

import numpy as np
import pytest
import scipy.ndimage

import distct
from distct.compat.methods import method_as_begun
from distct.methods import get
from distct.methods.trimming import trim_specks
from distct.operators import packed
from distct.operators.partition import Partition
from distct.operators.smoothing import over_windows
from distct.operators.thread_pool import ThreadPool
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.scenes import parallel

CENTRE = np.array([16, 12, 12])  # Its ball lies in two groups of slices.


def ball(radius, offset=(0, 0, 0)):
    return radius >= np.linalg.norm(np.indices((32, 24, 24)).T - CENTRE - offset, axis=-1).T


def trimmed(volume, is_cut):
    image, cut = packed.pack_groups(volume), packed.pack_groups(is_cut).astype(np.int8)
    trim_specks(image, cut, Partition(True, ThreadPool()), spans_slices=True)
    return packed.unpack_slices(image, range(len(volume)))


@pytest.mark.parametrize("sign", [-1, 1], ids=["pore", "inclusion"])
@pytest.mark.parametrize("offset", [(-2, 0, 0), (0, 2, 0), (2, 0, 0)])
def test_a_speck_on_a_flaws_rim_goes_and_the_flaw_stays(sign, offset):
    flawed = 1.0 + sign * ball(1.5)
    speckled = flawed - 0.6 * sign * ball(0, offset)
    np.testing.assert_array_equal(trimmed(speckled, ball(3)), flawed)


@pytest.mark.parametrize(
    "volume",
    [
        1.0 + ball(0),
        1.0 - ball(6),
        1.0 - ball(1.5) + ball(1, (0, 0, 3)),
        1.0 - ball(1) - ball(40, (0, 43, 0)),
    ],
    ids=["lone voxel", "large pore", "inclusion touching a pore", "pore under a surface"],
)
def test_true_flaws_are_not_trimmed(volume):
    np.testing.assert_array_equal(trimmed(volume, ball(8)), volume)


@pytest.mark.parametrize("count", [0, 3000])
def test_a_filter_at_a_few_places_is_scipys(count):
    values = np.random.default_rng(0).random((20, 30, 16), np.float32)
    at = np.unravel_index(np.arange(count) * 3, values.shape)
    dense = scipy.ndimage.uniform_filter(values, (5, 7, 3), mode="constant")
    sparse = over_windows(values, at, (2, 3, 1), lambda rows: rows.mean(axis=1))
    np.testing.assert_allclose(sparse, dense[at], rtol=1e-5)


def test_a_slice_gets_its_voids_back_deeper_than_a_released_volume_did():
    grid, geometry = distct.Grid(128), parallel(20, columns=128, pitch=1)
    places = 0.5 * np.exp(1j * np.arange(8)) * np.linspace(0.4, 1.2, 8)
    voids = [Ellipsoid(-0.02, 0.028, 0.028, at.real, at.imag) for at in places]
    exact = Shapes([Ellipsoid(0.02, 0.85, 0.85), *voids]).chords(geometry, grid)
    scan = distct.make_scan(exact + np.random.default_rng(0).normal(0, 0.02, exact.shape), geometry)
    is_void, today = Shapes(voids).draw(grid, 0) < -0.018, get("auto", alpha=0.5)
    now, released = (
        distct.reconstruct(scan, method)["mu"].values[0][is_void].mean() / 0.02
        for method in (today, method_as_begun(today, {"method_revision": 2}))
    )
    assert now < 0.15 < 0.3 < released
