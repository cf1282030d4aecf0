"""North Star Imaging's .nsipro."""

import functools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from distct import checks
from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import ConeBeam, Floats
from distct.geometry.types import Vectors
from distct.io.formats import text
from distct.io.formats.calibrated import SEEN_FROM_SOURCE, cone_from_vectors
from distct.io.formats.entries import HeaderEntry
from distct.io.formats.frames import TurnedFrames
from distct.io.formats.raw import MILLIMETRES, RawScan
from distct.io.formats.scanner_header import Header, find_sibling, flats_or_darks, projections

NAME = "North Star .nsipro"

_TAG = re.compile(r"\s*<(/?)([^<>]+)>(.*)")
_REFERENCE_GROUPS = ("offset", "gain")
_NOMINAL_TO_AXIS = "Setup/source to table distance"


def recognises(path: Path) -> bool:
    """Whether it is named .nsipro, or opens as one does."""
    opening = re.match(r"\s*<NSI Reconstruction Project>", text.read_start(path), re.IGNORECASE)
    return path.suffix.lower() == ".nsipro" or bool(opening)


def read(path: Path) -> RawScan:
    """The cone-beam scan that the project describes, with its images turned upright."""
    header = Header(path, _header_entries(text.read_text(path)))
    header.refuse_any()
    report("panel_side", "note", SEEN_FROM_SOURCE)
    if re.search("heli|spiral|vortex", header.text("Scan Type") or "", re.IGNORECASE):
        header.refuse("Scan Type", "a helical orbit")
    moved = header.moved_at_random("Ring Reduction")
    quarter_turns, rest = divmod(header.number("Correction/rotate", default=0), 90)
    if rest:
        header.refuse("Correction/rotate", "images that are turned by an odd angle")

    views = header.count("Object Radiograph/number", most=checks.MAX_VIEWS)
    size = header.count("Detector/height pixels"), header.count("Detector/width pixels")
    rows, columns = size[::-1] if quarter_turns % 2 else size
    sense = 1 if header.is_on("Processed/clockwise") else -1
    angles = 0 + sense * header.number("Object Radiograph/angleStep") * np.arange(views)
    placed = _calibrated_geometry if header.text("Result/source") else _nominal_geometry

    pattern = header.text("Object Radiograph/file") or ""
    *folders, name = re.split(r"[\\/]", pattern)
    folder = (folders and find_sibling(path, folders[-1])) or path.parent
    images = projections(path, folder, [name.partition("*")[0]], 0, (views, *size), padded=False)
    wanted = _nearest_flat_name(header), _file_name_in(header, "offset0", "offset.tif")
    flats, darks = (flats_or_darks([find_sibling(path, "Corrections", name)]) for name in wanted)
    header.doubt_references(
        images, {f"The flat {wanted[0]}": flats, f"The dark {wanted[1]}": darks}
    )
    upright = functools.partial(
        TurnedFrames,
        flip_rows=header.is_on("Correction/flipV"),
        flip_columns=header.is_on("Correction/flipH"),
        quarter_turns=int(quarter_turns),
    )
    fields = placed(header, angles, rows, columns)
    fields["moved_at_random"] = moved
    return header.scan(images=images, arranged=upright, flats=flats, darks=darks, **fields)


def _header_entries(content: str) -> Iterator[HeaderEntry]:
    """Each value under the name of its group. It looks like XML, but only groups are closed.

    The dark and each flat repeat the scan's own groups, so all within them counts as one section:
    offset0, gain0, gain1 and so on.
    """
    tags = [(n, m) for n, line in enumerate(content.split("\n"), 1) if (m := _TAG.match(line))]
    groups = {match[2].lower() for _, match in tags if match[1]}
    opened, seen = list[str](), Counter[str]()
    for n, match in tags:
        name, value = match[2].lower(), match[3].strip()
        if match[1]:
            del opened[opened.index(name) if name in opened else len(opened) :]
        elif name in groups and not value:
            opened.append(name)
            seen[name] += 1
        else:
            within = (f"{group}{seen[group] - 1}" for group in opened if group in _REFERENCE_GROUPS)
            yield HeaderEntry(n, next(within, opened[-1] if opened else ""), match[2], value)


