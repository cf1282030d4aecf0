"""phoenix's .pca, in both of its dialects."""

import functools
from pathlib import Path

import numpy as np

from distct import checks
from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import ConeBeam
from distct.io.formats.frames import PickedFrames
from distct.io.formats.phoenix_tables import PerViewTables
from distct.io.formats.raw import RawScan
from distct.io.formats.scanner_header import Header, projections

NAME = "phoenix .pca"

_NO_ROTATION = dict.fromkeys(("CT/NoRotation", "NoRot"), "a scan with no rotation")
# These need a table of the object's heights.
_FREE_ORBITS = dict.fromkeys(("NumTurns", "ShiftpT"), "a helical orbit")
_FREE_ORBITS["Trajectory/Active"] = "a helical or other free orbit"


def recognises(path: Path) -> bool:
    """Whether it is named .pca, or gives phoenix's two distances."""
    # The reconstruction's .pcr repeats some of these keys.
    return path.suffix.lower() == ".pca" or (
        path.suffix.lower() != ".pcr"
        and {"geometry/fod", "geometry/fdd"} <= Header.from_start(path).values.keys()
    )


def read(path: Path, *, uses_angle_table: bool = True) -> RawScan:
    """The cone-beam scan that the header describes, with the projections beside it."""
    header = Header(path)
    views = header.count("CT/NumberImages", "Acquisition/NumberImages", most=checks.MAX_VIEWS)
    tables = PerViewTables(header, views)
    for name in filter(header.is_on, _NO_ROTATION):
        header.refuse(name, _NO_ROTATION[name])
    if (heights := tables.heights()) is None:
        header.refuse_any(_FREE_ORBITS)
    else:
        report(
            "unconfirmed_geometry",
            "untrusted",
            f"The object's height changes by {np.ptp(heights):.4g} mm, so the scan is read as a "
            "helix. The data have not confirmed which way it rises.",
        )
    for name in ("Geometry/Tilt", "Geometry/TiltAngle"):
        header.require_upright(name)
    for name in ("Image/Rotation", "Acquisition/Rotation", "MirrorImgX", "MirrorImgY"):
        if header.is_on(name):
            report(
                "turned_images",
                "untrusted",
                f"{name} = {header.text(name)}: the images are taken as saved, with the axis "
                "upright.",
            )
    if header.is_on("Multiscan/Active") or header.is_on("Multiscan_Activ"):
        report(
            "tall_object", "note", "This is one part of a tall object that was scanned in several."
        )

    columns, rows = (header.count(f"Image/Dim{axis}", f"Acquisition/Dim{axis}") for axis in "XY")
    to_axis, to_detector = header.positive("Geometry/FOD"), header.positive("Geometry/FDD")
    voxel = header.positive("Geometry/VoxelSizeX", "Geometry/VoxelSize")
    sector = header.number("CT/RotationSector", "Acquisition/TotalRotation")
    angles, used = sector * np.arange(views) / views, np.arange(views)
    if uses_angle_table:
        angles, used = tables.angles(angles), np.flatnonzero(tables.used())
    if not len(used):
        raise InputError(f"The table beside {path} marks no image for use. Check its column Use.")
    if left_out := views - len(used):
        report(
            "unused_views", "note", f"Left out {checks.counted(left_out, 'view')} marked Use = 0."
        )
    geometry = ConeBeam(
        angles_deg=angles[used],  # The table turns anticlockwise, the other way from Nikon's.
        columns=columns,
        rows=rows,
        pitch=voxel * to_detector / to_axis,
        row_pitch=header.number("Geometry/VoxelSizeY", default=voxel) * to_detector / to_axis,
        center=header.number("Geometry/cx", default=(columns - 1) / 2),
        center_row=header.number("Geometry/cy", default=(rows - 1) / 2),
        source_to_axis=to_axis,
        source_to_detector=to_detector,
        heights=None if heights is None else heights[used],
    )
    shifts = tables.shifts(geometry.pitch)
    if shifts is None and any(map(header.is_on, ("DetectorShift/Enable", "DetMoveEnable"))):
        report(
            "unlisted_shifts",
            "note",
            "The detector shifted between views, but no table lists by how much.",
        )
    images = projections(path, path.parent, [path.stem, f"{path.stem}_"], 1, (views, rows, columns))
    open_beam = header.number("Image/FreeRay", "Acquisition/FreeRay", default=0)
    return header.scan(
        geometry,
        images,
        open_beam,
        functools.partial(PickedFrames, picked=used) if left_out else lambda frames: frames,
        roll_deg=header.roll("Geometry/DetectorRot"),
        stated_shifts=None if shifts is None else shifts[used],
    )
