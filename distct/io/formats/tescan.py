"""The settings files of Tescan's scanners, which were once XRE's."""

import re
from pathlib import Path

import numpy as np

from distct import checks
from distct.diagnostics import report
from distct.geometry import ConeBeam, Floats
from distct.io.formats import text
from distct.io.formats.entries import ini_entries
from distct.io.formats.raw import RawScan
from distct.io.formats.scanner_header import (
    Header,
    find_sibling,
    flats_or_darks,
    numbered_tiffs,
    projections,
)

NAME = "Tescan settings"

_SETTINGS, _RECONSTRUCTION = "Acquisition settings XRE.txt", "data set settings.ini"
_CT = "CT-parameters IN/"


def recognises(path: Path) -> bool:
    """Whether it holds the acquisition's settings, or is the summary and those are absent."""
    start = text.read_start(path)
    names = Header(path, ini_entries(start)).values.keys()
    if "ctparametersin/" in names or {"tubesettings/", "camerasettings/columns"} <= names:
        return True
    is_summary = (
        "sod" not in names and {"sod", "sdd", "cor", "vc"} <= _summary(path, start).values.keys()
    )
    return is_summary and not find_sibling(path, _SETTINGS)


def read(path: Path) -> RawScan:
    """The cone-beam scan that the settings describe, with its images, flats and darks."""
    header = Header(path)
    if not header.text("SOD") and not header.text("Columns"):
        header = _summary(path, text.read_text(path))
    header.refuse_any({"vertical speed": "a helical orbit"})
    for name in ("Vertical mode", "Scantype/name"):
        if re.search("heli|spiral", header.text(name) or "", re.IGNORECASE):
            header.refuse(name, "a helical orbit")
    if header.number("nr of sections", default=1) > 1:
        report(
            "tall_object", "note", "This is one part of a tall object that was scanned in several."
        )
    _report_panel_tilt(header)

    names = ("number projections", "total projections", "projections")
    views, (rows, columns) = header.count(*names, most=checks.MAX_VIEWS), _image_size(header)
    # COR and VC are measured from the image's edge, which is half a pixel before its first one.
    center = header.number(f"{_CT}COR", "COR", default=columns / 2) - 0.5
    geometry = ConeBeam(
        angles_deg=_angles(header, views),
        columns=columns,
        rows=rows,
        pitch=header.positive(f"{_CT}Pixel size", "Binned pixelsize (mm)", "Binned pixel size"),
        center=center if 0 <= center <= columns - 1 else None,
        center_row=header.number(f"{_CT}VC", "VC", default=rows / 2) - 0.5,
        source_to_axis=header.positive(f"{_CT}SOD", "SOD"),
        source_to_detector=header.positive(f"{_CT}SDD", "SDD"),
    )
    prefix, folder = header.text("basename", "File base name") or "scan_", path.parent
    images = projections(path, folder, [prefix], 0, (views, rows, columns), digits=6)
    flats, darks = (flats_or_darks(numbered_tiffs(folder, name).values()) for name in ("io", "di"))
    header.doubt_references(
        images, {"The flat io000000.tif": flats, "The dark di000000.tif": darks}
    )
    return header.scan(
        geometry, images, flats=flats, darks=darks, roll_deg=header.roll(f"{_CT}Tilt")
    )


def _summary(path: Path, content: str) -> Header:
    """scan settings.txt has lines of `key : value`, some of which start with # for a count."""
    lines = re.sub(r"^[ \t#]*([^:\n]*):", r"\1=", content, flags=re.MULTILINE)
    return Header(path, ini_entries(lines))


def _image_size(header: Header) -> tuple[int, int]:
    """The images' rows and columns. The summary gives only the region, in unbinned pixels."""
    if not (region := re.findall(r"\d+", header.text("ROI (LTRB)") or "")):
        return header.count("Camera settings/Rows"), header.count("Camera settings/Columns")
    left, top, right, bottom = map(int, region)
    binning = header.count("Binning value")
    return (bottom - top + 1) // binning, (right - left + 1) // binning


def _angles(header: Header, views: int) -> Floats:
    """The last view is one step short of the last angle, unless the views in a turn show more."""
    start = header.number(f"{_CT}Start angle", "CT start angle", "Start angle", default=0)
    arc = header.number(f"{_CT}Last angle", "CT stop angle", "Last angle") - start
    steps = abs(arc) / 360 * header.number("projs_per_360", default=0)
    sense = -1 if header.is_on(f"{_CT}Direction") else 1
    return 0 + sense * np.linspace(start, start + arc, views, endpoint=round(steps) == views - 1)


def _report_panel_tilt(header: Header) -> None:
    """Only the reconstruction's settings tell of a panel that is not square to the beam."""
    if found := find_sibling(header.path, _RECONSTRUCTION):
        settings = Header(found)
        for name in filter(settings.is_on, ("skew", "slant")):
            value = settings.text(name)
            report(
                "slanted_panel",
                "untrusted",
                f"The panel's {name} of {value} in {found.name} is not corrected.",
            )
