"""The built-in test objects. Their values run from 0 to about 1."""

import math
from dataclasses import replace

from distct.simulate.shapes import Ellipsoid, Shapes, ball

_WALL_MIDDLE = 0.74


def _pore(diameter: float, bearing_deg: float, off_middle: float, z: float = 0.0) -> Ellipsoid:
    radius, bearing = _WALL_MIDDLE + off_middle, math.radians(bearing_deg)
    return ball(-0.9, diameter / 2, radius * math.cos(bearing), radius * math.sin(bearing), z)


WELD_PORES = (
    _pore(0.100, 28, 0.00),
    _pore(0.070, 48, 0.05),
    _pore(0.050, 57, -0.07),
    _pore(0.035, 124, 0.06),
    _pore(0.025, 133, -0.04),
    _pore(0.018, 143, 0.03),
    _pore(0.060, 215, -0.03),
    _pore(0.040, 228, 0.07),
    _pore(0.080, 170, 0.02, z=0.12),
    _pore(0.060, 265, -0.05, z=-0.10),
    _pore(0.090, 350, 0.01, z=-0.22),
)
WELD_CRACK = Ellipsoid(-0.9, 0.12, 0.007, x=0.47, y=-0.57, turn_deg=-35, c=0.3)

# A thick pipe with a seam of denser filler along its top.
WELD = Shapes(
    (
        Ellipsoid(0.9, 0.90, 0.90),
        Ellipsoid(-0.9, 0.58, 0.58),
        Ellipsoid(0.1, 0.22, 0.14, y=0.735),
        WELD_CRACK,
        *WELD_PORES,
    )
)

# Shepp and Logan (1974), with Toft's modified values first. z = 0 is their slice; the heights
# are those usual for the three-dimensional head.
_HEAD = (
    ((1.0, 2.0), Ellipsoid(0, 0.69, 0.92, c=0.81)),
    ((-0.8, -0.98), Ellipsoid(0, 0.6624, 0.874, y=-0.0184, c=0.78)),
    ((-0.2, -0.02), Ellipsoid(0, 0.11, 0.31, x=0.22, turn_deg=-18, c=0.22)),
    ((-0.2, -0.02), Ellipsoid(0, 0.16, 0.41, x=-0.22, turn_deg=18, c=0.28)),
    ((0.1, 0.01), Ellipsoid(0, 0.21, 0.25, y=0.35, c=0.41)),
    ((0.1, 0.01), Ellipsoid(0, 0.046, 0.046, y=0.1, c=0.05)),
    ((0.1, 0.01), Ellipsoid(0, 0.046, 0.046, y=-0.1, c=0.05)),
    ((0.1, 0.01), Ellipsoid(0, 0.046, 0.023, x=-0.08, y=-0.605, c=0.05)),
    ((0.1, 0.01), Ellipsoid(0, 0.023, 0.023, y=-0.606, c=0.02)),
    ((0.1, 0.01), Ellipsoid(0, 0.023, 0.046, x=0.06, y=-0.605, c=0.02)),
)
SHEPP_LOGAN = Shapes([replace(part, value=values[0]) for values, part in _HEAD])
SHEPP_LOGAN_ORIGINAL = Shapes([replace(part, value=values[1]) for values, part in _HEAD])
