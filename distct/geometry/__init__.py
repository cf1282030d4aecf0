"""Beams and grids: small frozen values. docs/conventions.md fixes their axes and signs."""

from distct.geometry.circular import FanBeam, ParallelBeam
from distct.geometry.cone import ConeBeam
from distct.geometry.grid import Grid, VoxelGrid
from distct.geometry.panel import PanelBeam
from distct.geometry.trajectory import CircularBeam, Trajectory
from distct.geometry.types import EVERY_VIEW, Block, Floats, Sampling
from distct.geometry.vector_beam import VectorBeam
from distct.geometry.vector_cone import VectorCone
