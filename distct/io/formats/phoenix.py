"""phoenix's .pca, in both of its dialects."""

from pathlib import Path

import numpy as np

from distct import checks
from distct.geometry import ConeBeam
from distct.io.formats.raw import RawScan
from distct.io.formats.scanner_header import Header, beside, columns_of, projections

NAME = "phoenix .pca"

_SHIFTS = "a detector shift for each view"
_REFUSED = {
    "Trajectory/Active": "a helical or other free orbit",
    "NumTurns": "a helical orbit",
    "ShiftpT": "a helical orbit",
    "DetectorShift/Enable": _SHIFTS,
    "DetMoveEnable": _SHIFTS,
    "CT/NoRotation": "a scan with no rotation",
    "NoRot": "a scan with no rotation",
}
_MOVING = {"xdshift": _SHIFTS, "xd": _SHIFTS, "yd": _SHIFTS, "ys": "a helical orbit"}
_MOVING |= dict.fromkeys(("xs", "zs"), "a shift of the object for each view")
_PLAY = 0.02  # mm that an axis at rest may seem to move


def recognises(path: Path) -> bool:
    """Whether it is named .pca, or gives phoenix's two distances."""
    # The reconstruction's .pcr repeats some of these keys.
    return path.suffix.lower() == ".pca" or (
        path.suffix.lower() != ".pcr"
        and {"geometry/fod", "geometry/fdd"} <= Header.glimpse(path).values.keys()
    )


def read(path: Path) -> RawScan:
    """The cone-beam scan that the header describes, with the projections beside it."""
    header = Header(path)
    header.refuse_any(_REFUSED)
    _refuse_movement(header)
    for name in ("Geometry/Tilt", "Geometry/TiltAngle"):
        header.require_upright(name)
    for name in ("Image/Rotation", "Acquisition/Rotation", "MirrorImgX", "MirrorImgY"):
        if header.is_on(name):
            header.doubts.append(
                f"{name} = {header.text(name)}: the images are taken as saved, with the axis "
                "upright."
            )
    if header.is_on("Multiscan/Active") or header.is_on("Multiscan_Activ"):
        header.notes.append("This is one part of a tall object that was scanned in several.")

    views = header.count("CT/NumberImages", "Acquisition/NumberImages", most=checks.MAX_VIEWS)
    columns, rows = (header.count(f"Image/Dim{axis}", f"Acquisition/Dim{axis}") for axis in "XY")
    to_axis, to_detector = header.positive("Geometry/FOD"), header.positive("Geometry/FDD")
    voxel = header.positive("Geometry/VoxelSizeX", "Geometry/VoxelSize")
    sector = header.number("CT/RotationSector", "Acquisition/TotalRotation")
    geometry = ConeBeam(
        angles_deg=0 - sector * np.arange(views) / views,  # It turns the other way from Nikon's.
        columns=columns,
        rows=rows,
        pitch=voxel * to_detector / to_axis,
        row_pitch=header.number("Geometry/VoxelSizeY", default=voxel) * to_detector / to_axis,
        center=header.number("Geometry/cx", default=(columns - 1) / 2),
        center_row=header.number("Geometry/cy", default=(rows - 1) / 2),
        source_to_axis=to_axis,
        source_to_detector=to_detector,
    )
    images = projections(path, path.parent, [path.stem, f"{path.stem}_"], 1, (views, rows, columns))
    open_beam = header.number("Image/FreeRay", "Acquisition/FreeRay", default=0)
    return header.scan(geometry, images, open_beam, header.roll("Geometry/DetectorRot"))


def _refuse_movement(header: Header) -> None:
    """Refuse a scan whose tables of positions show that the object or the detector moved."""
    tables = (beside(header.path, header.path.stem + suffix) for suffix in (".pcp", ".pcj"))
    for table in filter(None, tables):
        for name, values in columns_of(table, "|".join(_MOVING)).items():
            if np.ptp(values) > _PLAY:
                header.refuse(f"the column {name.upper()} of {table.name}", _MOVING[name])
