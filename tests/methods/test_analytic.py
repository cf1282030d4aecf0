import numpy as np
import pytest

import distct
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.scenes import FLAT, GRID, LOPSIDED, distance, fan, image_of, parallel, scan_of

SHUFFLED = np.random.default_rng(0).permutation(np.r_[0:120:1.0, 120:360:3.0, 0:30:1.0])


@pytest.mark.parametrize("method", ["fbp", "sbir"])
@pytest.mark.parametrize("geometry", [parallel(center=37.3), fan(center=41.6)])
def test_a_uniform_disc_comes_back(geometry, method):
    image = image_of(scan_of(geometry, Shapes([Ellipsoid(0.3, 0.7, 0.7)])), method)
    assert image[22:42, 22:42].mean() == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize("method", ["fbp", "direct"])
@pytest.mark.parametrize(
    "geometry",
    [
        pytest.param(fan(angles_deg=np.linspace(0, 360, 181)), id="both 0 and 360"),
        pytest.param(parallel(angles_deg=np.linspace(0, 180, 91)), id="both 0 and 180"),
        pytest.param(fan(angles_deg=SHUFFLED), id="uneven, unordered and repeated"),
        pytest.param(parallel(angles_deg=SHUFFLED), id="the same, parallel"),
        pytest.param(parallel(135, turn=270), id="three quarters of a turn"),
        pytest.param(fan(110, turn=220), id="short scan"),
        pytest.param(fan(angles_deg=40 - np.arange(150) * 2.0), id="long short scan, backwards"),
        pytest.param(fan(240, columns=50, center=9.3), id="half field"),
        pytest.param(parallel(240, turn=360, columns=50, center=41), id="half field, parallel"),
    ],
)
def test_any_complete_set_of_views_gives_the_object(geometry, method):
    image = image_of(scan_of(geometry), method)
    assert distance(image, LOPSIDED.draw(GRID)) < 0.09
    assert image[FLAT].mean() == pytest.approx(0.02, rel=0.01)


def test_each_window_smooths_more_and_keeps_the_scale():
    scan = scan_of(parallel())
    noise = scan.copy(data={"sinogram": np.random.default_rng(0).normal(size=(90, 1, 80))})
    methods = [
        distct.methods.FBP(filter=f) for f in ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    ]
    assert (np.diff([image_of(noise, method).std() for method in methods]) < 0).all()
    for method in methods:
        assert image_of(scan, method)[FLAT].mean() == pytest.approx(0.02, rel=0.01)
