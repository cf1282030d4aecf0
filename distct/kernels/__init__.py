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


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")
