"""Beams and the grid: small frozen values. docs/conventions.md fixes their axes and signs."""

from distct.geometry.beams import (
    Beam,
    CircularBeam,
    FanBeam,
    ParallelBeam,
    VectorBeam,
)
from distct.geometry.cone import Block, ConeBeam
from distct.geometry.grid import Grid
from distct.geometry.registry import beam_from_dict

__all__ = [
    "Beam",
    "Block",
    "CircularBeam",
    "ConeBeam",
    "FanBeam",
    "Grid",
    "ParallelBeam",
    "VectorBeam",
    "beam_from_dict",
]