def _file_name_in(header: Header, section: str, default: str) -> str:
    return re.split(r"[\\/]", header.text(f"{section}/filename") or default)[-1]


def _nearest_flat_name(header: Header) -> str:
    """The name of the flat that was taken nearest to the scan's own current."""
    current = header.number("Source/uA", default=0)
    listed = [name.removesuffix("/ua") for name in header.values if re.match(r"gain\d+/ua$", name)]
    gain = min(listed, key=lambda g: abs(header.number(f"{g}/uA") - current), default="gain0")
    return _file_name_in(header, gain, f"{gain}.tif")


def _setup_unit(header: Header) -> float:
    name = (header.text("Setup/units") or "mm").strip("[] ").lower().removesuffix("es")
    return MILLIMETRES[checks.choice(f"unit in {header.path}", name, MILLIMETRES)]


def _unit_of(header: Header, length: float, in_millimetres: float) -> float:
    """Lengths outside Setup state no unit. It is mm or Setup's, whichever fits a known length."""
    if not length > 0 < in_millimetres:
        return 1.0
    return min(1.0, _setup_unit(header), key=lambda u: abs(np.log(u * length / in_millimetres)))


def _pitches(header: Header) -> Floats:
    pitches = header.numbers("Object Radiograph/pitch", 2)
    checks.positive(f"pitch in {header.path}", pitches.min())
    known = header.number("Detector/pixel width microns", default=0) / 1000
    return pitches * _unit_of(header, pitches[0], known)


def _nominal_geometry(header: Header, angles: Floats, rows: int, columns: int) -> dict[str, Any]:
    report(
        "nominal_distances",
        "note",
        "The project holds no calibration, so its distances are the nominal ones.",
    )
    (pitch, row_pitch), unit = _pitches(header), _setup_unit(header)
    geometry = ConeBeam(
        angles_deg=angles,
        columns=columns,
        rows=rows,
        pitch=pitch,
        row_pitch=row_pitch,
        source_to_axis=unit * header.positive(_NOMINAL_TO_AXIS),
        source_to_detector=unit * header.positive("Setup/source to detector distance"),
    )
    return {"geometry": geometry}


def _calibrated_geometry(header: Header, angles: Floats, rows: int, columns: int) -> dict[str, Any]:
    """`reference` is the middle of the upright image's first pixel."""
    names = ("source", "reference", "axis", "normal", "horizontal")
    source, first, axis, normal, across = (header.numbers(f"Result/{name}", 3) for name in names)
    origin = header.numbers("Result/center", 3) if header.text("Result/center") else np.zeros(3)
    nominal = _setup_unit(header) * header.number(_NOMINAL_TO_AXIS, default=0)
    unit = _unit_of(header, float(np.linalg.norm(source - origin)), nominal)
    source, first = unit * (source - origin), unit * (first - origin)
    across, down = _unit_vector(across, header), _unit_vector(np.cross(normal, across), header)
    pitch, row_pitch = _pitches(header)
    middle = first + (columns - 1) / 2 * pitch * across + (rows - 1) / 2 * row_pitch * down

    z = _unit_vector(axis * np.sign(axis @ down), header)
    y = _unit_vector((source @ z) * z - source, header)
    x = np.cross(y, z) * np.sign(np.cross(y, z) @ across)
    turns = Rotation.from_euler("z", angles[:, None], degrees=True)
    own = (source, middle, pitch * across, row_pitch * down)
    vectors = Vectors(*(turns.apply(np.array([x, y, z]) @ vector) for vector in own))
    return cone_from_vectors(vectors, rows, columns)


def _unit_vector(vector: Floats, header: Header) -> Floats:
    if not (length := np.linalg.norm(vector)) > 0:
        raise InputError(f"The vectors under Result in {header.path} describe no scanner.")
    return vector / length
