"""The geometry that an NXtomo entry states: distances, flips and the sample's movements.

In NeXus's McStas frame the beam runs along z and y is up. With the angles as given, the columns
then grow along x and the rows against y.
"""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from distct.diagnostics import report
from distct.geometry import CircularBeam, ConeBeam, Floats
from distct.io.formats import hdf5
from distct.io.formats.frames import TurnedFrames
from distct.io.formats.raw import (
    LARGEST_ROLL_DEG,
    NOTABLE_PIXELS,
    ROUNDING_DEG,
    STILL_PIXELS,
    RawScan,
)

_SIDEWAYS, _UP, _ALONG_BEAM = range(3)
_LABORATORY_MM = 5000  # A nearer source is a tube or a focus, however narrow its cone.
_NOTABLE_MAGNIFICATION = 1.01  # A beamline's pixel size is seldom known to better than this.


def pixel_sizes(group: h5py.Group | None) -> list[float | None]:
    """The width and the height of a pixel in mm, as the sample's or the detector's group says."""
    return [hdf5.millimetres((group or {}).get(f"{axis}_pixel_size"), "m") for axis in "xy"]


def with_geometry(
    scan: RawScan, entry: h5py.Group, detector: h5py.Group, views: NDArray[np.intp]
) -> RawScan:
    """A parallel-beam scan, with all else that the entry states used or warned of.

    `views` are the indices of the projections among all of the entry's frames.
    """
    scan = _with_distances(scan, entry, detector)
    scan = _with_transformations(scan, detector, _coordinate_axis_names(entry))
    for direction, axis in enumerate(_coordinate_axis_names(entry)):
        if isinstance(dataset := entry.get(f"sample/{axis}_translation"), h5py.Dataset):
            scan = _with_translation(scan, dataset, direction, views, len(detector["data"]))
    return scan


def _coordinate_axis_names(entry: h5py.Group) -> str:
    """The axes that point sideways, up and along the beam. ESRF had its own before version 2."""
    system, version = (
        hdf5.text(entry.attrs.get(n)) for n in ("NeXus_Coordinate_System", "version")
    )
    is_esrf = system.lower() == "esrf" if system else version.partition(".")[0] == "1"
    return "yzx" if is_esrf else "xyz"


def _with_note(scan: RawScan, note: str, **changes: Any) -> RawScan:
    report("stated_geometry", "note", note)
    return replace(scan, **changes)


def _with_doubt(scan: RawScan, doubt: str, **changes: Any) -> RawScan:
    report("unconfirmed_geometry", "untrusted", doubt)
    return replace(scan, **changes)


def _beam(scan: RawScan) -> CircularBeam:
    assert isinstance(scan.geometry, CircularBeam)
    return scan.geometry


def _with_distances(scan: RawScan, entry: h5py.Group, detector: h5py.Group) -> RawScan:
    if (to_axis := hdf5.millimetres(entry.get("instrument/source/distance"), "m")) is None:
        return scan
    beam, (_, rows, columns) = _beam(scan), scan.frames.shape
    behind = hdf5.millimetres(detector.get("distance"), "m")
    magnification = 1 + (behind or 0) / to_axis
    at_sample = pixel_sizes(entry.get("sample"))[0] is not None
    voxel = beam.pitch if at_sample else beam.pitch / magnification
    aspect = (scan.row_pitch or beam.pitch) / beam.pitch
    misplaced = columns * max(rows, columns) / 8 * voxel / to_axis if scan.pitch_known else 0
    if to_axis >= _LABORATORY_MM and misplaced <= NOTABLE_PIXELS:
        if at_sample or not scan.pitch_known or magnification < _NOTABLE_MAGNIFICATION:
            return scan
        note = f"The rays are as good as parallel, but magnify {magnification:.4g} times."
        return _with_note(scan, note, geometry=beam.with_pitch(voxel), row_pitch=aspect * voxel)
    if not scan.pitch_known or not (at_sample or behind):
        lacking = "distance to the detector" if scan.pitch_known else "pixel size"
        return _with_doubt(
            scan,
            f"The source is only {to_axis:g} mm from the sample, but the file gives no {lacking}, "
            "so the cone is read as a parallel beam. Describe it in a scan.toml.",
        )
    cone = ConeBeam(
        angles_deg=beam.angles_deg,
        columns=columns,
        rows=rows,
        pitch=voxel * magnification,
        row_pitch=aspect * voxel * magnification,
        source_to_axis=to_axis,
        source_to_detector=to_axis + (behind or 0),
    )
    note = f"The source is {to_axis:g} mm from the sample, so the beam is a cone."
    return _with_note(scan, note, geometry=cone, row_pitch=None)


