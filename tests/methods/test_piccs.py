import numpy as np
import pytest

import distct
from distct.methods import get
from tests.scenes import GRID, LOPSIDED, distance, fan, image_of, scan_of, stack_of, write_array


def test_a_true_prior_helps():
    scan, truth = scan_of(fan(7)), LOPSIDED.draw(GRID)
    guided = image_of(scan, get("piccs", prior=truth, prior_weight=0.9, iterations=50))
    assert distance(guided, truth) < 0.7 * distance(
        image_of(scan, get("piccs", iterations=50)), truth
    )


def test_each_slice_gets_its_own_prior_from_a_store(tmp_path, client):
    scan, path = distct.make_scan(stack_of(fan(60), 20), fan(60)), tmp_path / "prior.zarr"
    prior = distct.reconstruct(scan, "fbp", grid=GRID, output=path)["mu"].values
    few = scan.isel(view=slice(None, None, 6), row=slice(2, None))
    volume = distct.reconstruct(few, get("piccs", prior=path), grid=GRID, client=client)
    assert volume.attrs["method"]["prior"] == str(path)
    assert (
        distance(volume["mu"][17], image_of(few.isel(row=17), get("piccs", prior=prior[19]))) < 1e-5
    )
    with pytest.raises(distct.DistctError, match="overlaps the input"):
        distct.reconstruct(few, get("piccs", prior=path), grid=GRID, output=path, overwrite=True)


def test_a_prior_on_another_grid_is_refused():
    with pytest.raises(distct.DistctError, match="prior has shape"):
        image_of(scan_of(fan(7)), get("piccs", prior=np.ones((5, 5))))


@pytest.mark.parametrize("adaptive", [False, True])
def test_every_variant_differs_and_improves_on_plain_art(adaptive):
    scan, truth = scan_of(fan(13)), LOPSIDED.draw(GRID)
    plain = distance(image_of(scan, get("art", adaptive=adaptive)), truth)
    variants = [
        get("art-tv", variant=v, adaptive=adaptive) for v in ("yu", "li", "lauzier", "saha")
    ]
    errors = {distance(image_of(scan, variant), truth) for variant in variants}
    assert len(errors) == 4
    assert max(errors) < plain


def test_a_prior_is_matched_by_z_in_reverse_and_in_a_study(tmp_path):
    source = write_array(tmp_path, stack_of(fan(36), 9), fan(36), "line-integrals")
    scan = distct.open_scan(source, center=39.5)
    prior = distct.reconstruct(scan, "fbp", output=tmp_path / "prior.zarr").load()
    few, method = scan.isel(view=slice(None, None, 6)), get("piccs", prior=prior)
    expected = distct.reconstruct(few, method)["mu"].values
    backwards = distct.reconstruct(few.isel(row=slice(None, None, -1)), method)["mu"].values
    assert distance(backwards[::-1], expected) < 1e-5
    (tmp_path / "study.toml").write_text(
        '[[inputs]]\nscan = "scan.toml"\ncenter = 39.5\nrows = "0:2"\n[geometry]\nviews = 6\n'
        '[[methods]]\nname = "piccs"\nprior = "prior.zarr"\n'
    )
    study = distct.run_study(tmp_path / "study.toml", tmp_path / "s.zarr")
    assert distance(study["mu"][0], expected[:2]) < 1e-5
