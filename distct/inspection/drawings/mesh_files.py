"""The triangles in an STL, PLY or OBJ file, as they stand there."""

import codecs
import io
import re
from pathlib import Path

import numpy as np

from distct.errors import InputError
from distct.geometry import Floats
from distct.inspection.indices import Indices, ranges
from distct.lazy import import_module

MOST_TRIANGLES = 20_000_000

_MOST_BYTES_A_TRIANGLE = 400  # A wordy ASCII STL takes about 300.
_STL_HEADER = 84
_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_CAD_SUFFIXES = (".step", ".stp", ".stpz", ".iges", ".igs")
_TRUNCATED = "is truncated: {}. Copy or export it again."
_NO_MESH = "is not a mesh in STL, PLY or OBJ format."


class MeshError(InputError):
    """What is wrong with a mesh, as the rest of a sentence that begins with its name."""


def check_count(triangles: int) -> None:
    if triangles > MOST_TRIANGLES:
        raise MeshError(
            f"has {triangles:,} triangles, and the limit is {MOST_TRIANGLES:,}. "
            "Export it with a coarser tolerance."
        )


def read_triangles(path: Path) -> tuple[Floats, Indices]:
    """The vertices and the faces. The content tells the format, and then the suffix."""
    size, suffix = path.stat().st_size, path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(4096)
    if not size:
        raise MeshError("is empty.")
    count = int.from_bytes(head[_STL_HEADER - 4 : _STL_HEADER], "little")
    spare_bytes = size - _STL_HEADER - count * _STL_TRIANGLE.itemsize
    if spare_bytes == 0:
        return _binary_stl(path, count)
    text = _as_ascii(head).lstrip().lower()
    if suffix in _CAD_SUFFIXES or re.match(rb"iso-10303|.{0,72}s[ 0]{6}1\s", text):
        raise MeshError(
            "is a STEP or IGES model, not a mesh. Export it from your CAD program as STL, in mm, "
            "with a chord tolerance of a tenth of a voxel or less."
        )
    if size > MOST_TRIANGLES * _MOST_BYTES_A_TRIANGLE:
        raise MeshError(f"is too large: the limit is {MOST_TRIANGLES:,} triangles.")
    try:
        if re.match(rb"ply\s", text):
            return _ply(path.read_bytes())
        if b"\0" not in text and text.startswith(b"solid"):
            return _ascii_stl(_as_ascii(path.read_bytes()).lower())
        if b"\0" not in text and suffix == ".obj":
            return _obj(_as_ascii(path.read_bytes()))
    except MeshError:
        raise
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise MeshError(f"is truncated or damaged: {str(error)[:200]}") from error
    if suffix != ".stl" or b"\0" not in text or size < _STL_HEADER:
        raise MeshError(_NO_MESH)
    if 0 < spare_bytes < _STL_TRIANGLE.itemsize:  # Some programs end the file with a line break.
        return _binary_stl(path, count)
    held, rest = divmod(size - _STL_HEADER, _STL_TRIANGLE.itemsize)
    if not count and not rest:  # Some leave the count at 0.
        return _binary_stl(path, held)
    if held < count <= MOST_TRIANGLES:
        raise MeshError(_TRUNCATED.format(f"it holds {held:,} of its {count:,} triangles"))
    raise MeshError(_NO_MESH)


def _as_ascii(data: bytes) -> bytes:
    """Only names and comments have other letters, so their encoding does not matter."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode("ascii", "replace")
    return data.removeprefix(codecs.BOM_UTF8)


def _binary_stl(path: Path, count: int) -> tuple[Floats, Indices]:
    check_count(count)
    corners = np.fromfile(path, _STL_TRIANGLE, count, offset=_STL_HEADER)["corners"]
    with np.errstate(invalid="ignore"):
        return corners.astype(float).reshape(-1, 3), np.arange(3 * count).reshape(-1, 3)


def _ascii_stl(text: bytes) -> tuple[Floats, Indices]:
    check_count(text.count(b"endfacet"))
    if text.rfind(b"endsolid") <= text.rfind(b"endfacet"):
        raise MeshError(_TRUNCATED.format("it does not end with `endsolid`"))
    facet = rb"loop" + rb"\s+vertex(\s+\S+\s+\S+\s+\S+)" * 3 + rb"\s+end"
    numbers = io.BytesIO()
    for match in re.finditer(facet, text):
        numbers.writelines(match.groups())
    vertices = _numbers(numbers.getvalue()).reshape(-1, 3)
    if len(vertices) != 3 * text.count(b"endfacet"):
        raise ValueError("a facet does not have three vertices.")
    return vertices, np.arange(len(vertices)).reshape(-1, 3)


def _obj(text: bytes) -> tuple[Floats, Indices]:
    """Only the vertices and the faces are read, so no other file is ever opened."""
    points: list[bytes] = []
    polygons: list[bytes] = []
    known = []  # How many vertices precede each face. Negative indices count back from there.
    for line in re.sub(rb"\\\r?\n", b" ", text).splitlines():
        words = line.partition(b"#")[0].split()
        if words and words[0] == b"v":
            points.append(b" ".join((words[1], words[2], words[3])))
        elif words and words[0] == b"f":
            polygons.append(b" ".join(words[1:]))
            known.append(len(points))
    if not points:
        raise MeshError(_NO_MESH)
    sides = np.array([polygon.count(b" ") + 1 for polygon in polygons], np.intp)
    check_count(int((sides - 2).sum()))
    indices = _numbers(re.sub(rb"/\S*", b"", b" ".join(polygons))).astype(np.intp)
    indices += np.where(indices < 0, np.repeat(np.array(known, np.intp), sides), -1)
    return _numbers(b" ".join(points)).reshape(-1, 3), _fans(indices, sides)


def _ply(data: bytes) -> tuple[Floats, Indices]:
    end = re.search(rb"^end_header[ \r]*\n", data, re.MULTILINE)
    if not end:
        raise MeshError(_TRUNCATED.format("its header has no end"))
    lines = re.findall(rb"^(?:format|element|property)\s.*", data[: end.start()], re.MULTILINE)
    header = b"\n".join([b"ply", *(line.strip() for line in lines), b"end_header\n"])
    counts = {name: int(n) for name, n in re.findall(rb"element\s+(\w+)\s+(\d+)", header)}
    check_count(counts.get(b"face", 0))
    if not counts.get(b"face"):
        raise MeshError("is empty: it has no triangles. A cloud of points is not a mesh.")
    stream = io.BytesIO(header.decode("ascii", "replace").encode() + data[end.end() :])
    load = import_module("trimesh.exchange.ply").load_ply
    found = load(stream, fix_texture=False, skip_materials=True)
    faces = np.asarray(found.get("faces", ()), np.intp)
    if len(faces) < counts[b"face"]:
        raise MeshError(_TRUNCATED.format(f"it lacks some of its {counts[b'face']:,} faces"))
    sides = np.full(len(faces), faces.shape[1])
    return np.asarray(found["vertices"], float), _fans(faces.ravel(), sides)


def _numbers(text: bytes) -> Floats:
    """A decimal comma is taken for a point."""
    return np.fromstring(text.replace(b",", b"."), sep=" ")


def _fans(indices: Indices, sides: Indices) -> Indices:
    """Polygons as triangles. Where one is concave, the triangles that stick out cancel."""
    starts = np.cumsum(sides) - sides
    polygon, second = ranges(starts + 1, np.maximum(sides - 2, 0))
    return indices[np.column_stack([starts[polygon], second, second + 1])]
