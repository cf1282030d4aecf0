"""What the scanner makers' headers share: their values, and the files beside them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.caching import cached_property
from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import Floats, Trajectory
from distct.io.formats import files, text, tiff
from distct.io.formats.decimals import decimal_mark, read_number
from distct.io.formats.entries import HeaderEntry, ini_entries, normalised_key
from distct.io.formats.frames import Frames
from distct.io.formats.polarity import as_positives
from distct.io.formats.raw import LARGEST_ROLL_DEG, RawScan

_OFF = re.compile(r"|no|off|false|none|[-+]?0*[.,]?0*|off\W.*")
_OTHER_ORBITS = {"heli": "a helical orbit", "spiral": "a helical orbit", "lamino": "laminography"}
_HARDENING = (
    *(f"CoefX{power}" for power in (4, 3, 2)),
    "BeamHardeningLUTFile",
    "BHC_Param",
    "Beam Hardening Correction (%)",
)
_LARGEST_TILT_DEG = 0.25


class Header:
    """The values of a header.

    A name is "key" or "section/key", in any letter case and with any spacing. A method that takes
    several names uses the first that is present. Without `entries`, the file is read as INI.
    """

    def __init__(self, path: Path, entries: Iterable[HeaderEntry] | None = None) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.lines: dict[str, int] = {}
        for entry in ini_entries(text.read_text(path)) if entries is None else entries:
            key = normalised_key(entry.key)
            for name in filter(None, (f"{normalised_key(entry.section)}/{key}", key)):
                self.values.setdefault(name, entry.value)
                self.lines.setdefault(name, entry.line)

    @classmethod
    def from_start(cls, path: Path) -> "Header":
        """The header from only the start of a file, which is enough to tell its format."""
        return cls(path, ini_entries(text.read_start(path)))

    def text(self, *names: str) -> str | None:
        """The value as it is written, or None if it is absent."""
        return next(
            (self.values[normalised_key(n)] for n in names if normalised_key(n) in self.values),
            None,
        )

    @cached_property
    def mark(self) -> str:
        """The file's decimal mark."""
        return decimal_mark(value for name, value in self.values.items() if "/" in name)

    def number(self, *names: str, default: float | None = None) -> float:
        """The value as a number. If it is absent or empty, `default`, or else an error."""
        given = self.text(*names)
        if not given and default is not None:
            return default
        if not given:
            raise InputError(f"{self.path} lacks {names[0].split('/')[-1]}. Is it cut short?")
        name = next(name for name in names if normalised_key(name) in self.lines)
        where = f"{name} on line {self.lines[normalised_key(name)]} of {self.path}"
        return read_number(given, self.mark, where)

    def numbers(self, name: str, count: int) -> Floats:
        """The value as `count` numbers with spaces between them."""
        if len(cells := (self.text(name) or "").split()) != count:
            raise InputError(f"{self.path} lacks the {count} numbers of {name}. Is it cut short?")
        where = f"{name} on line {self.lines[normalised_key(name)]} of {self.path}"
        return np.array([read_number(cell, self.mark, where) for cell in cells])

    def positive(self, *names: str) -> float:
        """The value, which must be above 0."""
        return checks.positive(f"{names[0]} in {self.path}", self.number(*names))

    def count(self, *names: str, most: int = checks.MAX_DETECTOR_SIDE) -> int:
        """The value, which must be a whole number from 1 to `most`."""
        return checks.count(f"{names[0]} in {self.path}", self.number(*names), most)

    def is_on(self, name: str) -> bool:
        """Whether the value is present, and is not a spelling of "off" or of zero."""
        return not _OFF.fullmatch((self.text(name) or "").lower())

    def refuse(self, name: str, meaning: str) -> NoReturn:
        """Raise the error that the value `name` shows an unsupported scan, such as `meaning`."""
        shown = f"{name.replace('/', ' ').strip()} = {self.text(name)}" if self.text(name) else name
        raise InputError(
            f"{self.path} describes {meaning} ({shown}). distct can't follow that from a header, "
            "so the volume would be wrong. A scan.toml can describe such a scan."
        )

    def refuse_any(self, meanings: Mapping[str, str] | None = None) -> None:
        """Refuse the scan if any of these names is on, or any that speaks of another orbit."""
        for name, meaning in (meanings or {}).items():
            if self.is_on(name):
                self.refuse(name, meaning)
        for name in self.values:
            for word, meaning in _OTHER_ORBITS.items():
                section, _, key = name.rpartition("/")
                says_so = word in key or (word in section and key in ("active", "enable"))
                if says_so and self.is_on(name):
                    self.refuse(name, meaning)

    def moved_at_random(self, name: str) -> bool:
        """Whether the setting `name`, which shifts each view against rings, is on. It is noted."""
        if moved := self.is_on(name):
            note = f"{name.capitalize()} was on. The images are taken as already shifted back."
            report("shifted_back", "note", note)
        return moved

    def require_upright(self, name: str) -> None:
        """Refuse a tilt of the axis that amounts to laminography, and warn of a smaller one."""
        if abs(tilt := self.number(name, default=0)) > _LARGEST_TILT_DEG:
            self.refuse(name, "a tilted axis, as in laminography")
        if tilt:
            report(
                "uncorrected_tilt",
                "untrusted",
                f"The axis's tilt of {tilt:g} degrees ({name}) is not corrected.",
            )

    def roll(self, name: str) -> float:
        """The detector's roll in degrees. One too large to undo is refused."""
        if abs(roll := self.number(name, default=0)) > LARGEST_ROLL_DEG:
            self.refuse(name, "a detector with a large roll")
        return roll

    def doubt_references(self, images: Frames, expected: Mapping[str, Frames | None]) -> None:
        """Warn of each of the named flats and darks that is absent, if the images are there."""
        for name, frames in expected.items():
            if frames is None and not isinstance(images, AbsentFrames):
                message = f"{name} is missing, so the images are not corrected with it."
                report("missing_field", "untrusted", message)

    def scan(
        self,
        geometry: Trajectory,
        images: Frames,
        open_beam: float = 0,
        arranged: Callable[[Frames], Frames] = lambda frames: frames,
        **fields: Any,
    ) -> RawScan:
        """The scan, with its axis left to be found, since readers disagree on these signs.

        `arranged` turns or picks the images, flats and darks. `fields` are others of `RawScan`.
        """
        self._note_hardening()
        frames = arranged(images)
        if isinstance(images, AbsentFrames):
            frames = AbsentFrames(self.path, images.wanted, frames.shape)
        fields |= {name: arranged(fields[name]) for name in ("flats", "darks") if fields.get(name)}
        level = open_beam if open_beam > 0 else None
        return as_positives(RawScan(frames, geometry, "counts", open_beam=level, **fields))

    def _note_hardening(self) -> None:
        """Tell of a correction that the vendor's own software was set to make."""
        if any(map(self.is_on, _HARDENING)):
            names = [*_HARDENING, *(("CoefX1", "Scale") if self.text("CoefX1") else ())]
            held = ", ".join(f"{name} = {self.text(name)}" for name in names if self.is_on(name))
            report(
                "vendor_hardening",
                "note",
                f"The header holds the vendor's correction of beam hardening ({held}). distct does "
                "not apply it, but fits its own, or takes the polynomial that you give.",
            )


