import numpy as np
import pytest
from PIL import Image

import distct
from distct.simulate.phantoms import PHANTOMS
from tests.scenes import GRID, distance, fan, parallel


@pytest.mark.parametrize("phantom", PHANTOMS)
def test_the_three_kinds_of_data_agree_with_the_truth(phantom):
    grid = distct.Grid(128, 0.25)
    exact, fine, own = (
        distct.simulate_scan(phantom, fan(30), grid, slices=3, data=data, attenuation=0.1)
        for data in ("exact", "fine", "matrix")
    )
    projected = distct.Projector(fan(30), grid).forward(own["truth"])
    np.testing.assert_array_equal(own["sinogram"], projected)
    assert distance(fine["sinogram"], exact["sinogram"]) < 0.02
    assert 1e-4 < distance(own["sinogram"], exact["sinogram"]) < 0.06


def test_each_noise_has_its_stated_variance_and_its_seed():
    def noise(**given):
        clean, noisy = (
            distct.simulate_scan("weld", parallel(400), GRID, slices=2, attenuation=0.1, **more)
            for more in ({}, given)
        )
        return clean["sinogram"].values, (noisy["sinogram"] - clean["sinogram"]).values

    lines, error = noise(rnl=0.01)
    assert np.linalg.norm(error) / np.linalg.norm(lines) == pytest.approx(0.01, rel=1e-4)
    assert noise(sigma=0.3)[1].var() == pytest.approx(0.09, rel=0.02)
    lines, error = noise(photons=1e4, electronic_variance=3000)
    counts = 1e4 * np.exp(-lines)
    assert np.var(counts * np.expm1(-error) / np.sqrt(counts + 3000)) == pytest.approx(1, rel=0.02)
    np.testing.assert_array_equal(noise(sigma=1, seed=4)[1], noise(sigma=1, seed=4)[1])
    assert distance(noise(sigma=1, seed=4)[1], noise(sigma=1, seed=5)[1]) > 1


def test_a_users_image_goes_from_simulate_to_reconstruct(cli, scheduler, tmp_path):
    picture = np.zeros((48, 64), np.uint8)
    picture[5:20, 10:50], picture[20:40, 10:20] = 255, 102
    Image.fromarray(picture).convert("RGB").save(tmp_path / "Part.PNG")
    flags = ["--size", 64, "--beam", "fan", "--views", 90, "--scheduler", scheduler]
    ran = cli("simulate", tmp_path / "Part.PNG", tmp_path / "s.zarr", *flags)
    assert ran.status == 0, ran.err
    image = distct.reconstruct(distct.open_scan(tmp_path / "s.zarr"))["mu"][0]
    assert distance(image[8:-8], picture / 255) < 0.05
