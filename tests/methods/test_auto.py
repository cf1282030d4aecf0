import numpy as np
import pytest
import scipy.ndimage

import distct
from distct.io.store.scan import geometry_of
from distct.methods import get
from distct.methods.cross_validation import direction_numbers
from distct.simulate import noise
from distct.simulate.phantoms import SHEPP_LOGAN, WELD, WELD_PORES
from distct.simulate.pictures import textured_casting
from distct.simulate.shapes import Shapes
from distct.study.metrics import psnr
from tests.scenes import GRID, LOPSIDED, distance, fan, image_of, parallel, scan_of, stack_of


def finely_scanned(phantom, size, views, rnl):
    geometry = parallel(views, columns=size * 3 // 2, pitch=1)
    fine = distct.Grid(2 * size, 0.5)
    exact = distct.Projector(geometry, fine).forward(phantom.draw(fine))
    return distct.make_scan(noise.relative(exact, rnl, np.random.default_rng(0)), geometry)


@pytest.mark.parametrize(("views", "rnl"), [(20, 0.001), (60, 0.01), (120, 0.001)])
@pytest.mark.parametrize("phantom", [SHEPP_LOGAN, WELD, textured_casting(256)])
@pytest.mark.extra
def test_auto_is_as_good_as_the_best_tv(phantom, views, rnl):
    grid, scan = distct.Grid(128), finely_scanned(phantom, 128, views, rnl)

    truth, alphas = phantom.draw(grid), 2.0 ** np.arange(-2, 3.1, 0.7)[:, None]

    def score(name):
        return psnr(image_of(scan, name, grid), truth)

    # TV at alpha is alpha times TV at 1 of the data over alpha, so one slab tries every alpha.
    stack = distct.make_scan(scan["sinogram"].values / alphas, geometry_of(scan))
    by_tv = distct.reconstruct(stack, get("tv", alpha=1, iterations=120), grid=grid)["mu"].values
    best_tv = max(psnr(image, truth) for image in by_tv * alphas[..., None])
    assert score("auto") > max(best_tv - 0.5, score("sbir"), score("fbp"))


def test_flaws_are_neither_erased_nor_invented():
    grid = distct.Grid(256)
    image, truth = image_of(finely_scanned(WELD, 256, 60, 0.001), "auto", grid), WELD.draw(grid)
    pores = [pore for pore in WELD_PORES if pore.z == 0 and pore.a * grid.size >= 4]
    assert len(pores) == 6
    for pore in pores:
        assert image[Shapes([pore]).draw(grid) < -0.89].mean() < 0.45
    sound = scipy.ndimage.binary_erosion(truth > 0.89)
    assert not (image[sound] < 0.45).any()


def test_the_weight_ignores_air_scales_with_the_data_and_repeats_the_run():
    stack = stack_of(fan(24), 7)
    air = np.random.default_rng(1).normal(0, 0.003, (24, 21, 80))

    def volume_of(sinogram, method="auto"):
        return distct.reconstruct(distct.make_scan(sinogram, fan(24)), method, grid=GRID)

    volume = volume_of(stack)
    alpha = volume.attrs["method"]["alpha"]
    assert 0 < volume.attrs["choice"]["held_out_error"] < 0.05
    assert volume_of(np.hstack([air, stack, air[:, :3]])).attrs["method"]["alpha"] == alpha
    assert distance(volume_of(1000 * stack)["mu"] / 1000, volume["mu"]) < 2e-3
    np.testing.assert_array_equal(volume_of(stack, get("auto", alpha=alpha))["mu"], volume["mu"])


@pytest.mark.parametrize(
    ("turn", "rnl", "expected"), [(180, 0.002, "fbp"), (180, 0.2, "auto"), (120, 0.002, "auto")]
)
@pytest.mark.filterwarnings("ignore:Don't trust this volume")  # Noise of 20 % deserves that.
def test_fbp_is_used_for_many_clean_views_all_round(turn, rnl, expected):
    geometry = parallel(240, turn)
    lines = noise.relative(LOPSIDED.chords(geometry, GRID), rnl, np.random.default_rng(0))
    scan = distct.make_scan(lines, geometry)
    volume = distct.reconstruct(scan, grid=GRID)
    assert volume.attrs["choice"]["method"] == expected
    assert rnl * 0.9 < volume.attrs["choice"]["held_out_error"] < rnl * 1.2 + 0.02
    assert np.array_equal(volume["mu"][0], image_of(scan, "fbp")) == (expected == "fbp")


def test_with_too_few_views_it_says_what_it_did():
    choice = distct.reconstruct(scan_of(parallel(4))).attrs["choice"]
    assert choice["held_out_error"] is None
    assert "too few views" in choice["reason"]


def test_opposite_views_are_held_out_together():
    assert direction_numbers(np.array([0, 60, 120, 180.01, 240, 300, 359.99])).tolist() == [
        0,
        1,
        2,
    ] * 2 + [0]
