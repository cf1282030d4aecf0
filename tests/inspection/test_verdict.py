"""Diagnostics are stored, and one verdict follows from their severities alone."""

import itertools
import re
import warnings

import numpy as np
import pytest
import xarray as xr

import distct
from distct.diagnostics import Diagnostic
from distct.inspection.verdict import FlawLimit, verdict_on
from tests.batch import lots
from tests.scenes import (
    NO_COARSE_VOLUME,
    cone,
    counts_of,
    describe,
    parallel,
    stack_of,
    write_array,
    write_series,
)

DECISIONS = {  # with a flaw over the limit, and with none
    "note": ("fail", "pass"),
    "repaired": ("fail", "pass"),
    "unchecked": ("fail", "pass"),
    "cropped": ("fail", "unsure"),
    "incomplete": ("fail", "unsure"),
    "untrusted": ("unsure", "unsure"),
}
QUICK = [f"--preprocess={name}=false" for name in NO_COARSE_VOLUME]


def test_the_gravest_severity_decides():
    for both in itertools.product(DECISIONS, repeat=2):
        said = [Diagnostic("any", severity, "Words.") for severity in both]
        found = tuple(verdict_on(said, FlawLimit(2, flaw, 0.1, "mm")).decision for flaw in (3, 1))
        assert found == DECISIONS[max(both, key=list(DECISIONS).index)]


def write_lot(folder):
    """Parts with no void or with one of 3 mm, whose scans are sound or have one mishap each."""
    for name, void, dead in [("sound", 0, []), ("dead", 0, [7]), ("gap", 0, [7, 8, 9, 10])]:
        counts = np.random.default_rng(0).poisson(counts_of(lots.sinogram(void))).astype("u2")
        counts[dead] = 0
        (folder / name).mkdir(parents=True)
        lots.quickened(write_array(folder / name, counts, lots.BEAM))
    lots.write_part(folder / "bad", void=3.0)
    (folder / "scaled").mkdir()
    values = 50 * lots.sinogram(3.0)
    lots.quickened(write_array(folder / "scaled", values, lots.BEAM, "line-integrals"))


@pytest.mark.parametrize("is_reworded", [False, True])
def test_a_lot_gets_the_same_verdicts_in_any_words(tmp_path, cli, monkeypatch, is_reworded):
    if is_reworded:
        make = Diagnostic.__init__

        def reworded(self, code, severity, message, remedy=""):
            make(self, code, severity, f"All is well with {code}.")

        monkeypatch.setattr(Diagnostic, "__init__", reworded)
    write_lot(tmp_path / "scans")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distct.DistctWarning)
        table = distct.run_batch(tmp_path / "scans", tmp_path / "out", "fdk", max_flaw=2)
    assert dict(zip(table["scan"].values, table["verdict"].values, strict=True)) == {
        "sound": "pass",
        "dead": "pass",
        "gap": "unsure",
        "bad": "fail",
        "scaled": "unsure",
    }
    assert ("All is well" in " ".join(table["warnings"].values)) == is_reworded
    for name, soundness in [("gap", "incomplete"), ("scaled", "untrusted")]:
        assert cli("report", tmp_path / f"out/{name}.zarr").status == 0
        page = (tmp_path / f"out/{name}.html").read_text(encoding="utf-8")
        assert f'class="box {soundness}"' in page
        sentence = re.search(r"<strong>(.*?)</strong>", page)[1]
        assert sentence in (tmp_path / "out/index.html").read_text(encoding="utf-8")


def stored(cli, scheduler, scan, *flags):
    """The severities that the volume keeps, by their codes. The terminal must have shown each."""
    volume = scan.parent / "volume.zarr"
    ran = cli("reconstruct", scan, volume, "--method=fbp", "--scheduler", scheduler, *flags)
    assert ran.status == 0, ran.err
    attrs = xr.open_zarr(volume, consolidated=False).attrs
    assert re.findall(r"^Warning: (.*)", ran.err, re.MULTILINE) == attrs["warnings"]
    assert all(one["message"] in ran.err for one in attrs["diagnostics"])
    return {one["code"]: one["severity"] for one in attrs["diagnostics"]}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--views", "::3"], {}),
        (["--views", "0:20"], {"short_arc": "incomplete"}),
        (["--rows", "0:2"], {"slices": "cropped"}),
        (["--size", "32"], {"grid": "cropped"}),
    ],
)
def test_what_a_selection_leaves_out_is_stored(cli, scheduler, tmp_path, flags, expected):
    beam = parallel(36)
    scan = write_array(tmp_path, stack_of(beam, 4), beam, "line-integrals")
    found = stored(cli, scheduler, scan, *QUICK, *flags)
    assert {code: one for code, one in found.items() if one != "note"} == expected


def test_a_missing_projection_is_stored(cli, scheduler, tmp_path):
    beam = parallel(36)
    write_series(tmp_path, counts_of(stack_of(beam, 4)))
    (tmp_path / "img36.tif").rename(tmp_path / "img37.tif")
    scan = describe(tmp_path, beam, beam.angles_deg.tolist(), data="img*.tif")
    assert stored(cli, scheduler, scan, *QUICK)["missing_views"] == "incomplete"


def test_a_pixel_size_without_a_pitch_is_stored(cli, scheduler, tmp_path):
    beam = parallel(36)
    scan = write_array(tmp_path, stack_of(beam, 1), beam, "line-integrals")
    scan.write_text(re.sub(r"pitch = .*\n", "", scan.read_text()))
    found = stored(cli, scheduler, scan, *QUICK, "--pixel-size=0.5")
    assert found["pixel_size_in_columns"] == "untrusted"


def test_a_selection_in_python_is_warned_of_only_if_its_arc_is_short(tmp_path):
    beam = cone(48, columns=32, rows=24, center=15.5)
    path = write_array(tmp_path, lots.sinogram(), beam, "line-integrals")
    scan = distct.open_scan(path, preprocess=NO_COARSE_VOLUME)
    assert distct.reconstruct(scan.isel(view=slice(36)), "fdk").attrs["warnings"] == []
    with pytest.warns(distct.DistctWarning, match="arc of 180 degrees"):
        assert distct.reconstruct(scan.isel(view=slice(24)), "fdk").attrs["warnings"]
