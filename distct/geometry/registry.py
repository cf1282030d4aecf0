"""Beams by name."""

from collections.abc import Mapping
from typing import Any

from distct import checks
from distct.geometry.beams import Beam, FanBeam, ParallelBeam, VectorBeam
from distct.geometry.cone import ConeBeam

BEAMS: dict[str, type[Beam]] = {
    kind.beam: kind for kind in (ParallelBeam, FanBeam, ConeBeam, VectorBeam)
}


def beam_from_dict(description: Mapping[str, Any]) -> Beam:
    """The inverse of `Beam.to_dict`."""
    arguments = dict(description)
    return BEAMS[checks.choice("beam", arguments.pop("beam", None), BEAMS)](**arguments)
