"""Tescan, North Star and RX Solutions, and every maker's real header over simulated images."""

import json

import numpy as np
import pytest

import distct
from distct.io.formats.frames import TurnedFrames
from distct.io.formats.registry import read_raw
from tests.formats import makers
from tests.scenes import distance, parallel, warnings_of, write_array

TESCAN = """[Camera settings]
Columns = 480
Rows = 400
[Acquisition settings]
projs_per_360 = 720
[Data set settings]
number projections = "721"
[CT-parameters IN]
Last angle = "360.000000"
SOD = "100.000000"
SDD = "400.000000"
COR = "250.000000"
VC = "190.000000"
Pixel size = "0.200000"
Tilt = "0.000000"
"""
TESCAN_SUMMARY = """COR : 250.0
VC : 190.0
SDD : 400.0
SOD : 100.0
Binning value : 2
Binned pixel size : 0.2
ROI (LTRB) : 0,10,959,809
# projections: 720
Last angle : 360.0
"""
NORTH_STAR = r"""<NSI Reconstruction Project>
  <Object Radiograph>
    <file>Radiographs-a\a-radio*.tif
    <pitch>0.2 0.2
    <number>720
    <angleStep>0.5
  </Object Radiograph>
  <Correction>
    <flipH>False
    <rotate>270
  </Correction>
  <Geometry>
    <Radiograph>
      <number>60
    </Radiograph>
    <Result>
      <source>0 0 -100
      <axis>0 -1 0
      <reference>49.9 37.9 300
      <normal>0 0 1
      <horizontal>-1 0 0
    </Result>
  </Geometry>
  <Source>
    <uA>150
  </Source>
  <Detector>
    <width pixels>400
    <height pixels>480
  </Detector>
  <Setup>
    <units>[in]
    <fixturing>
    <source to detector distance>15.75
    <source to table distance>3.94
  </Setup>
  <Gain>
    <Source>
      <uA>300
    </Source>
  </Gain>
  <Gain>
    <Source>
      <uA>150
    </Source>
  </Gain>
</NSI Reconstruction Project>
"""
RX = """<?xml version='1.0'?>
<unireconstruction><conebeam>
  <volume><voxelSize X="0.1"/></volume>
  <volume_acquisition><voxelSize X="0.05"/></volume_acquisition>
  <profile images="60"/>
  <acquisitioninfo><geometry sod="100" sdd="400"/></acquisitioninfo>
</conebeam></unireconstruction>
"""
RX_VIEW = np.array([[0, -80, 100], [-2, -82, -300], [-2, -42, -300], [46, -82, -300]])
RX_TABLE = makers.rx_lines(makers.rx_table(RX_VIEW))
HEADERS = {
    "tescan": {"Acquisition settings XRE.txt": TESCAN, "scan settings.txt": TESCAN_SUMMARY},
    "tescan's summary": {"scan settings.txt": TESCAN_SUMMARY},
    "north star": {"a.nsipro": NORTH_STAR},
    "rx": {"unireconstruction.xml": RX, "geom.csv": RX_TABLE},
}
SAVED = [("latin-1", str, "\r\n"), ("utf-16", str.upper, "\r"), ("utf-8-sig", str.lower, "\n")]


def error_of(folder):
    volume = distct.reconstruct(distct.open_scan(folder), "fdk")
    return distance(volume["mu"], makers.phantom(volume))


@pytest.mark.parametrize("maker", HEADERS)
@pytest.mark.parametrize(("encoding", "case", "end"), SAVED)
def test_a_header_reads_the_same_however_it_was_saved(maker, encoding, case, end, tmp_path):
    for name, content in HEADERS[maker].items():
        (tmp_path / case(name)).write_text(case(content), encoding=encoding, newline=end)
    for path in (tmp_path, *tmp_path.iterdir()):
        cone = (raw := read_raw(path)).geometry
        found = cone.source_to_axis, cone.source_to_detector, cone.pitch, cone.columns, cone.rows
        assert found == pytest.approx((100, 400, 0.2, 480, 400))
        assert (cone.center, cone.center_row) == pytest.approx((249.5, 189.5), abs=0.01)
        assert abs(np.diff(cone.angles_deg)) == pytest.approx(6 if maker == "rx" else 0.5, 1e-3)
        assert (raw.center_known, warnings_of(raw), raw.stated_shifts) == (False, [], None)


@pytest.mark.parametrize(
    ("write", "arguments"),
    [
        (makers.tescan, [TESCAN]),
        (makers.north_star, [NORTH_STAR, "gain1.tif"]),
        (makers.rx_solutions, [RX, RX_TABLE]),
    ],
    ids=["tescan", "north star", "rx"],
)
def test_a_folder_reconstructs_with_no_flag(write, arguments, tmp_path):
    write(tmp_path, *arguments)
    assert error_of(tmp_path) < 0.12


def test_a_missing_flat_or_image_is_named(tmp_path):
    makers.tescan(tmp_path, TESCAN)
    (tmp_path / "io000000.tif").unlink()
    assert "io000000.tif is missing" in warnings_of(read_raw(tmp_path))[0]
    (rx := tmp_path / "rx").mkdir()
    makers.rx_solutions(rx, RX, RX_TABLE)
    (rx / "Proj/img_00017.tif").unlink()
    with pytest.raises(distct.DistctError, match=r"img_00017\.tif is missing"):
        read_raw(rx)


