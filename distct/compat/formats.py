"""Read a scan's files as the release did that began a store, so that the store can be finished."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distct.diagnostics import collecting, report
from distct.io.formats import data_exchange, nexus, nikon, phoenix, scan_toml
from distct.io.formats.frames import ConstantFrames
from distct.io.formats.polarity import InvertedFrames
from distct.io.formats.raw import RawScan
from distct.io.formats.scanner_header import Header
from distct.io.paths import as_path

_DIRECTION_UNKNOWN = "The data don't show which way the table turned, so the angles stand as given."
_PROBABLY_MIRRORED = (
    "This store goes on as an earlier release began it. That release had this maker's table turn "
    "the wrong way, and the data could not show it, so the result is probably a mirror image. To "
    "make it again, give --overwrite (overwrite=True)."
)


def raw_scan_as_begun(raw: RawScan, held: Mapping[str, Any]) -> RawScan:
    """`raw` as it was read for the store whose attributes are `held`."""
    if "warnings" not in held:
        raw = as_first_released(raw)
    is_signed_otherwise = held.get("findings", {}).get("direction_confirmed") is None
    if is_signed_otherwise and raw.format in (nikon.NAME, phoenix.NAME):
        raw = _with_former_signs(raw)
        if _DIRECTION_UNKNOWN in held.get("notes", ()):
            report("mirrored", "untrusted", _PROBABLY_MIRRORED)
    # Releases before 0.2.0 missed some of the places where these files keep their pixel size.
    if raw.format == data_exchange.NAME and held.get("length_unit") == "pixel":
        raw = replace(raw, geometry=raw.geometry.with_pitch(1.0), row_pitch=None, pitch_known=False)
    return raw


def as_first_released(raw: RawScan) -> RawScan:
    """The first release passed over some of what files state, and never turned negatives back."""
    with collecting():
        old = replace(_read_as_first_released(raw), format=raw.format, header=raw.header)
    negatives: dict[str, Any] = {
        name: stack.frames
        for name, stack in old.stacks.items()
        if isinstance(stack, InvertedFrames)
    }
    return replace(old, **negatives)


def _read_as_first_released(raw: RawScan) -> RawScan:
    match raw.format:
        case nexus.NAME:
            return nexus.read(as_path(raw.header), uses_geometry=False)
        case phoenix.NAME:
            return phoenix.read(as_path(raw.header), uses_angle_table=False)
        case scan_toml.NAME:
            return scan_toml.read(as_path(raw.header), keeps_strays=True)
        case nikon.NAME:
            return _nikon_as_first_released(raw, Header(as_path(raw.header)))
        case data_exchange.NAME:
            constants: dict[str, Any] = {
                name: None for name, one in raw.stacks.items() if isinstance(one, ConstantFrames)
            }
            return replace(raw, open_beam=None, row_pitch=None, **constants)
    return raw


def _nikon_as_first_released(raw: RawScan, header: Header) -> RawScan:
    """Only ObjectRoll gave a roll. A table was read only on request, and taken as it stood."""
    views = len(raw.frames)
    if header.is_on("AngleFile_Use"):
        names = [f"{header.text('Name') or header.path.stem}.ang", "_ctdata.txt"]
        angles = nikon.angle_table(header, names, views)[1]
    else:
        start, step = header.number("InitialAngle", default=0), header.number("AngularStep")
        angles = start + step * np.arange(views)
    geometry = replace(raw.geometry.require_turntable(), angles_deg=0 - angles)
    return replace(raw, geometry=geometry, roll_deg=header.roll("ObjectRoll"))


def _with_former_signs(raw: RawScan) -> RawScan:
    """Before 0.2.0 these makers' angles, and Nikon's vertical offset, had the other sign."""
    changes: dict[str, Any] = {"angles_deg": 0 - raw.geometry.angles_deg}
    if raw.format == nikon.NAME:
        header = Header(as_path(raw.header))
        rise = header.number("DetectorOffsetY", default=0) / header.positive("DetectorPixelSizeY")
        changes["center_row"] = (raw.frames.shape[1] - 1) / 2 - rise
    return replace(raw, geometry=replace(raw.geometry, **changes))
