"""The built-in test objects. Their values run from 0 to about 1."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from distct.simulate.pictures import Picture, textured_casting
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
SHEPP_LOGAN = Shapes([replace(shape, value=values[0]) for values, shape in _HEAD])
SHEPP_LOGAN_ORIGINAL = Shapes([replace(shape, value=values[1]) for values, shape in _HEAD])


def _mirrored(shape: Ellipsoid) -> tuple[Ellipsoid, Ellipsoid]:
    return shape, replace(shape, x=-shape.x, turn_deg=-shape.turn_deg)


def _ribs(a: float, b: float, bearings_deg: range) -> Iterator[Ellipsoid]:
    for bearing in map(math.radians, bearings_deg):
        x, y = a * math.cos(bearing), b * math.sin(bearing)
        along = math.degrees(math.atan2(b * math.cos(bearing), -a * math.sin(bearing)))
        yield from _mirrored(Ellipsoid(0.45, 0.05, 0.02, x, y, along))


_SPINE = (
    Ellipsoid(0.55, 0.11, 0.09, y=-0.33),
    Ellipsoid(-0.3, 0.09, 0.07, y=-0.33),
    Ellipsoid(0.5, 0.02, 0.05, y=-0.52),
    *_mirrored(Ellipsoid(0.5, 0.06, 0.018, x=0.09, y=-0.46, turn_deg=-15)),
)

# Schematic sections, with soft tissue at 0.45.
THORAX = Shapes(
    (
        Ellipsoid(0.40, 0.92, 0.68),
        Ellipsoid(0.05, 0.87, 0.63),
        Ellipsoid(-0.37, 0.26, 0.42, x=-0.44, turn_deg=-8, c=0.9),
        Ellipsoid(-0.37, 0.22, 0.40, x=0.48, y=-0.03, turn_deg=12, c=0.9),
        Ellipsoid(0.08, 0.17, 0.22, x=0.04, y=0.2, turn_deg=-25, c=0.4),
        Ellipsoid(0.12, 0.055, 0.055, x=0.1, y=-0.16),
        Ellipsoid(0.45, 0.09, 0.03, y=0.55),
        ball(0.37, 0.035, -0.5, 0.15),
        ball(0.37, 0.02, -0.38, -0.2),
        ball(0.37, 0.012, 0.5, 0.1),
        *_ribs(0.79, 0.56, range(-60, 61, 24)),
        *_SPINE,
    )
)
ABDOMEN = Shapes(
    (
        Ellipsoid(0.40, 0.90, 0.70),
        Ellipsoid(0.05, 0.82, 0.62),
        Ellipsoid(0.06, 0.28, 0.36, x=-0.42, y=0.14, turn_deg=-25, c=0.6),
        ball(-0.04, 0.06, -0.45, 0.2),
        ball(0.04, 0.03, -0.3, 0.3),
        Ellipsoid(-0.05, 0.22, 0.15, x=0.3, y=0.28, turn_deg=-20, c=0.4),
        Ellipsoid(-0.40, 0.11, 0.045, x=0.3, y=0.34, turn_deg=-15, c=0.2),
        Ellipsoid(0.07, 0.09, 0.19, x=0.62, y=-0.08, turn_deg=-15, c=0.3),
        *_mirrored(Ellipsoid(0.15, 0.13, 0.09, x=0.32, y=-0.34, turn_deg=35, c=0.35)),
        Ellipsoid(0.2, 0.05, 0.05, x=0.05, y=-0.16),
        *_ribs(0.77, 0.57, range(-50, 1, 25)),
        *_SPINE,
    )
)

PHANTOMS: dict[str, Callable[[], Shapes | Picture]] = {
    "shepp-logan": lambda: SHEPP_LOGAN,
    "shepp-logan-original": lambda: SHEPP_LOGAN_ORIGINAL,
    "thorax": lambda: THORAX,
    "abdomen": lambda: ABDOMEN,
    "weld": lambda: WELD,
    "casting": textured_casting,
}
