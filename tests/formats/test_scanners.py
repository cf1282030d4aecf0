"""The makers' headers: real ones for their values, and small ones over simulated images."""

import contextlib
import json

import numpy as np
import pytest
import tifffile

import distct
from distct.compat.formats import as_first_released
from distct.io.formats import nikon
from distct.io.formats.registry import read_raw
from distct.simulate.shapes import Ellipsoid, Shapes, ball
from tests.scenes import (
    BALLS,
    GRID,
    NO_COARSE_VOLUME,
    cone,
    counts_of,
    distance,
    warnings_of,
    write_series,
)

# To the axis, to the detector, pitch, views, rows, columns, step
REAL = {
    "nikon_new.xtekct": (183.012, 735.7075, 0.2, 2500, 2000, 2000, -0.144),
    "nikon_old.xtekct": (76.71925, 1127.464, 0.2, 3142, 2000, 2000, -0.1145767),
    "phoenix_new.pca": (71.34565, 800.2172, 0.2, 1700, 2024, 1600, 360 / 1700),
    "phoenix_old.pca": (59.99956, 259.9996, 0.05, 800, 2304, 1300, 0.45),
    "skyscan_1272.log": (67.11594, 174.07267, 0.0222, 319, 1092, 1632, 0.6),
    "skyscan_2214.log": (27.251, 313.563, 0.1496, 1104, 972, 1536, -0.2),
}
NIKON = """[XTekCT]
Name=part 2
SrcToObject=70
SrcToDetector=140
DetectorPixelsX=80
DetectorPixelsY=48
DetectorPixelSizeX=1
DetectorPixelSizeY=1
Projections=90
AngularStep=4
WhiteLevel=30000
"""
PHOENIX = """[Geometry]
FOD=70
FDD=140
VoxelSizeX=0.5
[CalibValue]
NumberImages=18
[CT]
NumberImages=90
RotationSector=360
[Image]
DimX=80
DimY=48
FreeRay=30000
"""
SKYSCAN = """[Acquisition]
Filename Prefix=part~01
Filename Index Length=4
Number of Files=  90
Number Of Rows=48
Number Of Columns=80
Object to Source (mm)=70
Camera to Source (mm)=140
Image Pixel Size (um)=500
Rotation Step (deg)=4
Reference Intensity=30000
"""
FRAME = np.ones((48, 80), np.uint8)
MAKERS = {
    "part.xtekct": (NIKON, "part 2_{:04}.tif", 1),
    "part.pca": (PHOENIX, "part{:05}.tif", 1),
    "part~01.log": (SKYSCAN, "part~01{:04}.tif", 0),
}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize(
    ("encoding", "case", "end"),
    [("latin-1", str, "\r\n"), ("utf-16", str.upper, "\r"), ("utf-8-sig", str.lower, "\n")],
)
def test_info_on_a_real_header_alone(name, encoding, case, end, data, cli, tmp_path):
    content = (data / "scanner_files" / name).read_text(encoding="latin-1")
    (tmp_path / case(name)).write_text(case(content), encoding=encoding, newline=end)
    info = json.loads(cli("info", tmp_path, "--json").out)
    geometry = info["geometry"]
    found = [geometry[key] for key in ("source_to_axis", "source_to_detector", "pitch")]
    found += [info["views"], info["rows"], info["columns"], np.diff(geometry["angles_deg"]).mean()]
    assert found == pytest.approx(REAL[name], rel=1e-4)
    assert "are not beside it" in cli("reconstruct", tmp_path, tmp_path / "v.zarr").err


def write_folder(folder, name, geometry, more="", shapes=BALLS):
    header, pattern, first = MAKERS[name]
    images = counts_of(shapes.sinogram(geometry, GRID))
    write_series(folder, [*images, images[0]], pattern, first)
    tifffile.imwrite(folder / f"{pattern.split('{')[0]}_preview.tif", images[0, :9])
    (folder / name).write_text(header + more)
    return np.array([BALLS.draw(GRID, z) for z in geometry.slice_heights(GRID)])


