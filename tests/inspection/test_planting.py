"""Voids that a study plants in its scans."""

import numpy as np
import pytest
import xarray as xr

import distct
from distct.inspection.planting import Voids
from distct.simulate.shapes import Shapes, ball
from tests import castings

GRID = distct.Grid(32, 0.5, slices=32)
EMPTY = xr.DataArray(np.zeros((32,) * 3, "f4"), {"z": GRID.x, "y": GRID.y, "x": GRID.x})
VOID, SHAPES = (
    Voids(np.array([[2, -3, 1.25, 6, 0.1]])),
    Shapes([ball(-0.1, 3 / 8, 1 / 4, -3 / 8, 1.25 / 8)]),
)
BEAM = {"angles_deg": np.arange(0, 360, 50), "columns": 64, "pitch": 0.5}
BEAM |= {"source_to_axis": 40, "source_to_detector": 80}


def test_a_cone_loses_the_exact_chords():
    cone = distct.ConeBeam(**BEAM, rows=40, tilt_deg=4, roll_deg=7, center=29.2)
    exact = SHAPES.sinogram(cone, GRID)
    planted = VOID.taken_from(np.zeros_like(exact), cone, EMPTY)
    assert np.linalg.norm(planted - exact) < 0.03 * np.linalg.norm(exact)


def test_a_stack_loses_the_exact_chords():
    fan = distct.FanBeam(**BEAM)
    exact = np.stack([SHAPES.chords(fan, GRID, z) for z in GRID.x], axis=1)
    planted = VOID.taken_from(np.zeros_like(exact), fan, EMPTY)
    assert np.linalg.norm(planted - exact) < 0.06 * np.linalg.norm(exact)


def test_the_reference_loses_the_ball():
    carved = EMPTY.copy(data=VOID.carved_from(EMPTY))
    assert carved.sum() * 0.5**3 == pytest.approx(-0.1 * np.pi / 6 * 6**3, rel=0.01)
    centre = [(carved * carved[name]).sum() / carved.sum() for name in "xyz"]
    np.testing.assert_allclose(centre, [2, -3, 1.25], atol=0.01)


STUDY = """[[inputs]]
phantom = "shepp-logan"
size = 96
[voids]
diameters = [4, 0.4]
count = 5
[[methods]]
name = "fbp"
[geometry]
views = [180]
"""


def test_a_study_finds_large_voids_and_not_tiny_ones(tmp_path, cli):
    (path := tmp_path / "study.toml").write_text(STUDY)
    study = distct.run_study(path, store := tmp_path / "study.zarr")
    assert study["found_share"].sel(config=0).to_series().to_dict() == {0.4: 0, 4: 1}
    x, y = study["planted"].sel(quantity=["x", "y"])[0, 0].values
    assert study["reference"].sel(x=x, y=y, method="nearest").values < 0.02

    path.write_text(STUDY.replace("[180]", "[180, 200]"))
    assert distct.run_study(path, store)["found_share"].values.tolist() == [[0, 1], [0, 1]]
    assert cli("report", store).status == 0
    assert "no certification" in (tmp_path / "study.html").read_text(encoding="utf-8")
    assert "found_share 0.4" in (tmp_path / "study.csv").read_text(encoding="utf-8")

    path.write_text(STUDY.replace("count = 5", "count = 6"))
    with pytest.raises(distct.DistctError, match=r"other \[voids\]"):
        distct.run_study(path, store)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("diameters = [4, 0.4]", "", "needs diameters"),
        ("0.4]", "-1]", "Each of diameters"),
        ("count = 5", "count = 0", "count"),
        ("count = 5", "cuont = 5", "count"),
        ("count = 5", "count = 900", "no room for 900 voids of 4 mm"),
    ],
)
def test_bad_voids_are_refused(old, new, cause, tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    with pytest.raises(distct.DistctError, match=cause):
        distct.run_study(path, tmp_path / "study.zarr")


def test_planted_voids_are_found_as_often_as_a_castings_own(tmp_path):
    casting = castings.Casting.with_flaws(
        -1, castings.balls(0.5, 0.5, 8) + castings.balls(1.5, 1.5, 8)
    )
    (folder := tmp_path / "scan").mkdir()
    casting.write(folder, castings.circle(60), 1e5)
    (path := tmp_path / "study.toml").write_text(
        '[[inputs]]\nscan = "scan"\n[voids]\ndiameters = [1, 3]\n[[methods]]\nname = "fdk"\n'
    )
    study = distct.run_study(path, tmp_path / "study.zarr")
    assert study["found_share"].values.tolist() == [[0, 1]]
    assert study["other_flaws"].values == 8 + 1  # The casting's bore is closed, and so is a void.
