"""Findings about the detector's readings. They come before those about the geometry."""

from typing import Any

from distct.calibration.detector import (
    clipping,
    edges,
    exposure,
    fields,
    frames,
    kind,
    number_type,
    patches,
    starvation,
)
from distct.calibration.record import Finding

# Each relies on those before it. The surveys are made once the numbers and the fields are right.
FINDINGS: tuple[Finding[Any], ...] = (
    number_type.NumberType(),
    fields.BadFields(),
    patches.BadPatches(),
    kind.KindOfValues(),
    frames.BadFrames(),
    clipping.Clipping(),
    starvation.Starvation(),
    exposure.Exposure(),
    edges.LingeringEdges(),
)