@pytest.mark.parametrize("turn", [360, -360])
@pytest.mark.parametrize("name", MAKERS)
def test_a_folder_reconstructs_whichever_way_it_turned(name, turn, tmp_path):
    truth = write_folder(tmp_path, name, cone(90, turn, center=41.7))
    is_reversed = (turn > 0) == (name == "part.xtekct")
    with pytest.warns(match="turned the other way") if is_reversed else contextlib.nullcontext():
        # The coarse volume is the same for every maker, so one is enough to go through it.
        steps = {} if name == "part.xtekct" else NO_COARSE_VOLUME
        scan = distct.open_scan(tmp_path, preprocess=steps)
    assert scan.attrs["findings"]["direction_confirmed"] is True
    assert scan.attrs["geometry"]["center"] == pytest.approx(41.7, abs=0.2)
    assert distance(distct.reconstruct(scan, "fdk", grid=GRID)["mu"], truth) < 0.15


@pytest.mark.parametrize(("roll_deg", "height"), [(1.5, 0.5), (-1.5, 5), (0, 0.5), (0, 5)])
def test_a_roll_is_undone_if_the_data_confirm_it(roll_deg, height, tmp_path):
    part = Shapes([Ellipsoid(0.02, 0.7, 0.7, c=height), ball(0.02, 0.18, 0.38, 0.22, 0.2)])
    write_folder(tmp_path, "part.xtekct", cone(90, -360, roll_deg=roll_deg), "ObjectRoll=1.5", part)
    if not roll_deg:
        with pytest.warns(distct.DistctWarning, match="roll of 1.5 degrees.* by 0.6 pixels"):
            distct.open_scan(tmp_path)
        return
    found = distct.open_scan(tmp_path).attrs["geometry"]["roll_deg"]
    assert found == pytest.approx(roll_deg, abs=0.15)  # That is 0.06 columns in the top row.


@pytest.mark.parametrize(
    ("name", "more", "table", "said"),
    [
        ("part.xtekct", "ObjectTilt=30", "", "laminography"),
        ("part.xtekct", "HelicalPitch=2.5", "", "helical"),
        ("part.xtekct", "AngleFile_Use=True", "", "AngleFile_Use"),
        ("part.pca", "[Trajectory]\nActive=1", "", "Trajectory"),
        ("part.xtekct", "CentreOfRotationTop=9", "", "roll of -10.6"),
        ("part.pca", "", "ImgNr\tRotPos\tYS\n1\t0\t0.4\n2\t4\t-0.2\n", "helical.*2 images"),
        ("part.pca", "", "Nr\tXS\tDate\n1\t0.4\t2.4.2020\n2\t-0.2\t2.4.2020\n", "XS"),
        ("part~01.log", "Scanning Trajectory=SPIRAL", "", "SPIRAL"),
        ("part~01.log", "Image Rotation=12", "", "roll"),
    ],
)
def test_another_orbit_is_refused_by_name(name, more, table, said, tmp_path):
    (tmp_path / name).write_text(MAKERS[name][0] + more)
    (tmp_path / "part.pcp").write_text(table)
    with pytest.raises(distct.DistctError, match=said):
        distct.open_scan(tmp_path)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("part.xtekct", "30000", "60,000"),
        ("part.xtekct", "30000", "60.000\nObjectRoll=0,5"),
        ("part.pca", "30000", "60,000"),
        ("part.pca", "FDD=140", "FDD=1,400"),
        ("part~01.log", "30000", "60,000"),
    ],
)
def test_a_number_with_two_meanings_is_refused(name, old, new, tmp_path):
    (tmp_path / name).write_text(MAKERS[name][0].replace(old, new))
    with pytest.raises(distct.DistctError, match=r"on line \d+ of .* may mean"):
        distct.open_scan(tmp_path)


@pytest.mark.parametrize(("to_axis", "pitch"), [("1.400", "0.5"), ("1,400", "0,5"), ("1,4", "0.5")])
def test_the_rest_of_a_header_shows_its_decimal_mark(to_axis, pitch, tmp_path):
    header = NIKON.replace("Object=70", f"Object={to_axis}").replace("X=1", f"X={pitch}")
    (tmp_path / "part.xtekct").write_text(header)
    assert nikon.read(tmp_path / "part.xtekct").geometry.source_to_axis == 1.4


@pytest.mark.parametrize(
    ("cell", "said"), [("NaN", "finite number"), ("", "finite number"), ("1,250", "may mean")]
)
def test_a_bad_angle_in_a_scanners_table_is_named(cell, said, tmp_path):
    rows = [f"{k + 1}\t{cell if k == 1 else k * 4.0}\t{k}.5\n" for k in range(90)]
    (tmp_path / "_ctdata.txt").write_text("Projection\tAngle(deg)\tTime(s)\n" + "".join(rows))
    (tmp_path / "part.xtekct").write_text(NIKON + "AngleFile_Use=True")
    with pytest.raises(distct.DistctError, match=rf"line 3 of .*_ctdata.txt .*{said}"):
        distct.open_scan(tmp_path)


