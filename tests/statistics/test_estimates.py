"""The noise model, the tests for air and the samplers, against values that are known."""

import numpy as np
import pytest
from skimage.measure import block_reduce

from distct.sampling import downsampled, regular_sample, stratified_sample
from distct.statistics.air import shadow_of, truncated_ends
from distct.statistics.noise import NoiseModel, differences
from distct.statistics.robust import deviation_from_roots, robust_deviation


def test_the_model_finds_that_the_variance_of_a_count_is_its_mean():
    light = np.tile(np.linspace(500, 8000, 400), (200, 1))
    counts = np.random.default_rng(0).poisson(light).astype(float)
    model, readings = NoiseModel.of(counts), np.array([2300, 4900, 7500])
    np.testing.assert_allclose(model.deviation_at(readings), np.sqrt(readings), rtol=0.04)
    assert model.rms == pytest.approx(np.sqrt(light.mean()), rel=0.02)


def test_edges_are_not_taken_for_noise():
    steps = np.arange(600) // 100 % 2 + np.random.default_rng(0).normal(0, 0.01, (100, 600))
    np.testing.assert_allclose(NoiseModel.of(steps).deviation_at([0, 1]), 0.01, rtol=0.05)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_white_noise_keeps_its_deviation(order):
    noise = differences(np.random.default_rng(0).normal(0, 3, 50_000), order)
    from_roots = deviation_from_roots(np.sqrt(abs(noise)).mean())
    np.testing.assert_allclose([noise.std(), robust_deviation(noise), from_roots], 3, rtol=0.02)


@pytest.mark.parametrize(("center", "ends"), [(0, [0, 0]), (-0.7, [1, 0]), (0.7, [0, 1])])
def test_a_noisy_rod_is_told_from_air(center, ends):
    chords = np.sqrt((0.25 - (np.linspace(-1, 1, 100) - center) ** 2).clip(0))
    lines = chords + np.random.default_rng(0).normal(0, 0.01, (30, 2, 100))
    shadow = shadow_of(lines)
    assert shadow[..., chords > 0.15].all()
    assert not shadow[..., chords == 0].any()
    assert list(truncated_ends(lines)) == ends


@pytest.mark.parametrize("factor", [1, 2, 3, 9])
def test_downsampling_takes_the_means_of_blocks(factor):
    image = np.random.default_rng(0).random((7, 12))
    padded = np.pad(image, [(0, -size % factor) for size in image.shape], "edge")
    expected = block_reduce(padded, factor, np.mean)
    np.testing.assert_allclose(downsampled(image, factor, 0, 1), expected)


def test_samples_are_centred():
    assert list(np.arange(30)[regular_sample(range(10, 21), 3)]) == [11, 15, 19]
    assert list(stratified_sample(np.arange(20), 4)) == [2, 7, 12, 17]
