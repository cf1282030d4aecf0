"""A scanner with a row of sources, which is not one fan on a circle."""

import numpy as np

from distct.geometry import Floats, VectorBeam

SOURCES, _SPACING = 11, 5.0


def source_row(
    angles_deg: Floats | None = None,
    columns: int = 512,
    pitch: float = 0.39,
    source_to_axis: float = 150.0,
    source_to_detector: float = 300.0,
) -> VectorBeam:
    """A row of sources that face one sensor and fire together at each angle.

    The defaults are the scanner of Saha et al., at its 8 angles. They give no spacing: 5 mm
    makes the row span 19 of the 22.5 degrees between two angles.
    """
    turns = np.deg2rad(np.arange(8) * 22.5 if angles_deg is None else angles_deg).repeat(SOURCES)
    along = np.column_stack([np.cos(turns), np.sin(turns)])
    to_source = np.column_stack([np.sin(turns), -np.cos(turns)])
    offsets = np.resize(np.arange(SOURCES) - (SOURCES - 1) / 2, len(turns)) * _SPACING
    return VectorBeam(
        sources=source_to_axis * to_source + offsets[:, None] * along,
        detector_centers=(source_to_axis - source_to_detector) * to_source,
        column_steps=pitch * along,
        columns=columns,
    )