def _with_transformations(scan: RawScan, detector: h5py.Group, axis_names: str) -> RawScan:
    """Half a turn about one axis reverses the other two, which is how a flip is written."""
    reversed_, is_cone = np.zeros(3, bool), isinstance(scan.geometry, ConeBeam)
    for step in _transformations(detector):
        kind = hdf5.text(step.attrs.get("transformation_type")).lower()
        values = hdf5.degrees(step) if kind == "rotation" else hdf5.numbers(step)
        if kind not in ("rotation", "translation") or not np.nan_to_num(values).any():
            continue
        vector = np.resize(step.attrs.get("vector", 0), 3)[["xyz".index(a) for a in axis_names]]
        is_simple = np.count_nonzero(vector) == 1 and not np.ptp(values)
        if kind == "translation" and is_simple and not (is_cone and not vector[_SIDEWAYS]):
            continue  # The axis is found in the data, and parallel rays care for nothing else.
        if kind == "rotation" and is_simple:
            half_turns = round(values[0] / 180)
            reversed_ ^= (vector == 0) & bool(half_turns % 2)
            if abs(rest := values[0] - 180 * half_turns) < ROUNDING_DEG:
                continue
            if is_cone and vector[_ALONG_BEAM] and abs(rest) <= LARGEST_ROLL_DEG:
                scan = replace(scan, roll_deg=scan.roll_deg + float(rest))
                continue
        size = f" of {values[0]:g} degrees" if kind == "rotation" and is_simple else ""
        scan = _with_doubt(scan, f"The detector's {kind}{size} in {step.name} is not applied.")
    columns, rows = (
        bool(reversed_[k]) or hdf5.text(detector.get(name)).lower() in ("true", "1", "1.0")
        for k, name in ((_SIDEWAYS, "x_flipped"), (_UP, "y_flipped"))
    )
    if not columns and not rows:
        return scan
    turned = {
        name: TurnedFrames(frames, flip_rows=rows, flip_columns=columns)
        for name, frames in scan.stacks.items()
    }
    ways = " and ".join(["left to right"] * columns + ["top to bottom"] * rows)
    return _with_note(
        scan, f"The file says that its images are flipped {ways}: undid that.", **turned
    )


def _transformations(detector: h5py.Group) -> list[h5py.Dataset]:
    """The detector's transformations. Gravity is written as one, but moves nothing."""
    group = detector.get("transformations")
    found = (group.get(name) for name in group or () if name.lower() != "gravity")
    return [one for one in found if isinstance(one, h5py.Dataset) and one.dtype.kind in "iuf"]


def _with_translation(
    scan: RawScan, dataset: h5py.Dataset, direction: int, views: NDArray[np.intp], frames: int
) -> RawScan:
    if dataset.dtype.kind not in "iuf":
        return scan
    values, beam = hdf5.numbers(dataset), _beam(scan)
    values = values[views] if len(values) == frames else values
    known = values[np.isfinite(values)]
    is_cone = isinstance(beam, ConeBeam)
    if not len(known) or not np.ptp(known) or (direction == _ALONG_BEAM and not is_cone):
        return scan

    def unused(reason: str) -> RawScan:
        return _with_doubt(scan, f"The sample moves ({dataset.name}), which is not used: {reason}.")

    if (unit := hdf5.unit_in_millimetres(dataset)) is None or not scan.pitch_known:
        return unused("the file gives no pixel size" if unit else "it has no unit of length")
    pixels = unit * np.ptp(known) / beam.ray_spacing
    if direction == _ALONG_BEAM:  # Only the magnification changes, which shows most at the edge.
        pixels *= beam.columns / 2 * beam.ray_spacing * beam.inverse_source_distance
    if pixels < STILL_PIXELS:
        return scan
    if len(known) != len(views) or len(values) != len(views):
        return unused("it does not give one finite position for each view")
    moves: Floats = unit * (values - (values.min() + values.max()) / 2)
    if direction == _SIDEWAYS:
        shifts = (moves - moves.mean()) / beam.ray_spacing
        note = f"The sample moves sideways by {pixels:.3g} columns ({dataset.name}): followed that."
        return _with_note(scan, note, geometry=replace(beam, shifts=shifts))
    if direction == _UP and isinstance(beam, ConeBeam):
        doubt = (
            f"The sample rises or sinks by {np.ptp(moves):.3g} mm ({dataset.name}). That is "
            "followed with row 0 taken as the top, which the data have not confirmed."
        )
        return _with_doubt(scan, doubt, geometry=replace(beam, heights=moves))
    if direction == _UP:
        return unused(f"a parallel beam can't follow a rise of {pixels:.3g} pixels")
    return unused(f"moving along the beam blurs the edge by {pixels:.2g} pixels")
