"""Verdicts on parts, against rules and references."""

import functools
import warnings

import numpy as np
import pytest
import trimesh

import distct
from distct.inspection.reference import Reference
from distct.inspection.search import blocks
from tests.inspection.solids import (
    VOXEL,
    box,
    casting,
    flange,
    housing,
    in_volume,
    lattice,
    mesh_of,
    pose_of,
    rod,
    scanned,
    shares_of,
    solid,
    sphere,
    volume_of,
    without,
)

ON_FLAWS = {"max_diameter": 2, "max_length": 4}
RULES = ON_FLAWS | {"tolerance": VOXEL}
PORE = (18, -11, -14)


def porous(p):
    return solid([housing(p)], [sphere(p, 2.5, PORE)])


@functools.cache
def volume(part, seed=0):
    return scanned(part, seed)


def judged(volume, rules=RULES, reference=None):
    parts = distct.inspect_parts(
        volume, rules, mesh_of(reference) if callable(reference) else reference
    )
    return parts["verdict"].item(), parts["reason"].item()


def test_a_sound_part_passes_in_its_pose_with_its_cavity_and_its_slot():
    parts = distct.inspect_parts(volume(housing), RULES, mesh_of(housing))
    assert (parts["verdict"].item(), parts["flaws"].item(), parts["porosity"].item()) == (
        "pass",
        0,
        0,
    )
    assert parts["max_deviation"].item() < 0.5 * VOXEL
    assert parts["volume"].item() == pytest.approx(mesh_of(housing).volume, rel=0.02)
    corner = np.array([26, 18, -19])
    placed = np.array(parts.attrs["poses"][0]) @ [*in_volume(corner, 0), 1]
    assert np.linalg.norm(placed[:3] / VOXEL - corner) < 0.1
    assert "The shape was not examined" in judged(volume(housing), ON_FLAWS)[1]
    assert distct.find_flaws(volume(housing)).sizes["flaw"] == 2


@pytest.mark.parametrize(
    ("part", "cause", "place", "size"),
    [
        (functools.partial(housing, rib=False), "is missing", None, None),
        (functools.partial(housing, core=2), "from the reference", None, 2),
        (
            lambda p: solid([casting(p)], [box(p, (0.6, 5, 7), (-8, -17, -14))]),
            "in excess",
            None,
            None,
        ),
        (porous, "over the max_diameter of 2 mm", PORE, None),
        (
            without(housing, lambda p: box(p, (0.25, 5, 9), (16, 18, -14))),
            "open to the surface",
            None,
            None,
        ),
    ],
    ids=["no rib", "shifted core", "no cavity", "pore", "crack"],
)
def test_a_bad_part_fails_for_its_own_reason(part, cause, place, size):
    parts = distct.inspect_parts(scanned(part, 1), RULES, mesh_of(housing))
    assert parts["verdict"].item() == "fail"
    reason = parts["reason"].item()
    assert cause in reason
    assert (
        ("tolerance" in reason) == bool(parts.attrs["deviations"]) == (parts["flaws"].item() == 0)
    )
    if place:
        stated = reason[reason.index("(") + 1 : reason.index(")")].split(",")
        np.testing.assert_allclose(np.array(stated, float), in_volume(place, 1), atol=0.1)
    if size:
        assert parts["max_deviation"].item() / VOXEL == pytest.approx(size, abs=0.25)


def test_a_good_part_serves_as_the_reference_without_its_own_pores():
    good = scanned(without(housing, lambda p: sphere(p, 1.7, (18, 12, -14))), 5)
    assert judged(volume(housing), reference=good)[0] == "pass"
    assert judged(volume(porous), reference=good)[0] == "fail"
    assert distct.find_flaws(volume(porous), reference=good).sizes["flaw"] == 1


@pytest.mark.parametrize(
    ("reference", "cause"),
    [
        (lambda: mesh_of(flange), "another part"),
        (lambda: mesh_of(housing).copy().apply_scale(1 / 25.4), "in inches"),
        (lambda: mesh_of(housing).copy().apply_scale(3), "0.33 times its size"),
        (lambda: mesh_of(housing).copy().apply_scale([1, -1, 1]), "mirror image"),
    ],
    ids=["other", "inches", "larger", "mirrored"],
)
def test_a_reference_that_does_not_fit_says_so_and_gives_no_pass(reference, cause):
    with pytest.warns(distct.DistctWarning, match=cause):
        verdict, reason = judged(volume(housing), reference=reference())
    assert (verdict, cause in reason) == ("unsure", True)


