import numpy as np
import pytest

import distct
from distct.formats.angles import read_angles
from distct.store.scan import acquisition_of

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
        return acquisition_of(distct.open_scan(tmp_path)).geometry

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
    ("text", "cause"),
    [
        ("0\n1\nx\n3", "Line 3"),
        ("0,0\n1,30\n2,60\n3,90", "decimal number or an index"),
        ("", "no a"),
        ("n,angle\n1,\n2,0.5\n3,1.5", "Line 2"),
        ("n,angle\n1,NaN\n2,0.5\n3,1.5", "Line 2"),
        ("n,angle\n1,\n2,\n3,", "is empty"),
    ],
)
def test_a_doubtful_angle_list_is_refused(text, cause, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(distct.DistctError, match=cause):
        read_angles(tmp_path / "a.txt")
