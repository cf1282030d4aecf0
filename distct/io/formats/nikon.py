"""Nikon's .xtekct."""

from pathlib import Path

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.geometry import ConeBeam, Floats
from distct.io.formats.raw import MILLIMETRES, RawScan
from distct.io.formats.scanner_header import Header, beside, columns_of, projections

NAME = "Nikon .xtekct"


def recognises(path: Path) -> bool:
    """Whether the file has a section whose name starts with XTek."""
    return any(name.startswith("xtek") and "/" in name for name in Header.glimpse(path).values)


def read(path: Path) -> RawScan:
    """The cone-beam scan that the header describes, with the projections beside it."""
    header = Header(path)
    if any("heli" in name for name in header.values if name.startswith("xtek") and name[-1] == "/"):
        header.refuse("its first section", "a helical orbit")
    header.refuse_any({})
    header.require_upright("ObjectTilt")
    for name in ("DetectorOffsetY", "ObjectOffsetY"):
        if header.is_on(name):
            header.doubts.append(
                f"{name} = {header.text(name)} is applied with a sign that the data can't confirm."
            )
    unit = MILLIMETRES[checks.choice(f"unit in {path}", header.text("Units") or "mm", MILLIMETRES)]
    views = header.count("Projections", most=checks.MAX_VIEWS)
    name = header.text("Name") or path.stem
    columns, rows = (header.count(f"DetectorPixels{axis}") for axis in "XY")
    pitch, row_pitch = (header.positive(f"DetectorPixelSize{axis}") for axis in "XY")
    to_axis = header.positive("SrcToObject") + header.number("ObjectOffsetY", default=0)
    to_detector = header.positive("SrcToDetector")
    shift = _axis_shift(header, name, to_detector / to_axis)
    shift -= header.number("DetectorOffsetX", default=0)
    geometry = ConeBeam(
        angles_deg=_angles(header, name, views),
        columns=columns,
        rows=rows,
        pitch=unit * pitch,
        row_pitch=unit * row_pitch,
        center=(columns - 1) / 2 + shift / pitch,
        center_row=(rows - 1) / 2 - header.number("DetectorOffsetY", default=0) / row_pitch,
        source_to_axis=unit * to_axis,
        source_to_detector=unit * to_detector,
    )
    separator = header.text("InputSeparator")
    stems = filter(None, (header.text("InputName"), name, path.stem))
    prefixes = [stem + ("_" if separator is None else separator) for stem in stems]
    inner = (header.text("InputFolderName") or "").replace("\\", "/").strip("/").split("/")[-1]
    folder = (inner and beside(path, inner)) or path.parent
    images = projections(path, folder, prefixes, 1, (views, rows, columns))
    open_beam = header.number("WhiteLevel", default=0)
    return header.scan(geometry, images, open_beam, header.roll("ObjectRoll"))


def _axis_shift(header: Header, name: str, magnification: float) -> float:
    """How far the axis's shadow lies from the detector's middle, in the header's unit."""
    automatic = header.is_on("AutomaticCentreOfRotation")
    if automatic and (found := beside(header.path, f"{name}_recon.xtekct")):
        header = Header(found)
    if header.is_on("ObjectOffsetX"):
        return header.number("ObjectOffsetX") * magnification
    return sum(header.number(f"CentreOfRotation{end}", default=0) for end in ("Top", "Bottom")) / 2


def _angles(header: Header, name: str, views: int) -> Floats:
    if not header.is_on("AngleFile_Use"):
        step = header.number("AngularStep")
        return header.number("InitialAngle", default=0) + step * np.arange(views)
    for table in filter(None, (beside(header.path, n) for n in (f"{name}.ang", "_ctdata.txt"))):
        for angles in columns_of(table, "angle.*").values():
            if len(angles) in (views, views + 1):
                return np.array(angles[:views])
    raise InputError(
        f"{header.path} takes its angles from a file (AngleFile_Use), but neither {name}.ang nor "
        f"_ctdata.txt beside it lists {views}. Restore that file."
    )
