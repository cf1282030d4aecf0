"""Recipes for the large, read-only tables that every slab of a job shares."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from distct import checks
from distct.errors import InputError
from distct.geometry import Beam, Grid

Table = TypeVar("Table", bound=tuple[object, ...], covariant=True)
Fetched = TypeVar("Fetched", bound=tuple[object, ...])

MODELS = ("line", "strip", "area")


@dataclass(frozen=True)
class Setup:
    """All that a system matrix depends on."""

    geometry: Beam
    grid: Grid
    model: str = "line"

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Beam):
            raise InputError(f"geometry must be a beam such as FanBeam, not {self.geometry!r}.")
        if not isinstance(self.grid, Grid):
            raise InputError(f"grid must be a Grid(size, pixel_size), not {self.grid!r}.")
        object.__setattr__(self, "model", checks.choice("weight model", self.model, MODELS))
        self.geometry.shadow(self.grid)

    @property
    def sparsity(self) -> float:
        """1 at a view for every 16 pixels across, and more where views are fewer."""
        return float((self.grid.size / (16 * self.geometry.views)) ** 0.5)


class Fetch(Protocol):
    def __call__(self, recipe: "Recipe[Fetched]", /) -> Fetched:
        """The table that `recipe` makes, from wherever it is kept."""


@dataclass(frozen=True)
class Recipe(ABC, Generic[Table]):
    """A small value that says how to build a table, which is a named tuple of arrays."""

    label: ClassVar[str]
    setup: Setup

    @abstractmethod
    def build(self, fetch: Fetch) -> Table:
        """Make the table. `fetch` supplies any other table that it is made from."""

    @abstractmethod
    def expected_bytes(self) -> int:
        """About how large the table is, without building it."""

    @cached_property
    def key(self) -> str:
        return f"{self.label}-{hashlib.sha256(repr(self).encode()).hexdigest()[:32]}"


def build_afresh(recipe: Recipe[Fetched]) -> Fetched:
    """The `Fetch` that keeps nothing."""
    return recipe.build(build_afresh)


def table_bytes(table: tuple[object, ...]) -> int:
    return sum(getattr(part, "nbytes", 0) for part in table)


def require_room(recipes: Iterable[Recipe[Any]], memory: float) -> None:
    """Refuse tables that would not fit, before any is built."""
    needed = sum(recipe.expected_bytes() for recipe in recipes)
    if needed > 0.7 * memory:
        raise InputError(
            f"The system matrix needs about {needed / 1e9:,.1f} GB, too much for "
            f"{memory / 1e9:,.1f} GB of memory. Use fewer views, bin the detector, choose a "
            "smaller grid, or use fbp, which needs no matrix."
        )
