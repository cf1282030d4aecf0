"""The stores in format_1_additions/ hold what the second release added. Never write them again.

They are a batch's folder, whose volume keeps a list of flaws; a study with planted voids; and a
run that stopped after its preview.
"""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import distct
from distct.io.store.flaws import kept_flaws
from distct.io.store.preview import read_preview
from distct.io.zarr_files import ZarrFiles
from tests.batch.lots import dates_in, rows_in, write_part

HERE = Path(__file__).parent


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(HERE / "format_1_additions", tmp_path / "stores")


def test_the_kept_flaws_are_read(stores, cli):
    volume = stores / "batch/porous.zarr"
    assert kept_flaws(str(volume))["diameter"].item() == pytest.approx(2.95, abs=0.01)
    (flaw,) = kept_flaws(str(volume)).to_dataframe().itertuples()
    mu = xr.open_zarr(volume, consolidated=False)["mu"]
    nearest = mu.sel(z=flaw.z, y=flaw.y, x=flaw.x, method="nearest")
    xr.testing.assert_equal(mu[flaw.z_index, flaw.y_index, flaw.x_index], nearest)
    assert cli("verify", volume).status == cli("report", volume).status == 0


def test_the_batch_takes_a_namesake_and_keeps_its_volume(stores, tmp_path):
    before = dates_in(stores / "batch/porous.zarr")
    distct.run_batch([write_part(tmp_path / "later/porous")], stores / "batch", "fdk")
    assert set(rows_in(stores / "batch")) == {"porous", "porous-later"}
    assert dates_in(stores / "batch/porous.zarr") == before


def test_the_study_takes_more_configurations_with_the_same_voids(stores):
    (path := stores / "study.toml").write_text(path.read_text().replace("90", "[90, 120]"))
    study = distct.run_study(path, stores / "planted.zarr")
    assert study["found_share"].values.tolist() == [[0, 1], [0, 1]]


def test_the_previewed_run_resumes(stores, cli):
    store, scan = stores / "previewed.zarr", distct.open_scan(HERE / "format_1/cone/scan.zarr")
    coarse = read_preview(ZarrFiles(str(store)))
    volume = distct.reconstruct(scan, "fdk", output=store)
    assert coarse.mean() == pytest.approx(volume["mu"].values.mean(), rel=0.1)
    assert cli("verify", store).status == 0