@pytest.mark.parametrize(
    ("rules", "verdict", "words"),
    [
        ({"max_diameter": 3}, "pass", ""),
        ({"max_porosity": 0.001}, "fail", "over the max_porosity of 0.1 %"),
        ({"min_wall": 1.5}, "pass", "No rule limits the size of a flaw"),
        ({"min_wall": 2.5}, "fail", "under the min_wall of 2.5 mm"),
        ({"min_wall": 0.5}, "unsure", "too coarse"),
        (
            {
                "max_diameter": 3,
                "zones": [{"name": "seal", "box": [[8, -9, -9], [13, 0, 0]], "max_diameter": 2}],
            },
            "fail",
            "in the zone seal",
        ),
        (
            {"max_diameter": 2, "zones": [{"box": [[6, -9, -10], [13, 0, 0]], "max_diameter": 3}]},
            "pass",
            "",
        ),
        (
            {"max_diameter": 2, "zones": [{"box": [[9, -9, -10], [13, 0, 0]], "max_diameter": 3}]},
            "fail",
            "",
        ),
        (
            {
                "zones": [
                    {
                        "mesh": trimesh.creation.box(bounds=[[6, -9, -10], [13, 0, 0]]),
                        "max_porosity": 0.01,
                    }
                ]
            },
            "fail",
            "in the zone 1",
        ),
        ({"zones": [{"depth": 2, "max_diameter": 2}]}, "fail", ""),
        ({"zones": [{"depth": 1, "max_diameter": 2}]}, "pass", ""),
        (
            {"zones": [{"name": "far", "box": [[50, 0, 0], [60, 9, 9]], "max_diameter": 2}]},
            "unsure",
            "far does not meet",
        ),
        (None, "unsure", "no rule to judge flaws by"),
    ],
)
def test_each_rule_and_zone_counts(rules, verdict, words, drawing):
    given = judged(volume(porous), rules, drawing)
    assert (given[0], words in given[1]) == (verdict, True), given


@pytest.fixture(scope="module")
def drawing():
    """It keeps its rendering from one test to the next."""

    return Reference.of(mesh_of(housing))


@pytest.fixture(scope="module")
def flawed_block():
    holes = [lambda p, x=x: sphere(p, 2, (x, 0, 0)) for x in (-3, 3)]
    return scanned(
        without(
            lambda p: box(p, (20, 20, 16)), *holes, lambda p: box(p, (0.25, 1.5, 9), (12.2, 0, 0))
        )
    )


@pytest.mark.parametrize(
    ("rules", "verdict", "words"),
    [
        ({"min_gap": 1.5}, "fail", "from the next flaw, under the min_gap of 1.5 mm"),
        ({"min_gap": 0.8}, "pass", "The shape was not examined"),
        ({"max_diameter": 3}, "unsure", "no max_length was given"),
        ({"max_diameter": 3, "max_length": 10}, "pass", ""),
        ({"max_length": 10, "tolerance": 1}, "unsure", "no reference"),
        (None, "", ""),
    ],
)
def test_rules_without_a_reference(flawed_block, rules, verdict, words):
    given = judged(flawed_block, rules)
    assert (given[0], words in given[1]) == (verdict, True), given


@pytest.mark.parametrize("tray_level", [0.15, 0.35, 0.5])
def test_parts_on_a_tray_have_their_own_verdicts_and_the_tray_has_none(tray_level):
    places = [(x, y, 0) for x in (-16, 16) for y in (-16, 16)]
    rods = shares_of(
        lambda p: solid([rod(p, 10, 10, at) for at in places], [sphere(p, 3, places[1])])
    )
    tray = shares_of(
        lambda p: solid([box(p, (34, 34, 6), (0, 0, -16))], [sphere(p, 4, (0, 0, -16))])
    )
    scan = volume_of(rods + tray_level * tray, noise=0.01)
    parts = distct.inspect_parts(scan, RULES, trimesh.creation.cylinder(5, 10, 90))
    is_bad = (parts["x"] < 0) & (parts["y"] > 0)
    assert parts["verdict"].values.tolist() == np.where(is_bad, "fail", "pass").tolist()
    np.testing.assert_allclose(parts["porosity"], is_bad * 0.018, rtol=0.05)
    np.testing.assert_allclose(parts["z"], 0, atol=0.05)
    assert "taken for a fixture" in parts["reason"].values[0]
    assert distct.find_surface(scan).volume == pytest.approx(
        float(parts["volume"].sum()) - 14, rel=0.02
    )


@pytest.mark.parametrize("gap", [0, 2, 5])
def test_a_lattice_fails_with_a_broken_strut(gap):
    part = without(lattice, lambda p: box(p, (3.5, 3.5, gap / 2), (12, 0, 6))) if gap else lattice
    parts = distct.inspect_parts(scanned(part), RULES, mesh_of(lattice))
    assert parts["verdict"].item() == ("fail" if gap else "pass"), parts["reason"].item()
    assert len(parts.attrs["deviations"]) == bool(gap)


