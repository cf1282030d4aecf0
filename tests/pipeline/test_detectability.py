import numpy as np
import pytest
import zarr

import distct
from distct.inspection.verdict import FlawLimit, smallest_flaw_in_words, verdict_on
from distct.simulate.shapes import Ellipsoid, Shapes, ball
from tests.batch import lots
from tests.scenes import cone

PLACES = [(x, y, z) for x in (-0.3, 0.31) for y in (-0.28, 0.3) for z in (-0.2, 0.23)]


def stated(sinogram, **attrs):
    scan = distct.make_scan(sinogram.astype("f4"), lots.BEAM).assign_attrs(attrs)
    return distct.reconstruct(scan, "fdk").attrs


def test_pores_of_the_stated_size_show_in_noise_and_those_of_half_do_not():
    beam, grid = cone(32, columns=32, rows=32, center=15.5), lots.GRID

    def volume_with(diameter):
        pores = [ball(-0.1, diameter / grid.width, *place) for place in PLACES]
        sinogram = Shapes((Ellipsoid(0.1, 0.85, 0.85, c=0.8), *pores)).sinogram(beam, grid)
        noisy = np.random.default_rng(0).normal(sinogram, 0.1).astype("f4")
        return distct.reconstruct(distct.make_scan(noisy, beam), grid=grid)

    def found(diameter):
        flaws = distct.find_flaws(volume_with(diameter))
        offsets = np.c_[flaws.x, flaws.y, flaws.z][:, None] - np.array(PLACES) * grid.width / 2
        return (np.linalg.norm(offsets, axis=2) < diameter).any(axis=0).sum()

    smallest = volume_with(0.01).attrs["smallest_flaw"]
    assert found(smallest) == len(PLACES)
    assert found(smallest / 2) < len(PLACES) / 2


def test_blur_and_noise_raise_the_smallest_flaw():
    clean = lots.sinogram()
    sharp, blurred = stated(clean), stated(clean, findings={"blur": 1.5})
    assert blurred["resolution"] > 2.355 * 1.5 * lots.BEAM.ray_spacing > sharp["resolution"]
    assert blurred["smallest_flaw"] > blurred["resolution"]
    noise = np.random.default_rng(0).normal(size=clean.shape)
    noisy, noisier = (stated(clean + level * noise)["smallest_flaw"] for level in (0.2, 0.4))
    assert noisier > noisy > sharp["smallest_flaw"]
    assert stated(0 * clean)["smallest_flaw"] >= lots.GRID.width


@pytest.mark.parametrize(
    ("smallest", "limit", "decision"),
    [(0.8, 0.7, "unsure"), (0.26, 0.26, "pass"), (None, 0.26, "unsure"), (None, 0.7, "pass")],
)
def test_a_limit_below_it_gives_no_pass(smallest, limit, decision):
    assert verdict_on([], FlawLimit(limit, 0, 0.1, "mm", smallest)).decision == decision
    assert verdict_on([], FlawLimit(limit, 1, 0.1, "mm", smallest)).decision == "fail"


def test_it_is_said_recalled_and_held_against_a_limit(cli, tmp_path):
    source, store = lots.write_part(tmp_path / "a"), tmp_path / "out/a.zarr"
    distct.run_batch(source, tmp_path / "out", "fdk")
    for _ in range(2):  # The second run has only the batch's record to go by.
        table = distct.run_batch(source, tmp_path / "out", "fdk", max_flaw=1)
        assert "This volume may not show a flaw under 1.5 mm" in table["reason"].item()
    zarr.open_group(store).attrs["smallest_flaw"] = 7.0
    volume = distct.reconstruct(distct.open_scan(source), "fdk", output=store)
    assert "a pore under 7 mm" in (sentence := smallest_flaw_in_words(volume.attrs))
    assert cli("report", store).status == 0
    assert sentence in store.with_suffix(".html").read_text(encoding="utf-8")
