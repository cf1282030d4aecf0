"""Nikon's .xtekct.

The signs are those of CIL's reader: the table turns clockwise as seen from above, and the first
pixel is at the panel's top right as seen from the source.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distct import checks
from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import ConeBeam, Floats
from distct.io.formats.raw import LARGEST_ROLL_DEG, MILLIMETRES, RawScan
from distct.io.formats.scanner_header import Header, find_sibling, projections
from distct.io.formats.tables import columns_of

NAME = "Nikon .xtekct"

_ENDS = ("CentreOfRotationTop", "CentreOfRotationBottom")
_STRAY_STEPS = 0.5  # A table that strays by more of a step from even steps tells of another scan.


def recognises(path: Path) -> bool:
    """Whether the file has a section whose name starts with XTek."""
    return any(name.startswith("xtek") and "/" in name for name in Header.from_start(path).values)


def read(path: Path) -> RawScan:
    """The cone-beam scan that the header describes, with the projections beside it."""
    header = Header(path)
    if any("heli" in name for name in header.values if name.startswith("xtek") and name[-1] == "/"):
        header.refuse("its first section", "a helical orbit")
    header.refuse_any()
    header.require_upright("ObjectTilt")
    for name in ("DetectorOffsetY", "ObjectOffsetY"):
        if header.is_on(name):
            report(
                "unconfirmed_geometry",
                "untrusted",
                f"{name} = {header.text(name)} is applied with a sign that the data can't confirm.",
            )
    unit = MILLIMETRES[checks.choice(f"unit in {path}", header.text("Units") or "mm", MILLIMETRES)]
    views = header.count("Projections", most=checks.MAX_VIEWS)
    name = header.text("Name") or path.stem
    columns, rows = (header.count(f"DetectorPixels{axis}") for axis in "XY")
    pitch, row_pitch = (header.positive(f"DetectorPixelSize{axis}") for axis in "XY")
    to_axis = header.positive("SrcToObject") + header.number("ObjectOffsetY", default=0)
    to_detector = header.positive("SrcToDetector")
    axis = _header_with_axis(header, name)
    shift = _axis_shift(axis, to_detector / to_axis)
    shift -= header.number("DetectorOffsetX", default=0)
    rise = header.number("DetectorOffsetY", default=0) / row_pitch
    geometry = ConeBeam(
        angles_deg=0 - _angles(header, name, views),
        columns=columns,
        rows=rows,
        pitch=unit * pitch,
        row_pitch=unit * row_pitch,
        center=(columns - 1) / 2 + shift / pitch,
        center_row=(rows - 1) / 2 + rise,
        source_to_axis=unit * to_axis,
        source_to_detector=unit * to_detector,
    )
    separator = header.text("InputSeparator")
    stems = filter(None, (header.text("InputName"), name, path.stem))
    prefixes = [stem + ("_" if separator is None else separator) for stem in stems]
    inner = (header.text("InputFolderName") or "").replace("\\", "/").strip("/").split("/")[-1]
    folder = (inner and find_sibling(path, inner)) or path.parent
    images = projections(path, folder, prefixes, 1, (views, rows, columns))
    open_beam = header.number("WhiteLevel", default=0)
    roll = _roll(header, axis, rows * row_pitch)
    return header.scan(geometry, images, open_beam, roll_deg=roll)


def _header_with_axis(header: Header, name: str) -> Header:
    """The header that gives the axis. If Nikon's software found it, that is the one it wrote."""
    automatic = header.is_on("AutomaticCentreOfRotation")
    found = find_sibling(header.path, f"{name}_recon.xtekct") if automatic else None
    return Header(found) if found else header


def _axis_shift(header: Header, magnification: float) -> float:
    """How far the axis's shadow lies from the detector's middle, in the header's unit."""
    if header.is_on("ObjectOffsetX"):
        return header.number("ObjectOffsetX") * magnification
    return sum(header.number(end, default=0) for end in _ENDS) / 2


def _roll(header: Header, axis: Header, height: float) -> float:
    """Older headers give a roll as the axis's places at the top and the bottom of the panel."""
    if roll := header.roll("ObjectRoll"):
        return roll
    top, bottom = (axis.number(end, default=0) for end in _ENDS)
    roll = axis.roll("ObjectRoll") or math.degrees(math.atan2(bottom - top, height))
    if abs(roll) > LARGEST_ROLL_DEG:
        axis.refuse(" and ".join(_ENDS), f"a detector with a roll of {roll:.3g} degrees")
    return roll


def _angles(header: Header, name: str, views: int) -> Floats:
    """The table's angles, if there is one and the header does not turn it down."""
    required = header.is_on("AngleFile_Use")
    start = header.number("InitialAngle", default=0)
    step = header.number("AngularStep", default=0 if required else None)
    even = start + step * np.arange(views)
    stems = dict.fromkeys((name, header.path.stem))
    names = [*(stem + end for end in (".ang", "_ctdata.txt") for stem in stems), "_ctdata.txt"]
    try:
        table, listed = angle_table(header, names, views)
    except InputError as error:
        if required:
            raise
        has_table = any(find_sibling(header.path, one) for one in names)
        if has_table and header.text("AngleFile_Use") is None:
            report("even_angles", "untrusted", f"The angles are taken as even steps. {error}")
        return even
    listed = _in_header_convention(listed, start, step)
    if required or header.text("AngleFile_Use") is None:
        report("angle_table", "note", f"The angles are those of {table.name}.")
        return listed
    stray = np.ptp(np.unwrap(listed - even, period=360)) / 2
    if stray > _STRAY_STEPS * abs(step):
        report(
            "even_angles",
            "untrusted",
            f"The angles in {table.name} stray by {stray:.3g} degrees from the header's even "
            "steps, which are used.",
            "To use the table, set AngleFile_Use=True.",
        )
    return even


def angle_table(header: Header, names: Sequence[str], views: int) -> tuple[Path, Floats]:
    """The first of the named tables that has a line for each view, and mostly one more."""
    problem = f"none of {', '.join(names)} is beside it"
    for table in filter(None, (find_sibling(header.path, name) for name in names)):
        angles = next(iter(columns_of(table, "angle.*").values()), [])
        if len(angles) in (views, views + 1):
            return table, np.array(angles[:views])
        problem = f"{table.name} lists {len(angles)}"
    why = " (AngleFile_Use)" if header.is_on("AngleFile_Use") else ""
    raise InputError(
        f"{header.path} takes its {views} angles from a file{why}, but {problem}. Restore it."
    )


def _in_header_convention(listed: Floats, start: float, step: float) -> Floats:
    """A table counts from the first view, either way round. The volume must not turn for that."""
    origin = start if abs(listed[0] - start) < abs(listed[0]) else 0
    against = step * np.sign(np.diff(listed)).sum() < 0
    return start + (origin - listed if against else listed - origin)
