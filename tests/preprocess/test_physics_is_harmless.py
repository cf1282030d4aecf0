"""Where the part is not what the physics' model assumes, the fit must not make the volume worse."""

import numpy as np
import pytest
import scipy.ndimage

import distct
from distct.simulate.detector import readings_of
from distct.simulate.physics import Physics
from distct.simulate.scanning import Noise
from tests.castings import CUBE, circle, porous
from tests.scenes import write_array

PHOTONS = 5e4
REALISTIC = Physics(hardening=0.3, spot_blur=0.6, scintillator_blur=0.6, glare=0.08, scatter=0.05)
STEPS = ("blur", "glare", "scatter")


def textured():
    grain = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(80,) * 3), 2.5)
    truth = (porous().truth * (1 + 0.3 * grain / grain.std()).clip(0.1)).astype("f4")
    return circle(36), truth, distct.Projector(circle(36), CUBE, "strip").forward(truth)


def truncated():
    return (narrow := circle(36, columns=52)), porous().truth, porous().lengths(narrow)


def even():
    return circle(36), porous().truth, porous().lengths(circle(36))


def psnr(volume, truth):
    """Within the narrowest field of view, and at the best scale."""
    mu, truth = (one[:, 22:58, 22:58] for one in (volume["mu"].values, truth))
    return -10 * np.log10(np.mean(np.square(mu * (mu * truth).sum() / (mu * mu).sum() - truth)))


@pytest.mark.extra
@pytest.mark.parametrize("physics", [Physics(), REALISTIC], ids=["ideal", "realistic"])
@pytest.mark.parametrize("part", [textured, truncated, even])
@pytest.mark.filterwarnings("ignore::distct.DistctWarning")
def test_the_fit_costs_at_most_a_fifth_of_a_decibel(part, physics, tmp_path):
    geometry, truth, lengths = part()
    readings = readings_of(lengths.astype("f4") / 25, physics, Noise(photons=PHOTONS))
    if part is even:  # It comes as line integrals.
        path = write_array(tmp_path, readings, geometry, "line-integrals")
    else:
        np.save(tmp_path / "flat.npy", np.full((1, *readings.shape[1:]), PHOTONS))
        path = write_array(tmp_path, PHOTONS * np.exp(-readings), geometry, flats="flat.npy")
    fitted, plain = (
        distct.open_scan(path, preprocess=dict.fromkeys(STEPS, how)) for how in ("auto", False)
    )
    if fitted.attrs["findings"] == plain.attrs["findings"]:
        np.testing.assert_array_equal(fitted["sinogram"], plain["sinogram"])
    else:
        scores = [psnr(distct.reconstruct(one, grid=CUBE), truth) for one in (fitted, plain)]
        assert scores[0] > scores[1] - 0.2
