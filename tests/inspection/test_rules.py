"""Files of rules, as people write them."""

import pytest
import trimesh

import distct
from distct.inspection.rules import Rules
from distct.inspection.verdict import beyond

TEXT = """max_diameter = 2.5   # mm
Max-Porosity = 0,01

[[zones]]
name = "Dichtfläche"
box = [[20, -20, 10], [-20, 20, 14]]
max_diameter = 0.8

[[zones]]
mesh = "seal.stl"
tolerance = 0.2
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_in_any_encoding_with_its_meshes_beside_it(tmp_path, encoding):
    (tmp_path / "rules.toml").write_text(TEXT, encoding, newline="\r\n")
    trimesh.creation.box().export(tmp_path / "seal.stl")
    rules = Rules.of(tmp_path / "rules.toml")
    assert rules.limits == {"max_diameter": 2.5, "max_porosity": 0.01}
    assert (rules.zones[0].name, rules.zones[0].box[0].tolist()) == ("Dichtfläche", [-20, -20, 10])
    assert rules.zones[1].mesh.volume == pytest.approx(1)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({}, "There is no limit"),
        ({"max_diamter": 1}, "Did you mean 'max_diameter'"),
        ({"max_length": "5 mm"}, "must be a finite number"),
        ({"min_wall": -1}, "at least 0"),
        ({"max_porosity": 2}, "For 2 %, write 0.02"),
        ({"zones": {"depth": 1}}, r"under its own \[\[zones\]\]"),
        ({"zones": [{"max_diameter": 1}]}, "Say where zone 1"),
        ({"zones": [{"depth": 1}]}, "no limit in zone 1"),
        ({"zones": [{"box": [0, 1, 2], "min_gap": 1}]}, "two opposite corners"),
        ({"zones": [{"mesh": "absent.stl", "min_gap": 1}]}, "does not exist"),
        ("absent.toml", "Can't read"),
        (2.5, "must be a table"),
    ],
)
def test_bad_rules_are_refused_before_any_work(rules, cause, tmp_path):
    with pytest.raises(distct.DistctError, match=cause):
        distct.run_batch(tmp_path, tmp_path / "out", rules=rules)
    assert not (tmp_path / "out").exists()


def test_a_mistyped_first_line_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "rules.toml").write_text("Max_Length 5\nmax_diameter = 2\n")
    with pytest.raises(distct.DistctError, match="looks like a setting"):
        Rules.of(tmp_path / "rules.toml")


def test_a_value_never_prints_as_its_limit():
    assert [beyond(3.8312, 3.83), beyond(1.9996, 2), beyond(4.567, 2)] == [
        "3.831",
        "1.9996",
        "4.57",
    ]
