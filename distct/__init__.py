"""Sparse-view X-ray CT reconstruction for whole volumes, on CPUs."""

from typing import TYPE_CHECKING, Any

from distct.lazy import import_module as _import_module
from distct.version import __version__ as __version__

if TYPE_CHECKING:
    from distct import methods as methods
    from distct.batch.run import run_batch as run_batch
    from distct.errors import DistctError as DistctError
    from distct.errors import DistctWarning as DistctWarning
    from distct.geometry import ConeBeam as ConeBeam
    from distct.geometry import FanBeam as FanBeam
    from distct.geometry import Grid as Grid
    from distct.geometry import ParallelBeam as ParallelBeam
    from distct.geometry import VectorBeam as VectorBeam
    from distct.geometry import VectorCone as VectorCone
    from distct.inspection.flaws import find_flaws as find_flaws
    from distct.inspection.parts import inspect_parts as inspect_parts
    from distct.inspection.shape.surface import find_surface as find_surface
    from distct.io.store.scan import make_scan as make_scan
    from distct.io.volumes.opening import open_volume as open_volume
    from distct.operators.projector import Projector as Projector
    from distct.pipeline.calibrating import calibrate as calibrate
    from distct.pipeline.opening import open_scan as open_scan
    from distct.pipeline.reconstruct import reconstruct as reconstruct
    from distct.pipeline.simulation import simulate_scan as simulate_scan
    from distct.study.run import run_study as run_study

# Names load on first use, so that the command line starts at once.
_HOMES = {
    "ConeBeam": "geometry",
    "DistctError": "errors",
    "DistctWarning": "errors",
    "FanBeam": "geometry",
    "Grid": "geometry",
    "ParallelBeam": "geometry",
    "Projector": "operators.projector",
    "VectorBeam": "geometry",
    "VectorCone": "geometry",
    "calibrate": "pipeline.calibrating",
    "find_flaws": "inspection.flaws",
    "find_surface": "inspection.shape.surface",
    "inspect_parts": "inspection.parts",
    "make_scan": "io.store.scan",
    "open_scan": "pipeline.opening",
    "open_volume": "io.volumes.opening",
    "reconstruct": "pipeline.reconstruct",
    "run_batch": "batch.run",
    "run_study": "study.run",
    "simulate_scan": "pipeline.simulation",
}
__all__ = sorted([*_HOMES, "methods"])


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import_module(f"distct.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"distct.{name}")
    raise AttributeError(f"module 'distct' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
