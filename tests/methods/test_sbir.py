import numpy as np
import pytest

import distct
from tests.scenes import GRID, fan, image_of, scan_of, stack_of


def sbir(**parameters):
    return distct.methods.get("sbir", **parameters)


def test_the_worked_example():
    geometry = distct.FanBeam(
        angles_deg=[90, 180], columns=2, pitch=2, source_to_axis=2, source_to_detector=4
    )
    grid = distct.Grid(2, 1)
    sinogram = distct.Projector(geometry, grid, model="area").forward([[1, 3], [2, 4]])
    np.testing.assert_allclose(sinogram, [[5, 3.25], [6.25, 2.75]], atol=5e-5)

    def after(iterations):
        scan = distct.make_scan(sinogram, geometry)
        return image_of(scan, sbir(iterations=iterations), grid, model="area")

    np.testing.assert_allclose(after(0), [[1.7347, 2.7143], [2.2143, 3.2653]], atol=5e-5)
    np.testing.assert_allclose(after(1), [[1.4360, 2.7699], [2.0532, 3.7004]], atol=5e-5)
    assert after(300)[0, 0] == pytest.approx(1.1700, abs=5e-5)


@pytest.mark.parametrize("initial", ["sbir", "fbp"])
def test_every_iteration_keeps_the_total(initial):
    scan = scan_of(fan(30))
    for iterations in (1, 2, 7):
        image = image_of(scan, sbir(iterations=iterations, initial=initial))
        total = distct.Projector(fan(30), GRID).forward(image).sum()
        assert total == pytest.approx(float(scan["sinogram"].sum()), 1e-5)


def test_the_residual_is_that_of_the_image():
    scan = scan_of(fan(30))
    volume = distct.reconstruct(scan, sbir(iterations=9), grid=GRID)
    misfit = distct.Projector(fan(30), GRID).forward(volume["mu"]) - scan["sinogram"].values
    expected = np.linalg.norm(misfit) / np.linalg.norm(scan["sinogram"])
    assert volume["residual"].sel(iteration=9).item() == pytest.approx(expected, 1e-4)


def test_noise_and_rays_that_miss_the_grid_give_no_runaway_pixel():
    geometry = fan(12, columns=140, center=60.2)
    scan = distct.make_scan(stack_of(geometry, 1), geometry)
    image = image_of(scan, sbir(iterations=1000))
    assert 0 <= image.min() <= image.max() < 0.2
