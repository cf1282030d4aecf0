"""Commands that a new user would type, and what they are told."""

import re

import numpy as np
import pytest
import xarray as xr

import distct
from tests.cli.test_commands import assert_refused
from tests.scenes import cone, distance, fan, parallel, stack_of, write_array, write_exchange


@pytest.fixture
def scan(tmp_path):
    """A file of 90 views and 4 rows that states no pixel size."""
    return write_exchange(tmp_path / "scan.h5", stack_of(parallel(), 4), parallel().angles_deg)


@pytest.fixture
def made(cli, scheduler, tmp_path):
    """Run a command that writes a store, and open the store."""

    def run(command, source, name, *flags):
        method = ["--method", "fbp"] if command == "reconstruct" else []
        ran = cli(command, source, tmp_path / name, *flags, *method, "--scheduler", scheduler)
        assert ran.status == 0, ran.err
        return xr.open_zarr(tmp_path / name, consolidated=False).load()

    return run


def test_a_lone_number_of_views_is_one_view_and_gets_a_warning(cli, scan, tmp_path):
    command = ("reconstruct", scan, tmp_path / "v.zarr", "--dry-run", "--views")
    ran = cli(*command, 30)
    assert (ran.status, "from 1 view," in ran.out) == (0, True)
    hint, short_arc = ran.err.splitlines(keepends=True)
    assert re.fullmatch(r"Warning: --views 30 .* --view-count 30 .*\n", hint)
    assert short_arc.startswith("Warning: The views cover an arc of 0 degrees")
    assert cli(*command, "30:31").err == short_arc


def test_view_count_picks_evenly(made, cli, scan, tmp_path):
    counted = made("reconstruct", scan, "counted.zarr", "--view-count", 30)
    stepped = made("reconstruct", scan, "stepped.zarr", "--views", "::3")
    np.testing.assert_array_equal(counted["mu"], stepped["mu"])
    among = made("import", scan, "s.zarr", "--views", "10:20", "--view-count", 4)
    assert among["angle_deg"].values.tolist() == [20, 24, 30, 34]
    for count in (0, 91):
        ran = cli("reconstruct", scan, tmp_path / "v.zarr", "--view-count", count)
        assert_refused(ran, "--view-count must be from 1 to 90")


def test_view_count_passes_over_a_last_view_that_repeats_the_first(made, tmp_path):
    geometry = fan(angles_deg=np.arange(0, 361, 45))
    source = write_array(tmp_path, stack_of(geometry, 1), geometry, "line-integrals")
    picked = made("import", source, "s.zarr", "--view-count", 8)
    assert picked["angle_deg"].values.tolist() == list(range(0, 360, 45))


def test_pitch_turns_pixels_into_mm(made, cli, scan, tmp_path):
    plain = made("reconstruct", scan, "plain.zarr", "--bin", 2)
    made("import", scan, "bare.zarr", "--bin", 2)
    made("import", scan, "scaled.zarr", "--pitch", 0.25)
    assert plain.attrs["length_unit"] == "pixel"
    for source, *flags in [
        (scan, "--bin", 2, "--pitch", 0.25),
        (tmp_path / "bare.zarr", "--pitch", 0.25),
        (tmp_path / "scaled.zarr", "--bin", 2),
    ]:
        volume = made("reconstruct", source, "v.zarr", *flags, "--overwrite")
        assert (volume.attrs["length_unit"], volume.attrs["voxel_size"]) == ("mm", [0.5] * 3)
        assert distance(volume["mu"], 4 * plain["mu"]) < 1e-5
    again = ("reconstruct", scan, tmp_path / "plain.zarr", "--method", "fbp", "--bin", 2)
    assert_refused(cli(*again, "--pitch", 0.25), "--overwrite")
    assert_refused(cli(*again, "--pitch", 0), "--pitch must be above 0")


def test_pitch_replaces_a_files_own_and_keeps_the_pixels_shape(made, tmp_path):
    wrong, right = (cone(12, rows=4, pitch=p, row_pitch=2 * p, center=39.5) for p in (2, 1))
    lines = stack_of(fan(12), 4)
    source = write_array(tmp_path, lines, wrong, "line-integrals")
    made("import", source, "s.zarr")
    expected = distct.make_scan(lines, right)
    for path in (source, tmp_path / "s.zarr"):
        opened = distct.open_scan(path, pitch=1)
        for key in ("geometry", "slice_spacing"):
            assert opened.attrs[key] == expected.attrs[key]


def test_a_pixel_size_in_mm_needs_a_pitch(cli, scan, tmp_path):
    command = ("reconstruct", scan, tmp_path / "v.zarr", "--dry-run", "--pixel-size")
    assert_refused(ran := cli(*command, 0.001), "--pitch")
    assert "--size" not in ran.err
    ran = cli(*command, 0.5)
    assert (ran.status, "--pitch" in ran.err) == (0, True)
    ran = cli(*command, 0.001, "--pitch", 0.001)
    assert (ran.status, ran.err, "of 80²" in ran.out) == (0, "", True)
    assert_refused(cli(*command, 0.001, "--pitch", 1), "takes 80,000 pixels")


def test_the_tooth_needs_a_pitch(cli, data, tmp_path):
    command = ("reconstruct", data / "tooth/tooth.h5", tmp_path / "v.zarr", "--pixel-size", 0.005)
    assert_refused(cli(*command), "--pitch")
    assert "2 slices of 640²" in cli(*command, "--pitch", 0.005, "--dry-run").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--size 30000 --views 100000", "is too large"),
        ("--size 30000 --views 2000", "does not fit"),
        ("--size 20000 --views 10 --data matrix", "does not fit"),
        ("--size 30000 --views 10 --data fine", "size of at most 16,384"),
        ("--size 30000 --beam fan", "columns of 1 mm"),
    ],
)
def test_a_huge_simulation_is_refused(flags, cause, cli, tmp_path):
    ran = cli("simulate", "weld", tmp_path / "s.zarr", *flags.split(), "--memory-limit", "4GB")
    assert_refused(ran, cause)
    assert not list(tmp_path.iterdir())


def test_a_huge_simulation_is_refused_in_python():
    with pytest.raises(distct.DistctError, match="is too large"):
        distct.simulate_scan("weld", parallel(100_000, columns=30_000))


def test_an_export_to_a_tif_says_that_it_made_a_folder(made, cli, scan, tmp_path):
    made("reconstruct", scan, "v.zarr")
    ran = cli("export", tmp_path / "v.zarr", tmp_path / "x.tif")
    assert "x.tif, a folder of 4 TIFF files" in ran.err
    assert len(list((tmp_path / "x.tif").glob("*.tif"))) == 4
    assert "folder of" not in cli("export", tmp_path / "v.zarr", tmp_path / "x.vgi").err
