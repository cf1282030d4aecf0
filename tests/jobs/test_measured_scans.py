import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import xarray as xr


@pytest.fixture
def run(cli, scheduler, tmp_path):
    def reconstruct(source, *flags):
        ran = cli("reconstruct", source, tmp_path / "v.zarr", *flags, "--scheduler", scheduler)
        assert ran.status == 0, ran.err
        return xr.open_zarr(tmp_path / "v.zarr", consolidated=False)

    return reconstruct


def test_fbp_matches_the_organisers_image(run, data):
    volume = run(data / "htc2022/htc2022_ta_full.mat", "--method", "fbp", "--size", 512)
    theirs = scipy.io.loadmat(data / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    seen = np.hypot(*np.mgrid[:512, :512] - 255.5) < 256
    ours = volume["mu"].values[0][seen] * 0.148322
    assert np.corrcoef(ours, theirs[seen])[0, 1] >= 0.999
    assert ours @ theirs[seen] / (theirs[seen] @ theirs[seen]) == pytest.approx(1, abs=0.01)


def test_sbir_shows_every_hole_from_60_views(run, data):
    flags = ["--method", "sbir", "--views", "0:720:12", "--size", 512]
    image = run(data / "htc2022/htc2022_ta_full.mat", *flags)["mu"].values[0]
    _, dark_regions = scipy.ndimage.label(scipy.ndimage.gaussian_filter(image, 2) < 0.02)
    assert dark_regions == 8 + 1  # the holes, and the air around
