"""A batch under rules, a reference and a contrast."""

import trimesh

import distct
from distct.io.store.flaws import kept_flaws
from tests.batch import lots


def drawing(path, height=4.4):
    trimesh.creation.icosphere(4).apply_scale([6, 5.6, height]).export(path)
    return path


def test_new_rules_judge_the_same_volumes_again(tmp_path):
    scans = [lots.write_part(tmp_path / "good"), lots.write_part(tmp_path / "bad", void=3.0)]
    out, reference = tmp_path / "out", drawing(tmp_path / "part.stl")

    def verdicts(scans=scans, **how):
        distct.run_batch(scans, out, "fdk", **how)
        return {name: row["verdict"] for name, row in lots.rows_in(out).items()}

    rules = {"max_diameter": 2, "tolerance": 0.3}
    assert verdicts(rules=rules, reference=reference) == {"good": "pass", "bad": "fail"}
    assert "over the max_diameter of 2 mm" in lots.rows_in(out)["bad"]["reason"]
    assert "The reference is part.stl" in (out / "index.html").read_text(encoding="utf-8")
    before = lots.dates_in(out / "good.zarr")
    verdicts(rules=rules, reference=reference)
    assert lots.dates_in(out / "good.zarr") == before

    before = lots.dates_in(out / "good.zarr/mu")
    assert verdicts(rules=rules, reference=reference, max_flaw=4) == {"good": "pass", "bad": "pass"}
    drawing(reference, height=4.9)
    assert verdicts(scans[:1], rules=rules, reference=reference) == {
        "good": "fail",
        "bad": "unsure",
    }
    assert lots.dates_in(out / "good.zarr/mu") == before


def test_a_contrast_is_used_and_kept_with_the_list(tmp_path):
    scan = lots.write_part(tmp_path / "a", void=3.0)
    table = distct.run_batch(scan, tmp_path / "out", "fdk", contrast=0.6, max_flaw=4)
    assert (table["verdict"].item(), table["flaws"].item()) == ("pass", 1)
    assert "The shape was not examined" in table["reason"].item()
    assert kept_flaws(str(tmp_path / "out/a.zarr")).attrs["contrast"] == 0.6


def test_a_good_parts_volume_that_is_made_again_is_another_reference(tmp_path):
    scan, good = lots.write_part(tmp_path / "a", void=3.0), tmp_path / "good.zarr"
    for void, verdict in [(3.0, "pass"), (0.0, "fail")]:
        made = distct.make_scan(lots.sinogram(void), lots.BEAM)
        distct.reconstruct(made, "fdk", output=good, overwrite=True)
        table = distct.run_batch(scan, tmp_path / "out", "fdk", max_flaw=2, reference=good)
        assert table["verdict"].item() == verdict
