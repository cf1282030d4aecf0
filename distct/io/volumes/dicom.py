"""A series of slices in DICOM or DICONDE files, with one frame each or many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.diagnostics import report
from distct.errors import InputError
from distct.geometry import Floats
from distct.io.formats import dicom
from distct.io.formats.series import Images
from distct.io.paths import as_path
from distct.io.volumes.foreign import GREY, ForeignVolume, Slices
from distct.io.volumes.projections import refusal_of_scan
from distct.lazy import import_module

NAME = "a DICOM series"
_RADIOGRAPHS = {"CR", "DX", "MG", "RF", "RG", "XA", "RTIMAGE"}  # values of Modality
_MOST_MISPLACED = 0.2  # of a voxel. Files round their positions to a few decimals.
_SAME = 1e-3  # Direction cosines, or relative sizes, that differ by less are the same.


def recognises(path: Path) -> bool:
    """By its name too, so that an empty file is named as damaged and not passed over."""
    return path.suffix.lower() in (".dcm", ".dicom", ".diconde", ".ima") or dicom.is_dicom(path)


@dataclass(frozen=True)
class _Frame:
    """What the tags say of one slice. Lengths are in mm, and whatever is not stated is empty.

    Attributes:
        position: The x, y and z of its first pixel.
        orientation: The directions along a row and down a column, one after the other.
        pixel: The distance between rows, and between columns.
        spacing: The distance between slices, or else their thickness.
    """

    path: str
    position: tuple[float, ...]
    orientation: tuple[float, ...]
    pixel: tuple[float, ...]
    spacing: tuple[float, ...]
    is_hounsfield: bool


class _SortedImages(Images):
    def __init__(self, images: Images, order: Sequence[int]) -> None:
        self._images, self._order = images, order
        self.paths, self.shape, self.dtype = images.paths, images.shape, images.dtype

    def image(self, index: int) -> NDArray[Any]:
        return self._images.image(self._order[index])


def read(paths: Sequence[Path]) -> ForeignVolume:
    """The slices in the order of their positions, or without those of their instance numbers."""
    by_file = {str(path): _frames_of(str(path)) for path in paths}
    images = dicom.DicomImages(paths)
    if images.white is not None:
        message = "The slices are marked as MONOCHROME1, and were read as they are stored."
        report("polarity", "unchecked", message, "Check that the material is the brighter.")
        images.white = None
    frames = [frame for path in images.paths for frame in by_file[path]]
    _require_alike(frames)
    first, axes = frames[0], _axes(frames[0])
    dy, dx = first.pixel or (1.0, 1.0)
    places = np.array([frame.position or (0, 0, 0) for frame in frames]) @ axes.T
    if np.ptp(places[:, 0]) > _SAME * dx:
        order = np.argsort(places[:, 0], kind="stable").tolist()
        dz = _even_spacing(places[order], [frames[k].path for k in order], min(dy, dx))
    elif gap := images.first_gap(()):
        raise InputError(f"A slice is missing in {paths[0].parent}: {gap}. Copy the series again.")
    else:
        order, dz = list(range(len(frames))), abs(sum(first.spacing))
    slices = Slices(_SortedImages(images, order))
    volume = ForeignVolume(NAME, slices, value_unit="HU" if first.is_hounsfield else GREY)
    if not first.pixel:
        return replace(volume, states_spacing=bool(dz))
    # Where the slices lie along the files' own axes, those give the coordinates.
    signs = np.sign(np.diag(axes[:, ::-1])) if _is_axial(axes) else np.ones(3)
    if not _is_axial(axes):
        message = "The slices are oblique, so x, y and z run along their rows, columns and normal."
        report("oblique", "note", message)
    steps, origin = (signs * (dz or dx, dy, dx)).tolist(), (signs * places[order[0]]).tolist()
    return replace(volume, steps=steps, origin=origin, length_unit="mm", states_spacing=bool(dz))


def _frames_of(path: str) -> list[_Frame]:
    with dicom.opened(path), as_path(path).open("rb") as file:
        tags = import_module("pydicom").dcmread(file, stop_before_pixels=True)
        count, syntax = int(tags.get("NumberOfFrames") or 1), tags.file_meta.TransferSyntaxUID
        if str(tags.get("Modality", "")).upper() in _RADIOGRAPHS:
            raise refusal_of_scan(path)
        if not (syntax.is_compressed or syntax.is_deflated):
            pixels = count * (tags.get("Rows") or 0) * (tags.get("Columns") or 0)
            end = file.tell() + pixels * (tags.get("BitsAllocated") or 0) // 8
            if end >= as_path(path).stat().st_size:
                raise InputError(f"{path} is truncated, or holds no image. Copy it again.")
        shared = list(tags.get("SharedFunctionalGroupsSequence") or ())
        each = tags.get("PerFrameFunctionalGroupsSequence") or ()
        if len(each) != count:
            return [_frame(path, tags, shared)] * count
        return [_frame(path, tags, [own, *shared]) for own in each]


def _frame(path: str, tags: Any, groups: Sequence[Any]) -> _Frame:
    """An enhanced file keeps its values in functional groups, for each frame or for all."""

    def stated(sequence: str, *names: str) -> Any:
        holders = [*(item for group in groups for item in group.get(sequence) or ()), tags]
        return next((one.get(name) for name in names for one in holders if one.get(name)), ())

    def numbers(count: int, sequence: str, *names: str) -> tuple[float, ...]:
        values = np.atleast_1d(np.array(stated(sequence, *names), float))
        if len(values) not in (0, count) or not np.isfinite(values).all():
            raise ValueError(f"its {names[0]} is not {count} finite numbers")
        return tuple(values.tolist())

    pixel = numbers(2, "PixelMeasuresSequence", "PixelSpacing")
    return _Frame(
        path,
        position=numbers(3, "PlanePositionSequence", "ImagePositionPatient"),
        orientation=numbers(6, "PlaneOrientationSequence", "ImageOrientationPatient"),
        pixel=pixel if min(pixel, default=0) > 0 else (),
        spacing=numbers(1, "PixelMeasuresSequence", "SpacingBetweenSlices", "SliceThickness"),
        is_hounsfield=stated("PixelValueTransformationSequence", "RescaleType") == "HU",
    )


def _require_alike(frames: Sequence[_Frame]) -> None:
    def traits(frame: _Frame) -> tuple[float, ...]:
        return (*frame.orientation, *np.log(frame.pixel), len(frame.position))

    first = traits(frames[0])
    for frame in frames:
        if len(own := traits(frame)) != len(first) or abs(np.subtract(own, first)).max() > _SAME:
            raise InputError(
                f"{frame.path} differs from {frames[0].path} in its orientation or pixel size, or "
                "in having a position. Keep only the slices of one volume in the folder."
            )


def _axes(frame: _Frame) -> Floats:
    """The directions of the volume's z, y and x in the files' own x, y and z."""
    along_row, down_column = np.reshape(frame.orientation or (1.0, 0, 0, 0, 1, 0), (2, 3))
    axes = np.array([np.cross(along_row, down_column), down_column, along_row])
    if not np.allclose(axes @ axes.T, np.eye(3), atol=10 * _SAME):
        raise InputError(f"The rows and columns of {frame.path} are not at right angles.")
    if _is_axial(axes):  # Each axis then keeps its own sign, and z may as well rise.
        axes[0] *= np.sign(axes[0, 2])
    return axes


def _is_axial(axes: Floats) -> bool:
    return bool(np.allclose(abs(axes[:, ::-1]), np.eye(3), atol=_SAME))


def _even_spacing(places: Floats, paths: Sequence[str], pixel: float) -> float:
    """The distance between slices, whose first pixels lie at `places` in rising z."""
    heights, gaps = places[:, 0], np.diff(places[:, 0])
    step, usual = float(gaps.mean()), float(np.quantile(gaps, 0.5, method="lower"))

    def between(gap: np.intp) -> str:
        names = dict.fromkeys(Path(path).name for path in paths[int(gap) :][:2])
        return f"{heights[gap]:g} and {heights[gap + 1]:g} mm ({' and '.join(names)})"

    folder = as_path(paths[0]).parent
    if gaps.min() < _SAME * step:
        raise InputError(
            f"Two slices in {folder} lie at one place: {between(gaps.argmin())}. Keep only the "
            "slices of one volume in the folder."
        )
    if abs(heights - heights[0] - step * np.arange(len(heights))).max() > _MOST_MISPLACED * step:
        if gaps.max() > 1.5 * usual and np.allclose(gaps / usual, np.rint(gaps / usual), atol=0.1):
            raise InputError(
                f"A slice is missing in {folder}, between {between(gaps.argmax())}. The others "
                f"lie {usual:g} mm apart. Copy the series again."
            )
        raise InputError(
            f"The slices in {folder} are unevenly spaced: they lie {gaps.min():g} to "
            f"{gaps.max():g} mm apart. Export them with one spacing."
        )
    if (shift := np.ptp(places[:, 1:], axis=0).max()) > pixel / 2:
        raise InputError(
            f"The slices in {folder} are shifted against each other by up to {shift:.3g} mm, as "
            "by a tilted gantry. Export them on an upright grid."
        )
    return step
