"""Find the format of another program's volume, from a file, a folder or a pattern."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from distct.checks import counted
from distct.diagnostics import report
from distct.errors import DistctError, InputError
from distct.io.formats import files
from distct.io.volumes import dicom, ome_zarr, projections, tiff, vgi
from distct.io.volumes.foreign import ForeignVolume
from distct.io.volumes.series import series_name


class VolumeFormat(Protocol):
    """What each format's module offers: a quick test of one file, and a reader of all."""

    def recognises(self, path: Path) -> bool: ...

    def read(self, paths: Sequence[Path]) -> ForeignVolume: ...


STACKS: tuple[VolumeFormat, ...] = (dicom, tiff)
_ADVICE = (
    "Give a .zarr folder that distct wrote, a TIFF stack, a .vgi or .vol file, a DICOM series or "
    "an OME-Zarr image."
)


def is_pattern(path: Path) -> bool:
    return any(sign in path.name for sign in "*?[") and not path.exists()


def read_foreign(path: Path) -> ForeignVolume:
    """Read and check the headers. What there is to say about them is reported."""
    try:
        return ome_zarr.read(path) if ome_zarr.is_zarr(path) else _read_files(path)
    except DistctError:
        raise
    except PermissionError as error:
        raise InputError(f"Can't read {error.filename or path}: permission denied.") from error
    except KeyError as error:
        raise InputError(f"{path} lacks a part that its format requires: {error}.") from error
    except (*files.FILE_DAMAGE, OSError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from error


def _read_files(path: Path) -> ForeignVolume:
    if is_pattern(path):
        entries = files.find(path.parent, path.name)
    elif path.exists():
        entries = files.visible_entries(path) if path.is_dir() else [path]
    else:
        raise InputError(f"{path} does not exist. Check the path.")
    entries = sorted((entry for entry in entries if entry.is_file()), key=files.natural_order)
    # A scanner leaves its volume among the projections.
    if pair := list(filter(vgi.recognises, entries)):
        return vgi.read(pair)
    by_format = {form: list(filter(form.recognises, entries)) for form in STACKS}
    form = max(STACKS, key=lambda form: len(by_format[form]))
    if not (stack := by_format[form]):
        if projections.scan_headers(entries):
            raise projections.refusal_of_scan(path)
        raise InputError(f"{path} is not a distct store, nor another volume. {_ADVICE}")
    if projections.are_described_as_scan(stack):
        raise projections.refusal_of_scan(path)
    volume = form.read(stack)
    if not path.is_dir():
        _report_slices_left_out(form, stack, volume)
    return volume


def _report_slices_left_out(form: VolumeFormat, read: list[Path], volume: ForeignVolume) -> None:
    """One file of a series, or a pattern that picks a few, must not pass for the whole part."""
    if volume.slices.shape[0] > len(read):
        return
    others = set(files.visible_entries(read[0].parent)) - set(read)
    if len(read) > 1:
        others = {other for other in others if series_name(other) == series_name(read[0])}
    if left := sum(map(form.recognises, others)):
        message = f"The folder holds {counted(left, 'such file')} more, which were not read."
        report("slices_left_out", "cropped", message, "For all slices, give the folder.")
