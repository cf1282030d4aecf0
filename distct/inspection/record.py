"""What an inspection found and decided. A store keeps its latest, for the pages to show."""

import contextlib
import io
import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import Any, Self

import numpy as np
import xarray as xr

from distct.diagnostics import Diagnostic
from distct.inspection.checks import Check, worst_of_parts
from distct.inspection.parts import Acceptance, Inspection
from distct.inspection.shape.maps import SurfaceMap, SurfaceMaps
from distct.inspection.verdict import FlawLimit, Ruling, Verdict, verdict_on
from distct.io.store.findings import (
    INSPECTION,
    SURFACES,
    keep_file,
    keep_finding,
    kept_finding,
)
from distct.io.store.flaws import flaws_as_plain, flaws_from_plain
from distct.io.store.shards import DAMAGE
from distct.io.zarr_files import ZarrFiles


def now_in_words() -> str:
    return datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %z")


@dataclass(frozen=True)
class InspectionRecord:
    """It holds its own list of flaws, so a later search can't contradict its verdict.

    Attributes:
        acceptance: The digest of the rules, the reference and the contrast.
        diagnostics: All that bears on the verdict.
        ruling: That on all parts together. Without `checks`, nothing was judged.
        parts: The rows of `inspect_parts`.
        flaws: As from `find_flaws`, with the rules that each has `broken`.
    """

    date: str
    acceptance: str
    diagnostics: Sequence[Diagnostic]
    ruling: Ruling
    checks: Sequence[Check]
    smallest_flaw: float
    parts: Sequence[Mapping[str, Any]]
    flaws: xr.Dataset
    maps: SurfaceMaps | None

    @classmethod
    def of(cls, inspection: Inspection, acceptance: Acceptance) -> Self:
        return cls(
            date=now_in_words(),
            acceptance=acceptance.digest,
            diagnostics=inspection.diagnostics,
            ruling=inspection.ruling,
            checks=worst_of_parts(inspection.checks),
            smallest_flaw=inspection.parts.attrs["smallest_flaw"],
            parts=json.loads(inspection.parts.to_dataframe().to_json(orient="records")),
            flaws=inspection.flaws.assign(broken=("flaw", inspection.broken)),
            maps=_maps_of(inspection),
        )

    @property
    def verdict(self) -> Verdict:
        return verdict_on(self.diagnostics, self.ruling if self.checks else None)

    def under(self, limit: FlawLimit | None) -> Self:
        """One that was made with no rules, held to that limit alone, or again to none."""
        flaws, checks, ruling = self.flaws, list[Check](), Ruling(omissions=self.ruling.omissions)
        is_over = np.zeros(flaws.sizes["flaw"], bool)
        if limit is not None:
            doubts, ruling = limit.diagnostics(), limit.ruling()
            if limit.length_unit != "mm":
                ruling = Ruling(omissions=ruling.omissions)
            else:
                is_over = flaws["diameter"].values > limit.max_flaw
            ruling = replace(ruling, doubts=(*ruling.doubts, *map(str, doubts)))
            found = limit.largest_flaw if limit.largest_flaw and limit.length_unit == "mm" else None
            checks = [Check("max_diameter", "", limit.max_flaw, found, not doubts)]
        if (checks, ruling) == (list(self.checks), self.ruling):
            return self
        broken = np.where(is_over, "max_diameter", "").astype(object)
        flaws = flaws.assign(broken=("flaw", broken))
        return replace(self, date=now_in_words(), ruling=ruling, checks=checks, flaws=flaws)

    def keep(self, store: str) -> bool:
        """Put it in the place of any other, unless the store is read-only."""
        surfaces = io.BytesIO()
        if self.maps is not None:
            np.savez(surfaces, **{name: one.points for name, one in self.maps._asdict().items()})
        plain = vars(self) | {
            "diagnostics": list(map(asdict, self.diagnostics)),
            "ruling": asdict(self.ruling),
            "checks": list(map(asdict, self.checks)),
            "flaws": flaws_as_plain(self.flaws),
            "maps": zlib.crc32(surfaces.getvalue()),
        }
        is_writable = keep_file(store, SURFACES, surfaces.getvalue())
        return is_writable and keep_finding(store, INSPECTION, plain)

    @classmethod
    def kept_in(cls, store: str) -> Self | None:
        """None if there is none, if it is damaged, or if the volume has changed since."""
        with contextlib.suppress(*DAMAGE, KeyError, AttributeError):
            if plain := kept_finding(store, INSPECTION):
                flaws = flaws_from_plain(store, plain["flaws"])
                broken = np.array(plain["flaws"]["columns"]["broken"], object)
                return cls(
                    date=plain["date"],
                    acceptance=plain["acceptance"],
                    diagnostics=[Diagnostic(**one) for one in plain["diagnostics"]],
                    ruling=Ruling(**{name: tuple(own) for name, own in plain["ruling"].items()}),
                    checks=[Check(**one) for one in plain["checks"]],
                    smallest_flaw=plain["smallest_flaw"],
                    parts=plain["parts"],
                    flaws=flaws.assign(broken=("flaw", broken)),
                    maps=_kept_maps(store, plain["maps"]),
                )
        return None


def _maps_of(inspection: Inspection) -> SurfaceMaps:
    own, theirs, walls = list[SurfaceMap](), list[SurfaceMap](), list[SurfaceMap]()
    for part in inspection.measured:
        if (found := part.deviations) is not None:
            both = SurfaceMap.of(found.places, found.normals, found.distances, part.surface.gap)
            own.append(SurfaceMap(both.points[: found.on_part]))
            theirs.append(SurfaceMap(both.points[found.on_part :]))
        walls.append(SurfaceMap.of(*part.walls, part.surface.gap))
    joined = SurfaceMap.joined
    return SurfaceMaps(joined(own), joined(theirs), joined(walls, worst_is_least=True))


def _kept_maps(store: str, checksum: int) -> SurfaceMaps | None:
    content = ZarrFiles(store).read(SURFACES)
    if not content or zlib.crc32(content) != checksum:
        return None
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return SurfaceMaps(*(SurfaceMap(arrays[name]) for name in SurfaceMaps._fields))