def test_a_missing_projection_is_named(tmp_path):
    write_folder(tmp_path, "part.pca", cone(90))
    (tmp_path / "part00017.tif").unlink()
    with pytest.raises(distct.DistctError, match=r"lists 90 projections.*Number 17 is missing"):
        distct.open_scan(tmp_path)


@pytest.mark.parametrize(("listed", "arc"), [(91, "part~01_arc.tif"), (90, "PART~01_ARC.TIFF")])
def test_skyscan_may_count_its_arc_image(listed, arc, tmp_path):
    (tmp_path / "part~01.log").write_text(SKYSCAN.replace("  90", str(listed)))
    write_series(tmp_path, np.arange(90, dtype="u1")[:, None, None] * FRAME, "part~01{:04}.tif", 0)
    tifffile.imwrite(tmp_path / arc, FRAME)
    raw = read_raw(tmp_path)
    np.testing.assert_array_equal(raw.geometry.angles_deg, 4 * np.arange(90))
    np.testing.assert_array_equal(raw.frames.read()[:, 0, 0], np.arange(90))
    (tmp_path / "part~010017.tif").unlink()
    with pytest.raises(distct.DistctError, match=r"lists 90 projections.*Number 17 is missing"):
        read_raw(tmp_path)


def test_skyscans_last_image_is_missed_if_there_is_no_arc_image(tmp_path):
    (tmp_path / "part~01.log").write_text(SKYSCAN)
    write_series(tmp_path, [FRAME] * 89, "part~01{:04}.tif", 0)
    with pytest.raises(distct.DistctError, match="Number 89 is missing"):
        read_raw(tmp_path)


def after_random_movement(folder, steps, **left_in):
    write_folder(folder, "part~01.log", cone(90, **left_in), "Random Movement=ON (10)")
    return distct.open_scan(folder, preprocess=steps).attrs


def test_the_data_check_that_a_random_movement_was_undone(tmp_path):
    attrs = after_random_movement(tmp_path, NO_COARSE_VOLUME)
    assert (attrs["findings"]["shifts"], attrs["warnings"]) == (None, [])
    assert any("taken as already shifted back" in note for note in attrs["notes"])

    pixels = np.random.default_rng(0).integers(-2, 3, 90)
    with pytest.warns(distct.DistctWarning, match=r"up and down by 1\.[234] rows"):
        after_random_movement(tmp_path, NO_COARSE_VOLUME, heights=pixels / 2)
    attrs = after_random_movement(tmp_path, {"check": False}, shifts=pixels)
    assert np.std(attrs["findings"]["shifts"] - pixels) < 0.3


def test_an_older_nikon_header_gives_its_roll_as_two_centres(tmp_path):
    ends = "CentreOfRotationTop=-1.1\nCentreOfRotationBottom=3.1"
    (tmp_path / "part.xtekct").write_text(NIKON + ends)
    raw = read_raw(tmp_path)
    assert (raw.roll_deg, raw.geometry.center) == pytest.approx((5, 40.5), abs=1e-3)
    assert as_first_released(read_raw(tmp_path)).roll_deg == 0


UNEVEN = 4.0 * np.arange(91) + 3 * (np.arange(91) % 3)


def write_nikon_table(folder, name, angles, more):
    form = "{}: {}\n" if name.endswith(".ang") else "{}\t{:08.4f}\t7.5\n"
    top = "Proj\tAngle(deg)\n" if name.endswith(".ang") else "Projection\tAngle(deg)\tTime(s)\n"
    lines = "".join(form.format(*line) for line in enumerate(angles, start=1))
    (folder / name).write_text(top + lines)
    (folder / "part.xtekct").write_text(NIKON + "InitialAngle=40\n" + more)


@pytest.mark.parametrize("name", ["_ctdata.txt", "PART 2_ctdata.txt", "part 2.ang", "part.ang"])
@pytest.mark.parametrize(
    ("angles", "more"),
    [(UNEVEN, ""), (-UNEVEN, "AngleFile_Use=True"), (40 + UNEVEN[:90], "AngleFile_Use=True")],
)
def test_nikons_table_counts_from_the_headers_first_angle(name, angles, more, tmp_path):
    write_nikon_table(tmp_path, name, angles, more)
    np.testing.assert_allclose(read_raw(tmp_path / name).geometry.angles_deg, -40 - UNEVEN[:90])


