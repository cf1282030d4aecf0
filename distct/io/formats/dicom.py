"""Projections in DICOM or DICONDE files, with one frame each or many."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.errors import InputError
from distct.io.formats import files
from distct.io.formats.series import Images
from distct.io.paths import name_or_open_file
from distct.lazy import import_module

if TYPE_CHECKING:  # Importing pydicom is slow, so it waits until a DICOM file is opened.
    from pydicom import Dataset

_PREAMBLE, _SIGNATURE = 128, b"DICM"
_UNSCALED = (1.0, 0.0)
_DEFLATED = "1.2.840.10008.1.2.1.99"  # In this transfer syntax, a file can only be read whole.


def is_dicom(path: Path) -> bool:
    """Whether the file has DICOM's signature, and is not the index of a disc."""
    start = files.first_bytes(path, _PREAMBLE + len(_SIGNATURE))
    return start[_PREAMBLE:] == _SIGNATURE and path.name.upper() != "DICOMDIR"


@dataclass(frozen=True)
class _DicomHeader:
    """What a file's header says.

    Attributes:
        layout: Its rows, columns and number type.
        white: As for `Frames`, in the values that are stored.
        rescales: The slope and the intercept of each frame.
    """

    path: str
    series: str
    number: int | None
    layout: tuple[int, int, str]
    white: int | None
    rescales: list[tuple[float, float]]
    is_deflated: bool


class DicomImages(Images):
    """The rescaled frames, in the order of their instance numbers or else of the files' names."""

    def __init__(self, paths: Sequence[Path]) -> None:
        found = [_header(str(path)) for path in paths]
        _require_one_series(found)
        numbers = {file.number for file in found}
        self._is_numbered = None not in numbers and len(numbers) == len(found)
        if self._is_numbered:
            found.sort(key=lambda file: file.number or 0)
        self._files, self.paths = found, [file.path for file in found]
        self._ends = np.cumsum([len(file.rescales) for file in found])
        rows, columns, stored = found[0].layout
        self.shape = (int(self._ends[-1]), rows, columns)
        self._is_scaled = any(one != _UNSCALED for file in found for one in file.rescales)
        self.dtype = np.dtype(np.float32 if self._is_scaled else stored)
        if found[0].white is not None:
            slope, intercept = found[0].rescales[0]
            self.white = slope * found[0].white + 2 * intercept

    def image(self, index: int) -> NDArray[Any]:
        pydicom = import_module("pydicom")
        file = self._files[number := int(np.searchsorted(self._ends, index, side="right"))]
        frame = index - int(self._ends[number]) + len(file.rescales)
        with opened(file.path) as source:
            stored = pydicom.pixels.pixel_array(
                pydicom.dcmread(source) if file.is_deflated else source, index=frame
            )
        if not self._is_scaled:
            return stored.astype(self.dtype, copy=False)
        (slope, intercept), values = file.rescales[frame], stored.astype(np.float64)
        if self.white is None or file.white is None:
            return (slope * values + intercept).astype(self.dtype)
        # Frames may each have their own scale, but all must turn back about the one `white`.
        return (self.white - slope * (file.white - values) - intercept).astype(self.dtype)

    def first_gap(self, others: Sequence[Path]) -> str | None:
        if not self._is_numbered:
            return super().first_gap(others)
        numbers = [file.number or 0 for file in self._files]
        step = min(np.diff(numbers), default=1)
        for (a, before), (b, after) in pairwise(zip(numbers, self.paths, strict=True)):
            gap = range(a + step, b, step)
            if gap and not any(_header(str(one)).number in gap for one in others if is_dicom(one)):
                between = f"{Path(before).name} and {Path(after).name}"
                return f"instance number {a + step} is missing between {between}"
        return None


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """What pydicom takes for the file, with any damage that is met turned into one error."""
    errors = import_module("pydicom.errors")
    try:
        with name_or_open_file(path) as source:
            yield source
    except InputError:
        raise
    except (*files.FILE_DAMAGE, errors.InvalidDicomError, errors.BytesLengthException) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"Can't read {path} as a DICOM image ({reason}). Copy it again, or export it without "
            "compression."
        ) from error


def _header(path: str) -> _DicomHeader:
    with opened(path) as source:
        tags = import_module("pydicom").dcmread(source, stop_before_pixels=True)
        if not tags.get("Rows") or not tags.get("Columns"):
            raise InputError(f"{path} is truncated, or is a DICOM file without an image.")
        photometric = str(tags.get("PhotometricInterpretation", "MONOCHROME2")).upper()
        if not photometric.startswith("MONOCHROME"):
            raise InputError(f"{path} is a colour image. Export the images in grey.")
        if tags.get("ModalityLUTSequence") or tags.get("PixelIntensityRelationship") == "LOG":
            raise InputError(
                f"{path} holds values that went through a logarithm or a look-up table. Export "
                "the detector's linear values."
            )
        frames = int(tags.get("NumberOfFrames") or 1)
        checks.count(f"The number of frames in {path}", frames, checks.MAX_VIEWS)
        signed, bits = bool(tags.get("PixelRepresentation")), int(tags.BitsAllocated)
        is_float = "PixelRepresentation" not in tags and bits >= 32
        stored = np.dtype(f"{'f' if is_float else 'i' if signed else 'u'}{bits // 8}")
        # MONOCHROME1 only says how to show the values. This sign says how they follow the beam.
        sign = tags.get("PixelIntensityRelationshipSign")
        inverted = (sign < 0 if sign else photometric == "MONOCHROME1") and not is_float
        white = -1 if signed else 2 ** min(int(tags.get("BitsStored") or bits), bits) - 1
        number = tags.get("InstanceNumber")
        return _DicomHeader(
            path=path,
            series=str(tags.get("SeriesInstanceUID", "")),
            number=None if number in (None, "") else int(number),
            layout=(int(tags.Rows), int(tags.Columns), stored.name),
            white=white if inverted else None,
            rescales=_slopes_and_intercepts(tags, frames),
            is_deflated=tags.file_meta.get("TransferSyntaxUID") == _DEFLATED,
        )


def _slopes_and_intercepts(tags: "Dataset", frames: int) -> list[tuple[float, float]]:
    """An enhanced file keeps them in its functional groups, for all frames or for each."""

    def within(group: "Dataset", default: tuple[float, float]) -> tuple[float, float]:
        holder = (group.get("PixelValueTransformationSequence") or [group])[0]
        slope, intercept = holder.get("RescaleSlope"), holder.get("RescaleIntercept")
        if slope is None and intercept is None:
            return default
        return float(slope or 1), float(intercept or 0)

    shared = within(tags, _UNSCALED)
    for group in tags.get("SharedFunctionalGroupsSequence") or ():
        shared = within(group, shared)
    each = tags.get("PerFrameFunctionalGroupsSequence") or ()
    return [within(group, shared) for group in each] if len(each) == frames else [shared] * frames


def _require_one_series(found: Sequence[_DicomHeader]) -> None:
    first, by_series = found[0], defaultdict[str, list[_DicomHeader]](list)
    for file in found:
        by_series[file.series].append(file)
        if (file.layout, file.white) != (first.layout, first.white):
            raise InputError(
                f"{file.path} differs from {first.path} in its size, number type or polarity. All "
                "files of a series must be alike."
            )
    # Some programs give every file a series of its own.
    if len(several := [group for group in by_series.values() if len(group) > 1]) > 1:
        named = " and ".join(f"{len(group)} like {group[0].path}" for group in several[:2])
        raise InputError(f"These files are of different DICOM series: {named}. Name only one.")
