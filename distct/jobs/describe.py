"""What a file or a store holds, without reading its pixels."""

from typing import Any

from distct.jobs.opening import open_scan
from distct.store import access, slabs
from distct.store.access import PathLike
from distct.store.scan import acquisition_of, normalised


def describe(path: PathLike) -> dict[str, Any]:
    """A summary that is fit for JSON."""
    located = access.locate(path)
    header = access.header_of(located)
    if header is not None and header["kind"] != "scan":
        return _describe_result(located)
    scan = normalised(open_scan(located))
    acquisition = acquisition_of(scan)
    return {
        "kind": "scan",
        **{f"{dim}s": scan.sizes[dim] for dim in ("view", "row", "column")},
        "geometry": acquisition.geometry.to_dict(),
        "length_unit": acquisition.length_unit,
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
