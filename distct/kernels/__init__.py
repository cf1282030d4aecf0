"""The compiled loops. Each module loads on first use, so `import distct` never waits for numba."""

from types import ModuleType
from typing import TYPE_CHECKING

from distct.lazy import import_module

if TYPE_CHECKING:
    from distct.kernels import (
        backproject,
        clock,
        cone,
        general,
        primal_dual,
        rays,
        reductions,
        smoothing,
        tiled,
        traced,
        updates,
        variation,
        variation_3d,
        weights,
    )

__all__ = [
    "backproject",
    "clock",
    "cone",
    "general",
    "primal_dual",
    "rays",
    "reductions",
    "smoothing",
    "tiled",
    "traced",
    "updates",
    "variation",
    "variation_3d",
    "weights",
]

LOGGER = __name__  # It gets a record at the level INFO whenever a kernel has to be compiled.
TILE_SIDE = 32  # A stack's matrix is cut, and its air is skipped, in squares of this many pixels.
GROUP_LANES = 16  # A cone's slices and rows fill the lanes in groups of this many.


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")
