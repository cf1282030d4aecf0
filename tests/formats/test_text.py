import numpy as np
import pytest

import distct
from distct.io.formats import files
from distct.io.formats.angles import read_angles
from distct.io.formats.per_view import per_view_numbers
from distct.io.formats.text import read_toml
from distct.io.store.scan import geometry_of

TOML = """# pièce
data = "pièce.npy"
values = "line-integrals"

[geometry]
beam = "parallel"
angles_deg = { start = 0, step = 22.5 }
pitch = 0.25
center = 3
"""


@pytest.fixture
def opened(tmp_path):
    def open_with(content):
        np.save(tmp_path / "pièce.npy", np.zeros((8, 7)))
        (tmp_path / "SCAN.TOML").write_bytes(content)
        return geometry_of(distct.open_scan(tmp_path))

    return open_with


@pytest.mark.parametrize(
    "content",
    [
        *(TOML.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        TOML.replace("\n", "\r\n\r\n").encode(),
        f"My scan\n{TOML}".encode(),
        TOML.replace("0.25", "0,25").replace("22.5", "22,5").encode(),
        TOML.replace("\n", ";\n").encode(),
        TOML.upper().replace("START", "start").encode(),
    ],
)
def test_a_scan_toml_from_any_editor(content, opened):
    assert opened(content) == distct.ParallelBeam(
        angles_deg=np.arange(8) * 22.5, columns=7, pitch=0.25, center=3
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pitch", "pich", "Did you mean 'pitch'"),
        ("values", "valeus", "Did you mean 'values'"),
        ("step", "stepp", "Did you mean 'step'"),
        ("0.25", "1,250", "decimals with a point"),
        ("22.5", "0.39", "look like radians"),
        ('"parallel"', '"fan"', "lacks source_to_axis"),
    ],
)
def test_a_mistake_in_a_scan_toml_is_named(old, new, cause, opened):
    with pytest.raises(distct.DistctError, match=cause):
        opened(TOML.replace(old, new).encode())


@pytest.mark.parametrize(
    "line",
    [
        'flats: "flat_*.tif"',
        "Flats: the white folder",
        "- flat: white.tif  # before the scan",
        '"darks": [0, 1],',
        "darks dark.tif",
        "values transmission",
        "White images flat_*.tif",
        'flat fields = "white"',
        "stripes: false",
    ],
)
def test_a_mistyped_setting_is_not_dropped_as_a_title(line, opened):
    with pytest.raises(distct.DistctError, match=r"Line 2 .* looks like a setting"):
        opened(f"My scan\n{line}\n{TOML}".encode())


@pytest.mark.parametrize(
    "title",
    ["Sample: tooth", "Data export", "date: 2024-05-01", "Scan 12, U=80 kV", 'Tooth\n# flats: "a"'],
)
def test_a_title_is_passed_over(title, opened):
    assert opened(f"{title}\n{TOML}".encode()).pitch == 0.25


@pytest.mark.parametrize(
    ("line", "value"),
    [
        (r'data = ".\binned_*.tif"', "./binned_*.tif"),
        (r'data = "C:\Users\new\"', "C:/Users/new/"),
        (r'data = ["raw\t1.tif", "scan\2.tif"]', ["raw/t1.tif", "scan/2.tif"]),
        (r'data = "raw\\pi\u00e8ce.npy"', r"raw\pièce.npy"),
        (r"data = 'raw\t1.tif'", r"raw\t1.tif"),
        (r'name = "the \"best\"\none"', 'the "best"\none'),
    ],
)
def test_a_backslash_in_a_path_is_no_escape(line, value, tmp_path):
    (tmp_path / "a.toml").write_text(line)
    assert list(read_toml(tmp_path / "a.toml").values()) == [value]


def test_a_windows_path_finds_its_file(opened, tmp_path):
    np.save(tmp_path / "binned_1.npy", np.zeros((8, 5)))
    assert opened(TOML.replace("pièce.npy", r".\binned_*.npy").encode()).columns == 5


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("part[1]_*.tif", ["part[1]_0.tif"]),
        ("part[1]/*.tif", ["part[1]/a.tif"]),
        ("PART[1]/*.tif", ["part[1]/a.tif"]),
        ("part[0-9]_*.tif", ["part1_0.tif", "part2_0.tif"]),
    ],
)
def test_brackets_are_first_taken_as_part_of_a_name(pattern, found, tmp_path):
    for name in ("part[1]_0.tif", "part1_0.tif", "part2_0.tif", "part[1]/a.tif", "part1/a.tif"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert files.find(tmp_path, pattern) == [tmp_path / name for name in found]
    with pytest.raises(distct.DistctError, match="No file matches"):
        files.find(tmp_path, "part[2]_*.tif")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "-1.5\n0\n2.25\n40\n",
        "Winkel [°]\r\n\r\n-1,5\r\n0\r\n\r\n2,25\r\n40",
        "-1,5;0;2,25;40",
        "-1.5, 0, 2.25, 40",
        "angle,note\n-1.5,ok\n0,ok\n2.25,ok\n40,ok",
        "Scan 12\nframe;angle\n1;-1,5\n2;0\n3;2,25\n4;40\n",
        "file,angle\na.tif,-1.5\nb.tif,0\nc.tif,2.25\nd.tif,40\n",
    ],
)
def test_an_angle_list_from_any_editor(text, encoding, tmp_path):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert read_angles(tmp_path / "a.txt").tolist() == [-1.5, 0, 2.25, 40]


