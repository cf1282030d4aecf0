"""SkyScan's .log."""

from pathlib import Path

import numpy as np

from distct import checks
from distct.diagnostics import report
from distct.geometry import ConeBeam
from distct.io.formats.raw import RawScan
from distct.io.formats.scanner_header import Header, find_sibling, numbered_tiffs, projections

NAME = "SkyScan .log"

_TO_AXIS = "Object to Source (mm)"


def recognises(path: Path) -> bool:
    """Whether the file names a SkyScan scanner, or gives the source's distance in its words."""
    header = Header.from_start(path)
    return bool(header.text(_TO_AXIS)) or "skyscan" in (header.text("System/Scanner") or "").lower()


def read(path: Path) -> RawScan:
    """The cone-beam scan that the header describes, with the projections beside it."""
    header = Header(path)
    header.refuse_any({"High Aspect Ratio": "a scan with uneven angular steps"})
    if (header.text("Scanning Trajectory") or "round").lower() not in ("round", "circular"):
        header.refuse("Scanning Trajectory", "a helical or other orbit")
    moved = header.moved_at_random("Random Movement")
    if (scans := header.number("Number of connected scans", default=1)) > 1:
        report(
            "tall_object",
            "note",
            f"This is one of {scans:g} connected scans of a tall object. Each part is "
            "reconstructed alone.",
        )
    if (sideways := header.number("Number Of Horizontal Offset Positions", default=1)) > 1:
        doubt = f"The images are taken to be joined from their {sideways:g} offset positions."
        report("joined_images", "untrusted", doubt)
    if abs((ratio := header.number("Camera X/Y Ratio", default=1)) - 1) > 1e-4:
        report(
            "square_pixels",
            "note",
            f"Pixels are taken as square, though Camera X/Y Ratio is {ratio:g}.",
        )

    prefixes = [prefix for prefix in (header.text("Filename Prefix"), path.stem) if prefix]
    digits = int(header.number("Filename Index Length", default=0))
    views = header.count("Number Of Files", most=checks.MAX_VIEWS)
    views -= any(_counts_arc_image(path, prefix, digits, views) for prefix in prefixes)
    columns, rows = header.count("Number Of Columns"), header.count("Number Of Rows")
    to_axis, to_detector = header.positive(_TO_AXIS), header.positive("Camera to Source (mm)")
    sense = -1 if (header.text("Rotation Direction") or "").upper() == "CW" else 1
    geometry = ConeBeam(
        angles_deg=0 + sense * np.arange(views) * header.number("Rotation Step (deg)"),
        columns=columns,
        rows=rows,
        pitch=header.positive("Image Pixel Size (um)") / 1000 * to_detector / to_axis,
        center_row=header.number("Optical Axis (line)", default=(rows - 1) / 2),
        source_to_axis=to_axis,
        source_to_detector=to_detector,
    )
    images = projections(path, path.parent, prefixes, 0, (views, rows, columns), digits)
    open_beam = header.number("Reference Intensity", default=0)
    roll = header.roll("Image Rotation")
    return header.scan(geometry, images, open_beam, roll_deg=roll, moved_at_random=moved)


def _counts_arc_image(log: Path, prefix: str, digits: int, files: int) -> bool:
    """Whether one of the log's `files` is <prefix>_arc.tif, which is no view."""
    names = (f"{prefix}{end}{suffix}" for end in ("_arc", "arc") for suffix in (".tif", ".tiff"))
    if not any(find_sibling(log, name) for name in names):
        return False
    found = numbered_tiffs(log.parent, prefix, str(digits or "3,"))
    return bool(found) and max(found) < files - 1
