"""A list of flaws, as the viewer's page takes it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from distct.checks import counted
from distct.diagnostics import Diagnostic
from distct.io.store.flaws import voxel_index
from distct.view.findings import Findings
from distct.view.flaw_wording import (
    kind_in_words,
    list_in_words,
    listed,
    reach_of,
    size_in_words,
    unit_of,
)
from distct.view.slices import ring_of
from distct.view.viewer.planes import PlaneReader

_MOST_FLAWS = 10_000  # A browser is slow to show a longer list.


def flaws_as_json(
    findings: Findings, planes: PlaneReader, damage: Sequence[Diagnostic], *, judged: bool
) -> dict[str, Any] | None:
    """The latest list, unless the verdict's own is asked for."""
    flaws = findings.latest if findings.has_other_list and not judged else findings.flaws
    if flaws is None or findings.flaws is None:
        return None
    indices = {
        f"{axis}_index": ("flaw", voxel_index(centres, flaws[axis].values))
        for axis, centres in planes.centres.items()
    }
    rows, voxel, unit = (
        listed(flaws.assign(indices), _MOST_FLAWS),
        findings.voxel,
        unit_of(planes.attrs),
    )
    for row in rows:
        row |= {"kindInWords": kind_in_words(row, voxel), "reach": reach_of(row)}
        row["sizeInWords"] = size_in_words(row, voxel, unit, findings.checks)
        row["ring"] = ring_of(row, planes.attrs["voxel_size"][-1])
    summary = list_in_words(flaws, findings.checks)
    summary += f" Only {len(rows):,} are shown." * (len(rows) < flaws.sizes["flaw"])
    other = f"Show the verdict's own list, of {counted(findings.flaws.sizes['flaw'], 'flaw')}"
    return {
        "count": flaws.sizes["flaw"],
        "porosity": float(flaws.attrs["porosity"]),
        "verdict": asdict(findings.verdicts(damage)[0]),
        "summary": summary,
        "limits": findings.limits_of(flaws),
        "otherList": other * findings.has_other_list,
        "largest": rows,
    }
