"""The geometry that an NXtomo file states."""

import re

import h5py
import numpy as np
import pytest

from distct.compat.formats import as_first_released
from distct.io.formats.registry import read_raw
from tests.scenes import warnings_of, write_nexus

FRAMES = np.arange(7 * 4 * 16, dtype=np.uint16).reshape(7, 4, 16)
KEYS, ANGLES = [2, 1, 0, 0, 0, 0, 0], [0, 0, 0, 40, 80, 120, 160]
MOVES = np.array([0, 99, -2, -1, 0, 1, 2])  # The sample leaves the beam for the flat.
CONE = {"instrument/source/distance": -100, "instrument/detector/distance": 300}


def write(folder, lengths=(), turns=(), attrs=()):
    """`lengths` are in mm. `turns` are the detector's, as a vector and degrees."""
    with h5py.File(write_nexus(folder / "a.nx", FRAMES, KEYS, ANGLES), "a") as file:
        (entry := file["scan 1/tomo"]).attrs.update(attrs)
        for name, value in dict(lengths).items():
            entry.create_dataset(name, data=value).attrs["units"] = "mm"
        for k, (vector, value) in enumerate(turns):
            turn = entry.create_dataset(f"instrument/detector/transformations/r{k}", data=value)
            turn.attrs.update(transformation_type="rotation", vector=vector, units="degree")
    return folder / "a.nx"


@pytest.mark.parametrize(
    ("stated", "axes"),
    [
        ({"lengths": {"instrument/detector/x_flipped": True}}, [2]),
        ({"lengths": {"instrument/detector/y_flipped": 1}}, [1]),
        ({"lengths": {"instrument/detector/x_flipped": False}}, []),
        ({"turns": [((0, 1, 0), 180), ((1, 0, 0), 0)]}, [2]),
        ({"turns": [((0, 0, 1), -180)]}, [1, 2]),
        ({"turns": [((0, 0, 1), 180)], "attrs": {"version": 1.4}}, [2]),
        ({"turns": [((0, 1, 0), 180)], "attrs": {"version": 1.4}}, [1]),
    ],
)
def test_flips_are_undone(stated, axes, tmp_path):
    raw, upright = read_raw(path := write(tmp_path, **stated)), np.flip(FRAMES, axes)
    np.testing.assert_array_equal(raw.frames.read(rows=slice(0, 3, 2)), upright[2:, :3:2])
    np.testing.assert_array_equal([raw.darks.read()[0], raw.flats.read()[0]], upright[:2])
    np.testing.assert_array_equal(as_first_released(read_raw(path)).frames.read(), FRAMES[2:])
    assert not warnings_of(raw)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_esrfs_own_package_writes(tmp_path):
    import pint
    from nxtomo import NXtomo

    units, scan = pint.get_application_registry(), NXtomo()
    detector = scan.instrument.detector
    detector.data, detector.image_key_control = FRAMES, np.array(KEYS)
    detector.x_pixel_size = detector.y_pixel_size = 0.5 * units.mm
    detector.distance, scan.instrument.source.distance = 0.3 * units.m, -10 * units.cm
    detector.set_transformation_from_lr_flipped(True)
    scan.sample.rotation_angle = np.array(ANGLES) * units.degree
    scan.sample.x_translation = MOVES * 0.25 * units.mm
    scan.sample.y_translation = np.full(7, 0.1) * units.m
    scan.save(str(tmp_path / "a.nx"), "entry0000")
    raw = read_raw(tmp_path)
    np.testing.assert_array_equal(raw.frames.read(), FRAMES[2:, :, ::-1])
    np.testing.assert_allclose(raw.geometry.shifts, 2 * MOVES[2:])
    assert (raw.geometry.source_to_detector, raw.geometry.pitch) == pytest.approx((400, 0.5))
    assert (raw.geometry.heights, warnings_of(raw)) == (None, [])


@pytest.mark.parametrize(
    ("more", "beam", "voxel"),
    [
        ({}, "cone", 0.125),
        ({"sample/x_pixel_size": 0.01}, "cone", 0.01),
        ({"instrument/source/distance": -145_000}, "parallel", 0.5),
        ({"instrument/source/distance": -7_200}, "parallel", 0.48),
    ],
)
def test_a_near_source_makes_a_cone(more, beam, voxel, tmp_path):
    geometry = read_raw(path := write(tmp_path, CONE | more)).geometry
    assert (geometry.beam, geometry.ray_spacing) == (beam, pytest.approx(voxel))
    assert as_first_released(read_raw(path)).geometry.beam == "parallel"


@pytest.mark.parametrize(("axis", "attrs"), [("y", {}), ("z", {"version": "1.5"})])
def test_a_rising_sample_makes_a_helix(axis, attrs, tmp_path):
    path = write(tmp_path, CONE | {f"sample/{axis}_translation": 50 + MOVES}, attrs=attrs)
    np.testing.assert_allclose(read_raw(path).geometry.heights, MOVES[2:])


@pytest.mark.parametrize(
    ("stated", "said"),
    [
        ({"lengths": {"sample/y_translation": MOVES}}, "y_translation.*parallel"),
        ({"lengths": CONE | {"sample/z_translation": MOVES}}, "z_translation.*along the beam"),
        ({"lengths": {"sample/x_translation": [*MOVES[:6], np.nan]}}, "finite position"),
        ({"lengths": {"instrument/source/distance": -100}}, "no distance to the detector"),
        ({"turns": [((0, 0, 1), 90)]}, "rotation of 90 degrees"),
    ],
)
def test_what_cannot_be_used_is_named(stated, said, tmp_path):
    (doubt,) = warnings_of(read_raw(write(tmp_path, **stated)))
    assert re.search(said, doubt)