@pytest.mark.parametrize(
    ("text", "angles"),
    [
        ("0\n1\n2", [0, 1, 2]),
        ("Time series\n0\n1\n2", [0, 1, 2]),
        ("angle,note\n0,ok\n1,ok\n2,ok", [0, 1, 2]),
        ("a.tif,0\nb.tif,1\nc.tif,2", [0, 1, 2]),
        ("1;0\n2;1\n3;2", [0, 1, 2]),
        ("frame,angle\n0,0\n1,1\n2,2", [0, 1, 2]),
        ("0,000\n1,250\n3,750", [0, 1.25, 3.75]),
        ("1,250\n91,250\n181,250", [1.25, 91.25, 181.25]),
        ("1.250\n2.500", [1.25, 2.5]),
        ("990.5\n1,080.5", [990.5, 1080.5]),
        ('n,angle\n1,"0,5"\n2,"1,250"', [0.5, 1.25]),
    ],
)
def test_the_rest_of_an_angle_list_settles_a_doubt(text, angles, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert read_angles(tmp_path / "a.txt").tolist() == angles


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0\n1\nx\n3", "Line 3"),
        ("0,0\n1,30\n2,60\n3,90", "decimal number or an index"),
        ("", "no a"),
        ("n,angle\n1,\n2,0.5\n3,1.5", "Line 2"),
        ("n,angle\n0,about 0\n1,0.5\n2,1.5", "Line 2"),
        ("n,angle\n1,\n2,\n3,", "is empty"),
        ("index\n0\n1\n2", "no column of angles"),
        ("Frame no.\n10\n11\n12", "no column of angles"),
        ("1,a.tif\n2,b.tif\n3,c.tif", "no column of angles"),
        ("file;frame\na.tif;1\nb.tif;2", "no column of angles"),
        ("n;time\n1;0.5\n2;0.9", "no column of angles"),
        ("0\n1,250\n3", "line 2 .* may mean 1.25 or 1250"),
        ("0.5\n1,250\n2.5", "line 2 .* may mean 1.25 or 1250"),
        ("n;angle\n1;1,250\n2;2,500", "line 2 .* may mean 1.25 or 1250"),
        ("0,5\n990,5\n1.080", "line 3 .* may mean 1.08 or 1080"),
        ("NaN\n0.5\n1.5", "line 1 .* finite number, not 'NaN'"),
        ("0\n0.5\n-inf", "line 3 .* finite number"),
        ("0\n#N/A\n1.5", "line 2 .* finite number"),
        ("n,angle\n1,NaN\n2,0.5\n3,1.5", "line 2 .* finite number"),
        ("n,angle\n1,0\n2,0.5\n3,nan", "line 4 .* finite number"),
    ],
)
def test_a_doubtful_angle_list_is_refused(text, cause, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(distct.DistctError, match=cause):
        read_angles(tmp_path / "a.txt")


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", " ", "   "])
@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Angle Deg", "{angle}"),
        ("Frame|Angle Deg|Time", "{n}|{angle}|{time}"),
        ("Time (s)|Angle in degrees", "{time}|{angle}"),
        ("Angle [deg]|Angle [rad]", "{angle}|{time}"),
        ("Angle|Time\n°|s", "{angle}|{time}"),
        ("Scan 12\nFrame|Time|Angle\n|s|°", "{n}|{time}|{angle}"),
        ("Frame|Stage|Tube\n-|[deg]|[°C]", "{n}|{angle}|{time}"),
        ("Angle|Time|Beam\ndeg|s|a.u.", "{angle}|{time}|8{n}"),
        ("Angle|Exposure|Current", "{angle}|{time} s|8{n}"),
        ("Exposure|Angle|Tube", "{time} ms|{angle} deg|2{n} °C"),
        ("", "{angle}|{time} s"),
        ("", "{n}|{time} s|{angle}°"),
    ],
)
def test_an_angle_table_may_have_units(heading, row, separator, tmp_path):
    angles = [-1.5, 0, 2.25, 40]
    rows = [row.format(n=n, angle=angle, time=1.5 + n) for n, angle in enumerate(angles)]
    (tmp_path / "a.txt").write_text("\n".join([heading, *rows]).replace("|", separator), "utf-8")
    assert read_angles(tmp_path / "a.txt").tolist() == angles


@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize("title", ["", "Scan 12 of 2024", "01.05.2024"])
@pytest.mark.parametrize(
    ("width", "column", "cell"),
    [(12, 0, "x"), (12, 5, "1.5.2"), (12, 11, "?"), (2, 1, "x"), (1, 0, "O.5"), (1, 0, "0.5x")],
)
def test_a_bad_cell_in_the_first_row_is_named(width, column, cell, title, separator, tmp_path):
    def read():
        (tmp_path / "v.txt").write_text("\n".join([title, *map(separator.join, rows)]))
        return per_view_numbers("vectors", "v.txt", width, tmp_path)

    values = np.arange(4 * width).reshape(4, width) + 0.5
    rows = values.astype(str).tolist()
    np.testing.assert_array_equal(read(), values)
    rows[0][column] = cell
    with pytest.raises(distct.DistctError, match="Line 2 of"):
        read()


def test_heights_may_be_followed_by_mm_but_by_no_other_unit(tmp_path):
    (tmp_path / "z.txt").write_text("9 mm\n0.5 mm\n")
    assert per_view_numbers("heights", "z.txt", 1, tmp_path).tolist() == [[9], [0.5]]
    (tmp_path / "z.txt").write_text("9 um\n0.5 um\n")
    with pytest.raises(distct.DistctError, match="holds no heights"):
        per_view_numbers("heights", "z.txt", 1, tmp_path)
