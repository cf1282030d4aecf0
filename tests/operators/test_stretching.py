import numpy as np
import pytest

from distct.kernels import stretching
from distct.kernels.jit import Lanes, kernel
from distct.operators.cone_matrix import LANE_INDICES


@kernel
def stretch(values: Lanes, ramp: Lanes, place, step, reach, permutes, out: Lanes):
    taps = 0.0 if permutes else np.ceil(7 * abs(step - 1) + 2 * max(reach, 1) + 1e-9)
    position, taps = stretching.fixed(place + stretching.lead(step, reach, taps)), int(taps)
    lanes = (
        values,
        position,
        stretching.fixed(16 * step),
        stretching.spacing_of(ramp[0], step, taps),
    )
    out[0] = stretching.under_tent(*lanes, taps, np.float32(1 / reach))
    out[1] = stretching.interpolated(*lanes, taps)


@pytest.mark.parametrize(("permutes", "steepest"), [(True, 1.5), (False, 4)])
def test_each_lane_takes_the_values_under_its_tent(permutes, steepest):
    rng, out = np.random.default_rng(0), np.empty((2, 16), np.float32)
    values = rng.random((12, 16), np.float32)
    steps = np.exp(rng.uniform(np.log(0.51), np.log(steepest), 500))
    for step in [1.0, 1 - 1e-8, 6 / 7, 8 / 7, 10 / 9, *steps]:
        for place, reach in ((40.0, 1.0), (rng.uniform(30, 60), 1.0), (rng.uniform(30, 60), step)):
            stretch(values, LANE_INDICES, place, step, reach, permutes, out)
            away = abs(
                np.arange(values.size) - (place + step * LANE_INDICES.astype(float))[:, None]
            )
            expected = (1 - away / reach).clip(0) @ values.ravel()
            for found in out[: 1 + (reach == 1)]:
                np.testing.assert_allclose(found, expected, atol=1e-5)
