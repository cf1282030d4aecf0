"""Sparse-view X-ray CT reconstruction for whole volumes, on CPUs."""

from typing import TYPE_CHECKING, Any

from distct.lazy import import_module as _import_module
from distct.version import __version__ as __version__

if TYPE_CHECKING:
    from distct import methods
    from distct.analysis.flaws import find_flaws
    from distct.batch.run import run_batch
    from distct.errors import DistctError, DistctWarning
    from distct.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam, VectorCone
    from distct.io.store.scan import make_scan
    from distct.operators.projector import Projector
    from distct.pipeline.calibrating import calibrate
    from distct.pipeline.opening import open_scan
    from distct.pipeline.reconstruct import reconstruct
    from distct.pipeline.simulation import simulate_scan
    from distct.study.run import run_study

__all__ = [
    "ConeBeam",
    "DistctError",
    "DistctWarning",
    "FanBeam",
    "Grid",
    "ParallelBeam",
    "Projector",
    "VectorBeam",
    "VectorCone",
    "calibrate",
    "find_flaws",
    "make_scan",
    "methods",
    "open_scan",
    "reconstruct",
    "run_batch",
    "run_study",
    "simulate_scan",
]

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
    "find_flaws": "analysis.flaws",
    "make_scan": "io.store.scan",
    "open_scan": "pipeline.opening",
    "reconstruct": "pipeline.reconstruct",
    "run_batch": "batch.run",
    "run_study": "study.run",
    "simulate_scan": "pipeline.simulation",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import_module(f"distct.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"distct.{name}")
    raise AttributeError(f"module 'distct' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
