"""The methods as the release had them that began a volume."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from distct.methods.auto import Auto, plane_objective
from distct.methods.base import Method
from distct.methods.restoring import Boldness
from distct.methods.solvers.primal_dual import Objective
from distct.operators.setup import Setup

_MASKED_SINCE_REVISION_3 = (
    "piccs",
    "art",
    "art-tv",
    "irr",
    "irr-tv",
    "airr",
    "ray-scale",
    "ray-pair",
)


def has_overlapping_slabs(held: Mapping[str, Any] | None) -> bool:
    """The first release solved each slab of a cone alone, with all slices that its rays cross."""
    return bool(held and "partitioned" not in held)


def heeds_mask(method: Method, held: Mapping[str, Any] | None) -> bool:
    """False if the volume's earlier slabs were made from the readings that fill the mask in."""
    is_older = held is not None and held.get("method_revision", 1) < 3
    return not (is_older and method.name in _MASKED_SINCE_REVISION_3)


def method_as_begun(method: Method, held: Mapping[str, Any] | None) -> Method:
    """`held` are the attributes of the volume to go on with, if there is one."""
    if not held or method.name != Auto.name or held.get("method_revision", 1) >= 3:
        return method
    released = _SecondReleaseAuto if "method_revision" in held else _FirstReleaseAuto
    return released(**method.settings())


@dataclass(frozen=True, kw_only=True)
class _FirstReleaseAuto(Auto):
    """It takes each slice alone, trusts all rays alike, and restores no flaws."""

    def _objective(self, setup: Setup, slices: int = 0) -> Objective:
        objective = plane_objective(setup, weighs_rays=False)
        return replace(objective, starts_coarse=False, skips_air=False)


@dataclass(frozen=True, kw_only=True)
class _SecondReleaseAuto(Auto):
    """It takes the noise to be the same everywhere, trims no specks, and starts no cone coarse."""

    def _objective(self, setup: Setup, slices: int = 0) -> Objective:
        return replace(super()._objective(setup, slices), pins_air=False)

    def _refines_cone(self, setup: Setup) -> bool:
        return False

    def _boldness(self, setup: Setup) -> Boldness:
        return Boldness(0.1, {0.105: 92 if self.spans_slices(setup) else 70}, is_wary=False)
