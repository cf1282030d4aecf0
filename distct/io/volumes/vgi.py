"""Raw voxels with VGStudio's .vgi header. The maker publishes no definition of it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.io.formats import files, text
from distct.io.formats.entries import ini_entries, normalised_key
from distct.io.formats.scanner_header import Header
from distct.io.volumes.foreign import (
    ForeignVolume,
    RawImages,
    Slices,
    attenuation_unit,
    millimetres_in,
)

NAME = "a .vgi and .vol pair"
_KINDS = {"unsignedinteger": "u", "signedinteger": "i", "integer": "i", "float": "f"}
_TYPES = {"u8", "u16", "u32", "i8", "i16", "i32", "f32", "f64"}
# The header has no keys for these, so `distct export` puts them in its description.
_NUMBER = r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"
_WINDOW = re.compile(rf"attenuation; the data range stands for {_NUMBER} to {_NUMBER} per")
_ORIGIN = re.compile(rf"the first voxel lies at {_NUMBER} {_NUMBER} {_NUMBER}")


def recognises(path: Path) -> bool:
    return path.suffix.lower() in (".vgi", ".vol")


def read(paths: Sequence[Path]) -> ForeignVolume:
    """`paths` has the header, the voxels or both. x runs fastest, then y, then z."""
    named = [path for path in paths if path.suffix.lower() == ".vgi"] or paths
    if len(named) > 1:
        both = f"{named[0].name} and {named[1].name}"
        raise InputError(f"{named[0].parent} holds {len(named)} volumes, such as {both}. Give one.")
    if named[0].suffix.lower() == ".vgi":
        header = _header(named[0])
        images = _images(header, _raw_file(header))
    else:
        header = _header_for(named[0])
        images = _images(header, named[0])
    volume = _with_stated_scale(ForeignVolume(NAME, Slices(images)), header)
    return _as_exported(volume, header.text("description/text") or "")


def _header(path: Path) -> Header:
    """The groups about the volume. Those about a scene's camera and lights reuse their keys."""
    lines, groups = text.read_text(path).split("\n"), ["volume"]
    for number, line in enumerate(lines):
        if group := re.fullmatch(r"\s*\{(.*)\}\s*", line):
            groups.append(normalised_key(group[1]))
        lines[number] = line if groups[-1].startswith("volume") else ""
    header = Header(path, ini_entries("\n".join(lines)))
    if sum(bool(re.fullmatch(r"volume\d+", name)) for name in groups) > 1 or header.text(
        "file2/Name"
    ):
        raise InputError(f"{path} lists several volumes or files. Export one volume as one file.")
    return header


def _stated_name(header: Header) -> str:
    """Without its folder, which is one on the computer that wrote it."""
    return files.caseless(PureWindowsPath(header.text("file1/Name") or "").name)


def _raw_file(header: Header) -> Path:
    beside = files.visible_entries(header.path.parent)
    # A pair that was renamed still has the old name in its header.
    for name in (_stated_name(header), files.caseless(f"{header.path.stem}.vol")):
        if found := [entry for entry in beside if files.caseless(entry.name) == name]:
            return found[0]
    name = header.text("file1/Name") or f"{header.path.stem}.vol"
    raise InputError(f"{header.path} describes {name}, which is not beside it. Copy both files.")


def _header_for(raw: Path) -> Header:
    beside = [one for one in files.visible_entries(raw.parent) if one.suffix.lower() == ".vgi"]
    for path in beside:
        if files.caseless(path.stem) == files.caseless(raw.stem):
            return _header(path)
    for header in map(_header, sorted(beside)):
        if _stated_name(header) == files.caseless(raw.name):
            return header
    raise InputError(f"{raw} has no .vgi file beside it, so its size is unknown. Copy both files.")


def _of_file(header: Header, key: str) -> str:
    """The file's own entry counts. The representation is what VGStudio converts it to."""
    return f"file1/{key}" if header.text(f"file1/{key}") else f"representation/{key}"


def _images(header: Header, raw: Path) -> RawImages:
    if header.path.with_name(f"{header.path.name}.unfinished").exists():
        raise InputError(f"{header.path} is an unfinished export. Run distct export again.")
    if (form := header.text("file1/FileFormat") or "raw").lower() != "raw":
        raise InputError(f"{header.path} describes {form} files, not raw voxels. Give those files.")
    shape = [
        checks.count(f"Size in {header.path}", size, checks.MAX_SLICES)
        for size in header.numbers(_of_file(header, "Size"), 3)[::-1]
    ]
    kind = header.text(_of_file(header, "Datatype")) or ""
    bits = header.count(_of_file(header, "BitsPerElement"))
    if (code := f"{_KINDS.get(normalised_key(kind))}{bits}") not in _TYPES:
        raise InputError(
            f"{header.path} has the Datatype {kind!r} of {bits} bits. distct reads grey voxels: "
            "integers of 8, 16 or 32 bits, and floats."
        )
    start = max(int(header.number("file1/SkipHeader", default=0)), 0)
    images = RawImages(raw, shape, f"<{code[0]}{bits // 8}", start)
    if (size := raw.stat().st_size) > images.end:
        raise InputError(
            f"{raw} has {size:,} bytes, and {header.path.name} describes only {images.end:,}. Do "
            "the two belong together?"
        )
    return images


def _with_stated_scale(volume: ForeignVolume, header: Header) -> ForeignVolume:
    steps, unit = np.ones(3), header.text("geometry/unit") or ""
    length = millimetres_in(unit)
    if header.text("geometry/resolution") and (length or unit.lower() == "pixel"):
        stated = header.numbers("geometry/resolution", 3)[::-1] * (length or 1)
        if stated.min() > 0 and not _is_resampled(header):
            steps, volume = stated, replace(volume, length_unit="mm" if length else "pixel")
    for key in ("file1/Mirror", "representation/mirror"):
        for axis, flag in enumerate((header.text(key) or "").split()[:3]):
            steps[2 - axis] *= -1 if flag == "1" else 1
    return replace(volume, steps=steps.tolist())


def _is_resampled(header: Header) -> bool:
    """Whether VGStudio shows other voxels than the file has. The resolution is then theirs."""
    if header.text("geometry/scale") and (header.numbers("geometry/scale", 3) != 1).any():
        return True
    if not header.text("representation/size"):
        return False
    read = header.numbers(_of_file(header, "Size"), 3)
    ends = [f"file1/RegionOfInterest{end}" for end in ("Start", "End")]
    if all(map(header.text, ends)):
        read = header.numbers(ends[1], 3) - header.numbers(ends[0], 3) + 1
    return bool((header.numbers("representation/size", 3) != read).any())


def _as_exported(volume: ForeignVolume, description: str) -> ForeignVolume:
    """With the coordinates and the attenuation that it had before `distct export`."""
    if origin := _ORIGIN.search(description):
        volume = replace(volume, origin=[float(value) for value in reversed(origin.groups())])
    if window := _WINDOW.match(description):
        (low, high), images = map(float, window.groups()), volume.slices.images
        slices = (
            Slices(images, (high - low) / 65535, low) if images.dtype == "u2" else volume.slices
        )
        volume = replace(volume, slices=slices, value_unit=attenuation_unit(volume.length_unit))
    return volume