def test_north_star_without_a_calibration_takes_the_setup_in_its_units(tmp_path):
    (tmp_path / "a.nsipro").write_text(NORTH_STAR.replace("Result>", "Other>"))
    assert read_raw(tmp_path).geometry.source_to_detector == pytest.approx(400.05)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("flipped", [(), (1,), (2,), (1, 2)])
def test_images_are_flipped_and_then_turned_clockwise(turns, flipped, tmp_path):
    images = np.arange(2 * 5 * 80).reshape(2, 5, 80)
    stored = read_raw(write_array(tmp_path, images, parallel(2))).frames
    flips = {"flip_rows": 1 in flipped, "flip_columns": 2 in flipped}
    expected = np.rot90(np.flip(images, flipped), -turns, (1, 2))
    frames = TurnedFrames(stored, **flips, quarter_turns=turns)
    np.testing.assert_array_equal(frames.read(rows=slice(1, 5, 3)), expected[:, 1:5:3])


def test_rx_positions_give_a_roll_and_shifts_or_else_are_followed(tmp_path):
    def read(points):
        (tmp_path / "geom.csv").write_text(makers.rx_lines(points))
        return read_raw(tmp_path)

    (tmp_path / "unireconstruction.xml").write_text(RX)
    points = makers.rx_table(RX_VIEW + np.array([[0, 0, 0], [0, 0, 0], [-0.4, 0, 0], [0, 0.48, 0]]))
    assert read(points).roll_deg == pytest.approx(0.573, abs=1e-3)
    slanted = makers.rx_table(RX_VIEW + np.outer([0, 0, 0, 1], [0, 0, 0.8]))
    assert not warnings_of(read(slanted))
    (tmp_path / "unireconstruction.xml").write_text(RX.replace("0.05", "0.0125"))
    assert "by 1.9 pixels" in warnings_of(read(slanted))[0]
    (tmp_path / "unireconstruction.xml").write_text(RX)
    points, shifts = makers.rx_table(RX_VIEW), np.tile([3, -3], 30)
    points[:, 1:] -= (shifts[:, None] * (points[:, 3] - points[:, 1]) / 240)[:, None]
    np.testing.assert_allclose(read(points).stated_shifts, shifts, atol=0.02)
    helix = read(makers.rx_table(RX_VIEW, lifts=np.arange(60) / 10))
    np.testing.assert_allclose(np.diff(helix.geometry.sources[:, 2]), -0.1, atol=1e-6)
    assert "not on an upright circle" in warnings_of(helix)[0]


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.txt", TESCAN + "[A]\nVertical mode = Helical", "helical"),
        ("a.nsipro", NORTH_STAR.replace("<fixturing>", "<Scan Type>VorteX"), "helical"),
        ("a.nsipro", NORTH_STAR.replace("0 -1 0", "0 0 0"), "describe no scanner"),
        ("a.nsipro", NORTH_STAR[:300], "cut short"),
        ("a.xml", RX, "geom.csv, which holds"),
        ("a.xml", RX[:99], "cut short"),
        ("a.xml", RX.replace("\n", '\n<!DOCTYPE a [<!ENTITY b "c">]>', 1), "XML entity"),
        ("geom.csv", RX_TABLE[:-40], "Line 62"),
    ],
    ids=range(8),
)
def test_a_header_that_cannot_be_followed_is_refused(name, content, said, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(distct.DistctError, match=said):
        read_raw(tmp_path)


# To the axis, to the detector, pitch, columns, rows, views
REAL = {
    "nikon_table": (33.976, 679.514, 0.4, 1000, 1000, 1570),
    "nikon_laminography": (392.073, 967.321, 0.254, 1596, 1148, 2512),
    "phoenix_shift": (49.359, 807.135, 0.2, 2014, 2024, 900),
    "tescan": (150, 599.999, 0.3, 960, 948, 1440),
    "north_star": (381.851, 775.533, 0.3, 1420, 1420, 1200),
    "rx_aluminium": (306.416, 807.249, 0.15, 1432, 2872, 1120),
    "rx_wire": (60.922, 521.047, 0.15, 1912, 1912, 1472),
}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize(("encoding", "case", "end"), SAVED)
def test_info_on_a_real_folder_and_each_file(name, encoding, case, end, data, cli, tmp_path):
    for path in (data / "scanner_files" / name).iterdir():
        content = case(path.read_text(encoding="latin-1"))
        (tmp_path / case(path.name)).write_text(content, encoding=encoding, newline=end)
    for path in (tmp_path, *tmp_path.iterdir()):
        info = json.loads(cli("info", path, "--json").out)
        found = [info["geometry"][key] for key in ("source_to_axis", "source_to_detector", "pitch")]
        found += [info["columns"], info["rows"], info["views"]]
        assert found == pytest.approx(REAL[name], abs=6e-4)


@pytest.mark.parametrize(
    ("write", "patterns"),
    [
        (makers.nikon, ["nikon_table/*.xtekct"]),
        (makers.phoenix, ["phoenix_shift/*.pca"]),
        (makers.tescan, ["tescan/Acq*"]),
        (makers.north_star, ["north_star/*"]),
        (makers.rx_solutions, ["rx_aluminium/*.xml", "rx_aluminium/*.csv"]),
        (makers.rx_solutions, ["rx_wire/*.xml", "rx_wire/*.csv"]),
    ],
)
def test_simulated_images_under_a_real_header(write, patterns, data, tmp_path):
    paths = (next((data / "scanner_files").glob(pattern)) for pattern in patterns)
    write(tmp_path, *(path.read_text(encoding="latin-1") for path in paths))
    assert error_of(tmp_path) < 0.12