class AbsentFrames(Frames):
    """The projections of a header that has none beside it. It can be described, but not read."""

    def __init__(self, header: Path, wanted: str, shape: Sequence[int]) -> None:
        super().__init__(str(header), shape, np.uint16, views_per_read=None)
        self.wanted = wanted
        self.error = InputError(
            f"The {shape[0]} projections of {header}, named like {wanted}, are not beside it."
        )

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        raise self.error


def projections(
    header: Path,
    folder: Path,
    prefixes: Sequence[str],
    first: int,
    shape: tuple[int, int, int],
    digits: int = 0,
    *,
    padded: bool = True,
) -> Frames:
    """The TIFFs in `folder` named by one of `prefixes` and a number, counting from `first`.

    They must have the (view, row, column) `shape` that `header` gives, but one extra file is taken
    for a repeated view. `digits` is the numbers' width, or 0 if it is unknown. `padded`
    numbers have at least three digits.
    """
    views, width = shape[0], str(digits or ("3," if padded else "1,"))
    found = next(filter(None, (numbered_tiffs(folder, prefix, width) for prefix in prefixes)), None)
    if found is None:
        return AbsentFrames(header, f"{prefixes[0]}{first:0{digits or 4}}.tif", shape)
    if 0 in found or views in found:
        first = 0 if 0 in found else 1
    missing = [k for k in range(first, first + views) if k not in found]
    if missing or len(found) > views + 1:
        gap = f" Number {missing[0]} is missing." if missing else ""
        raise InputError(
            f"{header} lists {views} projections, but {len(found)} files are named like "
            f"{next(iter(found.values())).name}.{gap} Restore the folder as the scanner wrote "
            "it."
        )
    frames = tiff.frames([found[first + k] for k in range(views)])
    if frames.shape != shape:
        raise InputError(
            f"{header} gives images of {shape[1]} x {shape[2]} pixels, but {frames.files[0]} has "
            f"{frames.shape[1]} x {frames.shape[2]}. For binned or cropped images, write a "
            "scan.toml."
        )
    return frames


def numbered_tiffs(folder: Path, prefix: str, width: str = "3,") -> dict[int, Path]:
    """The TIFFs named by `prefix` and a number, in order. `width` counts digits as a regex does."""
    pattern = re.compile(rf"{re.escape(files.caseless(prefix))}(\d{{{width}}})\.tiff?")
    matches = (
        (pattern.fullmatch(files.caseless(p.name)), p) for p in files.visible_entries(folder)
    )
    return dict(sorted((int(match[1]), path) for match, path in matches if match))


def flats_or_darks(paths: Iterable[Path | None]) -> Frames | None:
    """The flats or the darks in those TIFFs, if there are any."""
    found = [path for path in paths if path is not None]
    return tiff.frames(found) if found else None


def find_sibling(header: Path, *names: str) -> Path | None:
    """What the `names` lead to from the header's folder, in any letter case, if it is there."""
    found: Path | None = header.parent
    for name in map(files.caseless, names):
        entries = files.visible_entries(found) if found else ()
        found = next((entry for entry in entries if files.caseless(entry.name) == name), None)
    return found
