"""The built-in test objects. Their values run from 0 to about 1."""

import math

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
