"""Beams by name."""

from collections.abc import Mapping
from typing import Any

from distct import checks
from distct.geometry.circular import FanBeam, ParallelBeam
from distct.geometry.cone import ConeBeam
from distct.geometry.trajectory import Trajectory
from distct.geometry.vector_beam import VectorBeam
from distct.geometry.vector_cone import VectorCone

TRAJECTORIES: dict[str, type[Trajectory]] = {
    kind.beam: kind for kind in (ParallelBeam, FanBeam, ConeBeam, VectorBeam, VectorCone)
}


def trajectory_from_dict(description: Mapping[str, Any]) -> Trajectory:
    """The inverse of `Trajectory.to_dict`."""
    arguments = dict(description)
    return TRAJECTORIES[checks.choice("beam", arguments.pop("beam", None), TRAJECTORIES)](
        **arguments
    )
