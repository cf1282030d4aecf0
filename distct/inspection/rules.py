"""The rules by which a part is accepted: limits for the whole of it, and for zones."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.geometry import Floats
from distct.inspection.drawings.meshes import Mesh, read_mesh
from distct.io.formats.text import read_toml, with_known_keys
from distct.io.paths import PathLike, absolute_location, as_path

RulesLike = PathLike | Mapping[str, Any]

LIMITS = ("max_diameter", "max_length", "max_porosity", "min_gap", "min_wall", "tolerance")
_REGIONS = ("box", "mesh", "depth")


@dataclass(frozen=True)
class Zone:
    """Where other `limits` hold. A place must lie in each of the regions that are given.

    Attributes:
        box: The least x, y and z, and the greatest.
        depth: How far it reaches under the part's surface.
    """

    name: str
    limits: Mapping[str, float]
    box: Floats | None = None
    mesh: Mesh | None = None
    depth: float | None = None

    def described(self) -> dict[str, Any]:
        box = None if self.box is None else self.box.tolist()
        regions = {"box": box, "mesh": self.mesh and self.mesh.digest, "depth": self.depth}
        return {"name": self.name, **{k: v for k, v in regions.items() if v}, **self.limits}


@dataclass(frozen=True)
class Rules:
    """`limits` has any of `LIMITS`. All are in mm, but the porosity is a share."""

    limits: Mapping[str, float] = field(default_factory=dict)
    zones: tuple[Zone, ...] = ()

    @classmethod
    def of(cls, source: RulesLike | None) -> Self:
        """From a TOML file or a mapping. A zone's mesh is named relative to the file."""
        if source is None:
            return cls()
        table, where, folder = source, "the rules", Path()
        if isinstance(source, str | os.PathLike):
            path = as_path(absolute_location(source))
            table, where, folder = read_toml(path), str(source), path.parent
        own = with_known_keys(table, (*LIMITS, "zones"), where)
        zones = own.pop("zones", [])
        if not isinstance(zones, list | tuple):
            raise InputError(f"In {where}, each zone must stand under its own [[zones]].")
        numbered = enumerate(zones, 1)
        rules = cls(_limits(own, where), tuple(_zone(one, k, where, folder) for k, one in numbered))
        if not rules:
            raise InputError(f"There is no limit in {where}. Give any of: {', '.join(LIMITS)}.")
        return rules

    def __bool__(self) -> bool:
        return bool(self.limits or self.zones)

    def values(self, name: str) -> list[float]:
        """Those of that limit, for the whole part and in the zones."""
        every = (self.limits, *(zone.limits for zone in self.zones))
        return [limits[name] for limits in every if name in limits]

    def described(self) -> dict[str, Any]:
        """As plain values."""
        zones = [zone.described() for zone in self.zones]
        return {**self.limits, **({"zones": zones} if zones else {})}


def _limits(table: Mapping[str, Any], where: str) -> dict[str, float]:
    limits = {
        name: checks.finite(f"{name} in {where}", table[name]) for name in LIMITS if name in table
    }
    for name, value in limits.items():
        if value < 0:
            raise InputError(f"{name} in {where} must be at least 0, not {value:g}.")
    if (porosity := limits.get("max_porosity", 0)) >= 1:
        raise InputError(
            f"max_porosity in {where} is a share, so it must be under 1. For {porosity:g} %, "
            f"write {porosity / 100:g}."
        )
    return limits


def _zone(table: object, number: int, rules: str, folder: Path) -> Zone:
    where = f"zone {number} of {rules}"
    own = with_known_keys(table, ("name", *_REGIONS, *LIMITS), where)
    if not own.keys() & set(_REGIONS):
        raise InputError(f"Say where {where} lies, with a box, a mesh or a depth.")
    if not (limits := _limits(own, where)):
        raise InputError(f"There is no limit in {where}. Give any of: {', '.join(LIMITS)}.")
    box, mesh, depth = (own.get(name) for name in _REGIONS)
    if box is not None:
        box = checks.frozen_array(f"The box of {where}", box)
        if box.shape != (2, 3) or not np.ptp(box, axis=0).all():
            raise InputError(
                f"The box of {where} must be two opposite corners, such as "
                "[[-20, -20, 10], [20, 20, 14]]."
            )
        box = np.sort(box, axis=0)
    if mesh is not None:
        mesh = read_mesh(folder / mesh if isinstance(mesh, str | os.PathLike) else mesh)
    if depth is not None:
        depth = checks.positive(f"The depth of {where}", depth)
    return Zone(str(own.get("name", number)), limits, box, mesh, depth)
