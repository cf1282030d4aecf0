"""What a file or a store holds."""

from typing import Any

from distct.formats.scanner_header import AbsentFrames
from distct.jobs import staging
from distct.jobs.opening import Opening
from distct.paths import PathLike, locate
from distct.store import access, slabs
from distct.store.scan import acquisition_of


def describe(path: PathLike) -> dict[str, Any]:
    """A summary that is fit for JSON."""
    located = locate(path)
    header = access.header_of(located)
    if header is not None and header["kind"] != "scan":
        return _describe_result(located)
    opening = Opening(located)
    source, rows = opening.source, range(opening.unsurveyed.sizes["row"])
    # Finding the centre in a large scan stored by view would read all of it.
    slow = source is not None and staging.pays(source, rows) and opening.unsurveyed.nbytes > 2**30
    absent = source is not None and isinstance(source.raw.frames, AbsentFrames)
    scan = opening.draft() if slow or absent else opening.scan()
    if source is not None and (slow or absent):
        notes = [*source.raw.notes, *source.raw.doubts]
        notes += [f"The header gives a roll of {source.raw.roll_deg:g} degrees."] * bool(
            source.raw.roll_deg
        )
        scan.attrs["notes"] = [
            *notes,
            "No projection was read" + (": there are none." if absent else "."),
        ]
    acquisition = acquisition_of(scan)
    return {
        "kind": "scan",
        **{f"{dim}s": scan.sizes[dim] for dim in ("view", "row", "column")},
        "geometry": acquisition.geometry.to_dict(),
        "length_unit": acquisition.length_unit,
        **{name: scan.attrs[name] for name in ("preprocess", "notes") if name in scan.attrs},
    }


def _describe_result(path: str) -> dict[str, Any]:
    dataset, finished = access.open_store(path), slabs.finished(path)
    return {
        "kind": dataset.attrs["kind"],
        "shape": list(dataset["mu"].shape),
        "slabs_done": int(finished.sum()),
        "slabs": len(finished),
        **{name: value for name, value in dataset.attrs.items() if name != "ome"},
    }
