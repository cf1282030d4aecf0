from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import xarray as xr

import distct
from distct.io.store.scan import geometry_of
from tests.scenes import NO_COARSE_VOLUME, distance

AS_MEASURED = [f"--preprocess={step}=false" for step in ("glare", "scatter", "beam_hardening")]


@pytest.fixture
def run(cli, scheduler, tmp_path):
    def reconstruct(source, *flags):
        ran = cli("reconstruct", source, tmp_path / "v.zarr", *flags, "--scheduler", scheduler)
        assert ran.status == 0, ran.err
        return xr.open_zarr(tmp_path / "v.zarr", consolidated=False)

    return reconstruct


def test_fbp_matches_the_organisers_image(run, data):
    volume = run(
        data / "htc2022/htc2022_ta_full.mat", "--method", "fbp", "--size", 512, *AS_MEASURED
    )
    theirs = scipy.io.loadmat(data / "htc2022/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    seen = np.hypot(*np.mgrid[:512, :512] - 255.5) < 256
    ours = volume["mu"].values[0][seen] * 0.148322
    assert np.corrcoef(ours, theirs[seen])[0, 1] >= 0.999
    assert ours @ theirs[seen] / (theirs[seen] @ theirs[seen]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("disc", ["solid_disc", "ta"])
def test_a_discs_cupping_is_gone(disc, data):
    scan = distct.open_scan(data / f"htc2022/htc2022_{disc}_full.mat").isel(view=slice(0, 720, 2))
    image = distct.reconstruct(scan, "fbp", grid=distct.Grid(256, 0.3))["mu"].values[0]
    is_solid = scipy.ndimage.binary_erosion(image > np.quantile(image, 0.9) / 2, iterations=3)
    depth = scipy.ndimage.distance_transform_edt(scipy.ndimage.binary_fill_holes(is_solid))
    rim, core = (np.median(image[is_solid & place]) for place in (depth < 10, depth > 70))
    assert rim == pytest.approx(core, rel=0.03)  # As measured, the rim reads 30 % more.


def test_sbir_shows_every_hole_from_60_views(run, data):
    flags = ["--method", "sbir", "--views", "0:720:12", "--size", 512]
    image = run(data / "htc2022/htc2022_ta_full.mat", *flags)["mu"].values[0]
    _, dark_regions = scipy.ndimage.label(scipy.ndimage.gaussian_filter(image, 2) < 0.02)
    assert dark_regions == 8 + 1  # the holes, and the air around


def test_auto_predicts_unseen_views_as_well_as_the_best_tv(run, data):
    source = data / "htc2022/htc2022_tb_full.mat"
    image = run(source, "--views", "0:720:24", "--size", 512, *AS_MEASURED)["mu"].values
    unseen = distct.open_scan(source, preprocess=NO_COARSE_VOLUME).isel(view=slice(12, 720, 24))
    projector = distct.Projector(geometry_of(unseen), distct.Grid(512, 0.148322))
    # TV leaves 1.28 % at the weight that suits these very views; svmbir at its best leaves 3 %.
    assert distance(projector.forward(image), unseen["sinogram"]) < 1.05 * 0.0128


CENTERS = {"walnut": 1142, "tooth": 295.8, "tiff_stack": 85.8, "neutron": 244.75}


@pytest.mark.filterwarnings("ignore:The centre found.* is unsure")
@pytest.mark.parametrize("name", CENTERS)
def test_the_centre_is_found_from_all_views_and_from_30(name, data):
    scan = distct.open_scan(data / name)
    geometry = geometry_of(scan)
    assert geometry.center == pytest.approx(CENTERS[name], abs=1)
    few = slice(None, None, geometry.views // 30)
    sinograms = scan["sinogram"].values[few, :: -(-scan.sizes["row"] // 9)]
    unknown = replace(geometry[few], center=None)
    found = geometry_of(distct.calibrate(distct.make_scan(sinograms, unknown)))
    assert found.center == pytest.approx(CENTERS[name], abs=1.5)
    np.testing.assert_array_equal(found.angles_deg, geometry[few].angles_deg)


def test_neutron_loses_its_stripes_and_keeps_its_edges(data):
    strengths, edges = [], []
    for stripes in (False, True):
        scan = distct.open_scan(
            data / "neutron", preprocess=NO_COARSE_VOLUME | {"stripes": stripes}
        )
        profile = scan["sinogram"].values[:, 0].mean(axis=0)
        strengths.append(np.std(profile - scipy.ndimage.median_filter(profile, 9)))
        rod = distct.reconstruct(scan, "fbp")["mu"].values[0, 105:150, 210:290]
        edges.append(np.quantile(np.hypot(*np.gradient(rod)), 0.95))
    assert strengths[1] < 0.3 * strengths[0]
    assert edges[1] > 0.99 * edges[0]


def test_diamond_files(data):
    with pytest.warns(distct.DistctWarning, match="views 13.. .* contradict"):  # They are darker.
        scan = distct.open_scan(data / "nexus/k11-18014.nxs", center=12)
    assert scan["sinogram"].shape == (3001, 22, 26)
    assert (scan.attrs["preprocess"]["flats"], scan.attrs["preprocess"]["darks"]) == (100, 100)
    with pytest.raises(distct.DistctError, match=r"pco1-112482\.hdf, which is missing"):
        distct.open_scan(data / "nexus/112482.nxs")