@pytest.mark.parametrize("packing", [0.4, 0.55, 0.9])
def test_a_channel_that_is_plugged_with_powder_fails(packing, drawing):
    plug = shares_of(lambda p: rod(p, 3, 3, (-20, -12, -14)), 2)
    verdict, reason = judged(volume_of(shares_of(housing, 2) + packing * plug), reference=drawing)
    assert (verdict, "Material is in excess" in reason) == ("fail", True)


@pytest.mark.parametrize("metal", [4, 15])
def test_each_material_of_a_connector_is_searched(metal):
    pins = shares_of(lambda p: solid([box(p, (4, 4, 26), (x, 0, 6)) for x in (-15, 15)]))
    plastic = shares_of(lambda p: box(p, (28, 13, 14))).clip(max=1 - pins)
    assert judged(volume_of(plastic + metal * pins), ON_FLAWS)[0] == "pass"
    voids = [shares_of(lambda p, at=at: sphere(p, 2.5, at)) for at in [(0, 5, 0), (15, 0, 22)]]
    flaws = distct.find_flaws(volume_of(plastic - voids[0] + metal * (pins - voids[1])))
    np.testing.assert_allclose(sorted(flaws["z"] / VOXEL), [0, 22], atol=0.3)
    np.testing.assert_allclose(flaws["diameter"] / VOXEL, 5, rtol=0.1)


@pytest.mark.parametrize("wall", [2.6, 4.3, 17.2])
def test_a_walls_thickness_is_right_to_a_fraction_of_a_voxel(wall):
    parts = distct.inspect_parts(
        scanned(lambda p: solid([rod(p, 24, 22)], [rod(p, 24 - wall, 40)]), 4)
    )
    assert parts["min_wall"].item() / VOXEL == pytest.approx(wall, abs=0.15)


def test_a_wall_of_little_more_than_a_voxel_breaks_its_rule():
    thin = without(lambda p: box(p, (24, 24, 6)), lambda p: box(p, (10, 10, 6), (0, 0, 1.3)))
    assert judged(scanned(thin, 2), {"min_wall": 1.5})[0] == "fail"


@pytest.mark.parametrize(
    "box_of_it",
    [{"z": 42}, {"z": slice(40, 43)}, dict.fromkeys("xyz", slice(30, 54))],
    ids=["one slice", "three slices", "no air"],
)
@pytest.mark.filterwarnings("ignore::distct.DistctWarning")
def test_a_box_of_a_part_is_judged_and_said_to_be_cut(flawed_block, box_of_it):
    cut, zones = flawed_block.isel(box_of_it), [{"depth": 50, "min_gap": 3}]
    verdict, reason = judged(cut, {"min_gap": 3, "min_wall": 2, "zones": zones})
    assert (verdict, "runs out of the volume" in reason) == ("fail", True)
    assert judged(cut, reference=housing)[0] == "unsure"


def test_a_small_loose_piece_is_named():
    both = scanned(lambda p: solid([box(p, (20, 20, 20)), sphere(p, 5.5, (30, 0, 0))]))
    assert "1 small loose piece" in judged(both, ON_FLAWS)[1]


def test_a_cluster_gives_the_same_verdict(client):
    here, there = (
        distct.inspect_parts(volume(porous).chunk(z=20), RULES, mesh_of(housing), client=one)
        for one in (None, client)
    )
    assert there.identical(here)


def test_a_volume_with_no_material_or_no_scale_gets_no_pass():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distct.DistctWarning)
        assert judged(volume_of(np.zeros((20, 20, 20)), noise=0))[0] == "unsure"
        unscaled = volume(housing).drop_vars(["x", "y", "z"])
        assert judged(unscaled, {"max_diameter": 100})[0] == "unsure"


def test_the_surface_is_closed_and_has_the_parts_own_hand(monkeypatch, tmp_path):

    monkeypatch.setattr(blocks, "BLOCK_VOXELS", 9 * 84**2)
    distct.find_surface(volume(porous)).export(tmp_path / "part.stl")
    surface = trimesh.load(tmp_path / "part.stl")
    assert (surface.is_watertight, surface.is_winding_consistent) == (True, True)
    assert surface.volume == pytest.approx(mesh_of(porous).volume, rel=0.01)
    pose = pose_of(0)
    distances = porous((surface.vertices / VOXEL @ pose[:3, :3].T + pose[:3, 3]).T)
    assert np.median(abs(distances)) < 0.06
    cut = distct.find_surface(volume(porous).isel(z=slice(30, 50), x=slice(45)))
    assert cut.is_watertight
    assert cut.volume > 0
