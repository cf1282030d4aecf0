"""Beams and the grid: small frozen values. docs/conventions.md fixes their axes and signs."""

from distct.geometry.beams import (
    Beam,
    CircularBeam,
    FanBeam,
    ParallelBeam,
    VectorBeam,
    beam_from_dict,
)
from distct.geometry.grid import Grid

__all__ = [
    "Beam",
    "CircularBeam",
    "FanBeam",
    "Grid",
    "ParallelBeam",
    "VectorBeam",
    "beam_from_dict",
]