def test_a_nikon_table_that_is_switched_off_is_named_if_it_disagrees(tmp_path):
    write_nikon_table(tmp_path, "_ctdata.txt", UNEVEN, "AngleFile_Use=False")
    raw = read_raw(tmp_path)
    assert (np.diff(raw.geometry.angles_deg) == -4).all()
    assert "stray by 3 degrees" in warnings_of(raw)[0]
    write_nikon_table(tmp_path, "_ctdata.txt", UNEVEN, "AngleFile_Use=True")
    assert as_first_released(read_raw(tmp_path)).geometry.angles_deg[0] == 0


def write_phoenix_table(folder, suffix, more="[DetectorShift]\nEnable=1", **columns):
    lines = ["\t".join(map(str, row)) for row in zip(range(1, 92), *columns.values(), strict=False)]
    (folder / f"part{suffix}").write_text("\n".join(["\t".join([";ImgNr", *columns]), *lines]))
    (folder / "part.pca").write_text(PHOENIX.replace("X=0.5", "X=0.25") + more)


@pytest.mark.parametrize(("suffix", "name", "unit"), [(".pcp", "XDShift", 1), (".pcj", "XD", 0.5)])
def test_phoenixs_detector_shift_is_stated_but_not_applied(suffix, name, unit, tmp_path):
    shifts = np.arange(91) * 7 % 11 - 5
    write_phoenix_table(tmp_path, suffix, **{name: unit * shifts})
    raw = read_raw(tmp_path)
    np.testing.assert_allclose(raw.stated_shifts, shifts[:90])
    assert (raw.geometry.shifts, warnings_of(raw)) == (None, [])
    write_phoenix_table(tmp_path, suffix, **{name: shifts[:50]})
    assert read_raw(tmp_path).stated_shifts is None
    assert "lists 50 images" in warnings_of(read_raw(tmp_path))[0]


@pytest.mark.parametrize("with_images", [True, False])
def test_phoenixs_table_gives_the_angles_and_the_views_to_use(with_images, tmp_path):
    used = np.arange(91) % 10 != 3
    write_phoenix_table(tmp_path, ".pcp", RotPos=UNEVEN, Use=used.astype(int), XDShift=range(91))
    if with_images:
        write_series(tmp_path, np.arange(91, dtype="u1")[:, None, None] * FRAME, "part{:05}.tif")
    raw, kept = read_raw(tmp_path), np.flatnonzero(used[:90])
    np.testing.assert_allclose(raw.geometry.angles_deg, UNEVEN[kept])
    np.testing.assert_allclose(raw.stated_shifts, kept)
    assert not with_images or (raw.frames.read()[:, 0, 0] == kept).all()
    assert as_first_released(read_raw(tmp_path)).geometry.views == 90


@pytest.mark.parametrize("form", ["{},{}", '"{}";"{}"', "{}   {}", "{}\t12:30:59\t\t{}"])
def test_a_table_may_be_saved_by_a_spreadsheet(form, tmp_path):
    lines = [("ImgNr", "RotPos"), ("", "deg"), *enumerate(UNEVEN)]
    (tmp_path / "part.pcp").write_text("\n".join(form.format(*line) for line in lines))
    (tmp_path / "part.pca").write_text(PHOENIX)
    np.testing.assert_allclose(read_raw(tmp_path).geometry.angles_deg, UNEVEN[:90])


def test_a_phoenix_table_with_changing_heights_is_a_helix(tmp_path):
    write_phoenix_table(tmp_path, ".pcj", "[Trajectory]\nActive=1", YS=200 + np.arange(91) / 2)
    raw = read_raw(tmp_path)
    np.testing.assert_allclose(raw.geometry.heights, (np.arange(90) - 44.5) / 2)
    assert "helix" in warnings_of(raw)[0]


@pytest.mark.parametrize(
    ("name", "content", "maker"),
    [
        ("part.TXRM", bytes.fromhex("d0cf11e0a1b11ae1"), "Zeiss"),
        ("ScanParameter.xml", b"<?xml version='1.0'?>\n<ConeBeamScanParameter/>", "YXLON"),
        ("part.xml", "<!-- <a> --><ScanDocuParaCT a='1'/>".encode("utf-16"), "Diondo"),
    ],
)
def test_another_maker_is_named_and_pointed_to_scan_toml(name, content, maker, tmp_path):
    (tmp_path / name).write_bytes(content)
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(distct.DistctError, match=rf"{maker}.*scan\.toml"):
            read_raw(path)
