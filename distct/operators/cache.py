"""Large, read-only values that every slab of a job shares, such as the matrix.

Each is an *entry* of a cache, and is known by its *spec*: a small value that says how to build it.
"""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from distct.caching import cached_property
from distct.identity import digest
from distct.operators.setup import Setup

Entry = TypeVar("Entry", covariant=True)
Found = TypeVar("Found")


class Cache(Protocol):
    def __call__(self, spec: "CacheSpec[Found]", /) -> Found:
        """The entry that `spec` makes, from wherever it is kept."""


@dataclass(frozen=True)
class CacheSpec(ABC, Generic[Entry]):
    """A small value that says how to build an entry: a matrix, or a named tuple of arrays."""

    label: ClassVar[str]
    setup: Setup

    @abstractmethod
    def build(self, cache: Cache) -> Entry:
        """Make the entry. `cache` supplies any other entry that it is made from."""

    @abstractmethod
    def expected_bytes(self) -> int:
        """About how large the entry is, without building it."""

    @cached_property
    def key(self) -> str:
        """No store holds it, so it may follow the way that the spec prints."""
        with np.printoptions(threshold=sys.maxsize):
            return f"{self.label}-{digest(repr(self))}"


CacheSpecs = tuple[CacheSpec[Any], ...]


def build_afresh(spec: CacheSpec[Found]) -> Found:
    """The `Cache` that keeps nothing."""
    return spec.build(build_afresh)


def memory_cache() -> Cache:
    """A new `Cache` that builds each entry once, and keeps it."""
    built: dict[str, Any] = {}

    def cache(spec: CacheSpec[Found]) -> Found:
        if spec.key not in built:
            built[spec.key] = spec.build(cache)
        entry: Found = built[spec.key]
        return entry

    return cache


def entry_bytes(entry: Any) -> int:
    arrays = entry if isinstance(entry, tuple) else [entry]
    return sum(getattr(array, "nbytes", 0) for array in arrays)
