"""What a file or a store holds."""

from collections.abc import Callable
from typing import Any

from distct.calibration.registry import FINDINGS
from distct.geometry.wording import scale_in_words
from distct.io.formats.scanner_header import AbsentFrames
from distct.io.paths import PathLike, absolute_location
from distct.io.store import access, shards
from distct.io.store.scan import geometry_of
from distct.pipeline import staging
from distct.pipeline.opening import open_source
from distct.pipeline.source import ScanSource

_SHOWN = ("preprocess", "diagnostics", "notes", "warnings")
_SLOW_BYTES = 2**30  # Finding the centre of a larger scan that is stored by view would read it all.


def describe(
    path: PathLike, *, check: bool = False, say: Callable[[str], None] = lambda _: None
) -> dict[str, Any]:
    """A summary that is fit for JSON. Only `check` makes it wait for what is slow to find.

    `say` is told before any projection is read.
    """
    located = absolute_location(path)
    header = access.header_of(located)
    if header is not None and header["kind"] != "scan":
        return _describe_result(located)
    source = open_source(located)
    if check:
        source.require_projections()
    else:
        source.settled |= {one.key for one in FINDINGS if one.needs_reconstruction}
    scan, notes = source.scan, [] if check else _notes_without_reading(source)
    if not (notes or source.is_calibrated):
        say("Reading a sample of the projections, to calibrate the scan.")
    scan = scan.assign_attrs(notes=notes) if notes else source.calibrated_scan()
    geometry, unit = geometry_of(scan), scan.attrs["length_unit"]
    return {
        "kind": "scan",
        **{f"{dim}s": scan.sizes[dim] for dim in ("view", "row", "column")},
        "trajectory": geometry.in_words(),
        "scale": scale_in_words(geometry, geometry.ray_spacing, geometry.columns, unit),
        "geometry": geometry.to_dict(),
        "length_unit": unit,
        **{name: scan.attrs[name] for name in _SHOWN if name in scan.attrs},
    }


def _notes_without_reading(source: ScanSource) -> list[str]:
    """What the header says, if the projections are absent or too slow to calibrate from."""
    scan = source.scan
    for reader in source.readers.values():
        raw, rows = reader.raw, range(scan.sizes["row"])
        absent = isinstance(raw.frames, AbsentFrames)
        if absent or (staging.is_worth_staging(reader, rows) and scan.nbytes > _SLOW_BYTES):
            roll = [f"The header gives a roll of {raw.roll_deg:g} degrees."] if raw.roll_deg else []
            why = ": there are none." if absent else ". Try --check."
            return [*map(str, raw.diagnostics), *roll, f"No projection was read{why}"]
    return []


def _describe_result(path: str) -> dict[str, Any]:
    dataset, finished = access.open_store(path), shards.finished_slabs(path)
    return {
        "kind": dataset.attrs["kind"],
        "shape": list(dataset["mu"].shape),
        "slabs_done": int(finished.sum()),
        "slabs": len(finished),
        **{name: value for name, value in dataset.attrs.items() if name != "ome"},
    }
