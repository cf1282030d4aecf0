import numpy as np
import pytest

import distct
from distct.simulate.shapes import Ellipsoid, Shapes
from tests.scenes import GRID, LOPSIDED, counts_of, image_of, parallel, write_array, write_nexus

GEOMETRY = parallel(center=39.5)
LINES = LOPSIDED.chords(GEOMETRY, GRID)[:, None].repeat(3, axis=1)
NO_STRIPES = {"stripes": False}


def test_bad_readings_are_repaired_and_counted(tmp_path):
    counts = counts_of(LINES).astype(np.float32)
    counts[3, 0, 40], counts[4, 0, 41], counts[5, 1, 35], counts[6, 1, 36] = np.nan, np.inf, 0, -4
    counts[9, 2, 44] = 60000
    flat = np.full((3, 80), 30000.0)
    flat[1, 30] = 0
    np.save(tmp_path / "flat.npy", flat)
    scan = distct.open_scan(write_array(tmp_path, counts, GEOMETRY, flats="flat.npy"))
    assert abs(scan["sinogram"].values - LINES).max() < 0.03
    expected = {"not finite": 2, "at or below zero": 2, "dead pixel": 90, "zinger": 1}
    for dataset in (scan, distct.reconstruct(scan, "fbp")):
        totals = dataset["repairs"].values.sum(axis=0)
        assert {
            k: n for k, n in zip(dataset["defect"].values, totals, strict=True) if n
        } == expected


def test_a_saturated_pixel_and_a_dead_row_leave_no_blank_slice(tmp_path):
    counts = counts_of(LINES)
    counts[7, 0, 40], counts[:, 1] = 65535, 0
    scan = distct.open_scan(write_array(tmp_path, counts, GEOMETRY))
    assert abs(scan["sinogram"].values - LINES).max() < 0.03
    assert scan["repairs"].sel(defect="saturated").values.sum() == 1


def test_flats_are_averaged_robustly_and_interpolated(tmp_path):
    drift = np.interp(np.arange(90) + 0.5, [0, 90], [30000, 24000])[:, None, None]
    before, after = (np.full((5, 3, 80), level) for level in (30000.0, 24000.0))
    before[2, 1, 50] = 65000
    frames = np.concatenate([before, drift * np.exp(-LINES), after, 0 * after]) + 100
    keys, angles = np.repeat([1, 0, 1, 2], [5, 90, 5, 5]), np.pad(GEOMETRY.angles_deg, (5, 10))
    path = write_nexus(tmp_path / "a.nxs", frames, keys, angles)
    np.testing.assert_allclose(
        distct.open_scan(path, preprocess=NO_STRIPES)["sinogram"], LINES, atol=1e-5
    )


def test_without_flats_the_air_gives_each_view_its_open_beam(tmp_path):
    drift = np.random.default_rng(0).uniform(2e4, 2.2e4, (90, 1, 1))
    path = write_array(tmp_path, drift * np.exp(-LINES), GEOMETRY)
    np.testing.assert_allclose(
        distct.open_scan(path, preprocess=NO_STRIPES)["sinogram"], LINES, atol=1e-5
    )


def test_line_integrals_get_only_their_nan_repaired(tmp_path):
    lines = LINES.copy()
    lines[:, :, 30] += 0.05
    lines[5, 0, 3] = np.nan
    scan = distct.open_scan(write_array(tmp_path, lines, GEOMETRY, "line-integrals"))
    np.testing.assert_array_equal(scan["sinogram"], np.nan_to_num(lines))


def test_binning_and_the_beam_hardening_polynomial(tmp_path):
    path = write_array(tmp_path, LINES, GEOMETRY, "line-integrals")
    scan = distct.open_scan(path, bin=2, preprocess={"beam_hardening": "1,0.2"})
    expected = (LINES + 0.2 * LINES**2)[:, :1].reshape(90, 1, 40, 2).mean(axis=-1)
    np.testing.assert_allclose(scan["sinogram"], expected, atol=1e-6)
    volume = distct.reconstruct(scan, "fbp")
    assert volume.attrs["preprocess"]["beam_hardening"] == [1, 0.2]
    assert (volume.attrs["geometry"]["center"], volume.attrs["voxel_size"]) == (19.5, [0.5, 1, 1])


@pytest.mark.parametrize("wall", [0.02, 0.05, 0.3])
@pytest.mark.parametrize("wobble", [0, 0.004])
def test_stripes_go_and_a_centred_pipe_stays(wall, wobble, tmp_path):
    geometry, grid = parallel(180, columns=256, pitch=0.125, center=126.3), distct.Grid(256, 0.125)
    pipe = Shapes(
        [Ellipsoid(0.1, 0.8, 0.8, wobble), Ellipsoid(-0.1, 0.8 - wall, 0.8 - wall, wobble)]
    )
    lines, gains = pipe.chords(geometry, grid), np.ones(256)
    gains[[90, 150, 171]] = 0.95, 1.04, 0.97
    counts = np.random.default_rng(0).poisson(5e5 * gains * np.exp(-lines))
    image = image_of(distct.open_scan(write_array(tmp_path, counts, geometry)), grid=grid)
    clean, truth = image_of(distct.make_scan(lines, geometry), grid=grid), pipe.draw(grid)
    assert image[truth > 0.09].mean() == pytest.approx(clean[truth > 0.09].mean(), rel=0.02)
    striped = image_of(distct.make_scan(np.log(5e5 / counts), geometry), grid=grid)
    bore = np.hypot(grid.x, grid.y[:, None]) < 7
    assert np.std((image - clean)[bore]) < 0.6 * np.std((striped - clean)[bore])


def porous(geometry):
    """(view, row, column): a centred rod, with other pores in each row."""
    rng, places = np.random.default_rng(0), np.mgrid[-3:4, -3:4].reshape(2, -1).T * 0.22
    places, rows = places[np.hypot(*places.T) < 0.6], []
    for _ in range(6):
        chosen = rng.permutation(places)[:12] + rng.uniform(-0.03, 0.03, (12, 2))
        pores = [Ellipsoid(-0.1, 0.08, 0.08, x, y) for x, y in chosen]
        rows.append(Shapes([Ellipsoid(0.1, 0.75, 0.75), *pores]).chords(geometry, GRID))
    return np.stack(rows, axis=1)


@pytest.mark.parametrize(("views", "turn"), [(24, 360), (60, 360), (60, 180), (240, 360)])
def test_pores_are_not_taken_for_stripes(views, turn, tmp_path):
    geometry = parallel(views, turn, center=39.2)
    counts = np.random.default_rng(0).poisson(counts_of(porous(geometry)))
    path, quick = write_array(tmp_path, counts, geometry), {"align": False, "check": False}
    on, off = (
        distct.open_scan(path, preprocess=quick | {"stripes": on, "beam_hardening": False})
        for on in (True, False)
    )
    assert np.std(on["sinogram"].values - off["sinogram"].values) < 0.005


def test_values_of_the_wrong_kind_are_called_out(tmp_path):
    with pytest.warns(distct.DistctWarning, match='set values = "counts"'):
        distct.open_scan(write_array(tmp_path, counts_of(LINES), GEOMETRY, "line-integrals"))
    with pytest.raises(distct.DistctError, match='set values = "line-integrals"'):
        distct.open_scan(write_array(tmp_path, LINES, GEOMETRY, "counts"))
