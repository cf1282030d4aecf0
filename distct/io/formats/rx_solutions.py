"""RX Solutions' unireconstruction.xml, and its table of positions, geom.csv."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distct import checks
from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import Floats
from distct.geometry.types import Vectors
from distct.io.formats import files, text, tiff
from distct.io.formats.calibrated import SEEN_FROM_SOURCE, cone_from_vectors
from distct.io.formats.decimals import decimal_mark, read_number, values_by_decimal_mark
from distct.io.formats.entries import xml_entries
from distct.io.formats.frames import Frames
from distct.io.formats.raw import RawScan
from distct.io.formats.scanner_header import AbsentFrames, Header, find_sibling
from distct.io.formats.tables import read_table

NAME = "RX Solutions"

_HEADER, _TABLES, _FOLDER = "unireconstruction.xml", ("geom.csv", "geometry.csv"), "Proj"
# The scanner's y points up the axis. Here z grows with the row, and the source starts at -y.
_TO_OWN_AXES = np.array([[1, 0, 0], [0, 0, -1], [0, -1, 0]])
_SQUARE_PIXELS = 0.02  # Binning drops a few rows or columns. A greater change of shape is a crop.


def recognises(path: Path) -> bool:
    """Whether it is the reconstruction's XML, or is the table and that is absent."""
    start = text.read_start(path)
    if re.search(r"<unireconstruction\b", start, re.IGNORECASE):
        return True
    return bool(re.search(r"imager center.*imager top", start, re.I)) and not find_sibling(
        path, _HEADER
    )


def read(path: Path) -> RawScan:
    """The cone-beam scan that the table's positions describe, with the images that it names."""
    content = text.read_text(path)
    is_xml = content.lstrip().startswith("<")
    header = Header(path, xml_entries(path, content) if is_xml else ())
    table = (
        next(filter(None, (find_sibling(path, name) for name in _TABLES)), None) if is_xml else path
    )
    if table is None:
        raise InputError(
            f"{path} is from an RX Solutions scanner, but {_TABLES[0]}, which holds the angles and "
            "the panel's size, is not beside it. Restore that file, or write a scan.toml."
        )
    report("panel_side", "note", SEEN_FROM_SOURCE)
    names, points = _positions(table)
    if len(names) < (listed := header.number("profile/images", default=0)):
        report(
            "missing_views",
            "incomplete",
            f"{path.name} lists {listed:g} images, but {table.name} only {len(names)}. Only those "
            "are used.",
            "Is it cut short?",
        )
    sources, middles, tops, rights = (points @ _TO_OWN_AXES.T).swapaxes(0, 1)
    across, down = 2 * (rights - middles), 2 * (middles - tops)
    height, width = (
        checks.positive(f"The panel's size in {table}", np.linalg.norm(side, axis=1).min())
        for side in (down, across)
    )
    images = _images(header, table, names, height, width)
    _, rows, columns = images.shape
    vectors = Vectors(sources, middles, across / columns, down / rows)
    return header.scan(images=images, **cone_from_vectors(vectors, rows, columns))


def _positions(table: Path) -> tuple[list[str], Floats]:
    """Each view's file name, and its source and the panel's middle, top and right as (4, 3)."""
    _, rows = read_table(table, "positions", "Restore it as the scanner wrote it.")
    paths = {n: re.split(r"[\\/]", row[0]) for n, row in rows.items()}
    # Images that serve to follow the focal spot's drift are listed too, in another folder.
    views = [n for n in rows if _FOLDER.lower() in map(str.lower, paths[n][-2:-1])] or list(rows)
    if len(rows[views[0]]) != 13 or values_by_decimal_mark(rows[views[0]][0]):
        raise InputError(f"Line {views[0]} of {table} must hold a file's name and 12 numbers.")
    mark = decimal_mark(cell for row in rows.values() for cell in row[1:])
    numbers = [
        [read_number(cell, mark, f"A position on line {n} of {table}") for cell in rows[n][1:]]
        for n in views
    ]
    return [paths[n][-1] for n in views], np.reshape(numbers, (-1, 4, 3))


def _images(
    header: Header, table: Path, names: Sequence[str], height: float, width: float
) -> Frames:
    """The images tell their own size. Without them, it follows from the size of a voxel."""
    folder = find_sibling(table, _FOLDER) or table.parent
    present = {files.caseless(path.name): path for path in files.visible_entries(folder)}
    missing = [name for name in names if files.caseless(name) not in present]
    if len(missing) == len(names):
        if not header.values:
            raise InputError(f"{table} gives no pixel size without {_HEADER} or its images.")
        voxel = header.positive("volume_acquisition voxelSize/X", "voxelSize/X")
        pitch = voxel * header.positive("geometry/sdd") / header.positive("geometry/sod")
        shape = (len(names), round(height / pitch), round(width / pitch))
        return AbsentFrames(header.path, f"{_FOLDER}/{names[0]}", shape)
    if missing:
        raise InputError(
            f"{table} lists {len(names)} projections, but {missing[0]} is missing from {folder}. "
            "Restore the folder as the scanner wrote it."
        )
    frames = tiff.frames([present[files.caseless(name)] for name in names])
    _, rows, columns = frames.shape
    if abs(height / rows / (width / columns) - 1) > _SQUARE_PIXELS:
        raise InputError(
            f"{table} gives a panel of {height:.4g} x {width:.4g} mm, which {rows} x {columns} "
            "square pixels don't fill. For cropped images, write a scan.toml."
        )
    return frames
