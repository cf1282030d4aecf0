"""Recipes for the large, read-only tables that every slab of a job shares."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from distct import checks
from distct.caching import cached_property
from distct.errors import InputError
from distct.geometry import Grid, Trajectory, require_trajectory

Table = TypeVar("Table", covariant=True)
Fetched = TypeVar("Fetched")

MODELS = ("line", "strip", "area")


@dataclass(frozen=True)
class Setup:
    """All that a system matrix depends on."""

    geometry: Trajectory
    grid: Grid
    model: str = "line"
    stored: bool = True  # Otherwise its weights are found on the fly.
    # A stack with this distance between its slices is one problem, for a penalty that spans them.
    joined_at: float | None = None

    def __post_init__(self) -> None:
        require_trajectory(self.geometry)
        if not isinstance(self.grid, Grid):
            raise InputError(f"grid must be a Grid(size, pixel_size), not {self.grid!r}.")
        object.__setattr__(self, "model", checks.choice("weight model", self.model, MODELS))
        self.geometry.shadow(self.grid)

    @property
    def midplane(self) -> "Setup":
        """The 2-D setup of the rays that stay level with the source."""
        return replace(self, geometry=self.geometry.midplane, joined_at=None)

    @property
    def joins_slices(self) -> bool:
        """Whether all slices are one problem."""
        return self.geometry.crosses_slices or self.joined_at is not None

    @property
    def slice_spacing(self) -> float:
        return self.joined_at or self.geometry.z_axis(1, None)[0]

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return self.geometry.views, self.geometry.columns

    @property
    def sparsity(self) -> float:
        """1 at a view for every 16 pixels across, and more where views are fewer."""
        return float((self.grid.size / (16 * self.geometry.views)) ** 0.5)


class Fetch(Protocol):
    def __call__(self, recipe: "Recipe[Fetched]", /) -> Fetched:
        """The table that `recipe` makes, from wherever it is kept."""


@dataclass(frozen=True)
class Recipe(ABC, Generic[Table]):
    """A small value that says how to build a table: a matrix, or a named tuple of arrays."""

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
        return f"{self.label}-{checks.digest(self)}"


def build_afresh(recipe: Recipe[Fetched]) -> Fetched:
    """The `Fetch` that keeps nothing."""
    return recipe.build(build_afresh)


def remembering() -> Fetch:
    """A new `Fetch` that builds each table once, and keeps it."""
    built: dict[str, Any] = {}

    def fetch(recipe: Recipe[Fetched]) -> Fetched:
        if recipe.key not in built:
            built[recipe.key] = recipe.build(fetch)
        table: Fetched = built[recipe.key]
        return table

    return fetch


def table_bytes(table: Any) -> int:
    parts = table if isinstance(table, tuple) else [table]
    return sum(getattr(part, "nbytes", 0) for part in parts)
