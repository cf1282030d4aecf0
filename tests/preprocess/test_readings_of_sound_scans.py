"""Sound scans of many kinds, drawn at random, must give no finding about their readings."""

from dataclasses import dataclass

import numpy as np
import pytest

import distct
from distct.calibration import detector, registry
from distct.calibration.detector.edges import LingeringEdges
from distct.io.formats.frames import Frames
from distct.io.formats.raw import RawScan
from distct.io.row_reader import RowReader
from distct.preprocess.steps import Steps
from distct.simulate.shapes import Ellipsoid, Shapes, ball

OTHER_FINDINGS = {one.key for one in registry.FINDINGS} - {one.key for one in detector.FINDINGS}
PARTS = {
    "lump": lambda u: [
        Ellipsoid(1, u(0.4, 0.7), u(0.3, 0.7), u(-0.1, 0.1), u(-0.1, 0.1), u(0, 180), u(0.5, 3)),
        ball(u(-1, 3), 0.12, 0.1, -0.1),
    ],
    "rod": lambda u: [Ellipsoid(1, r := u(0.1, 0.85), r)],
    "pipe": lambda u: [Ellipsoid(1, r := u(0.4, 0.85), r), Ellipsoid(-1, b := r * u(0.5, 0.95), b)],
    "disc": lambda u: [Ellipsoid(1, 0.7, 0.7, c=u(0.02, 0.08)), Ellipsoid(0.2, 0.2, 0.2)],
    "plate": lambda u: [Ellipsoid(1, u(0.6, 0.85), u(0.02, 0.1), turn_deg=90 * round(u(0, 1)))],
    "balls": lambda u: [
        ball(1, u(0.1, 0.2), u(-0.5, 0.5), u(-0.5, 0.5), z) for z in (-0.2, 0, 0.3)
    ],
    "wide plate": lambda u: [
        Ellipsoid(1, u(1.2, 1.9), u(0.03, 0.2)),
        Ellipsoid(1, 0.1, 0.1, 0, 0.1),
    ],
    "wide lump": lambda u: [Ellipsoid(1, u(1.2, 1.8), u(1.2, 1.8), 0.05), ball(2, 0.15, 0.3, 0.2)],
    "wide pipe": lambda u: [Ellipsoid(1, r := u(1.1, 1.6), r), Ellipsoid(-1, 0.8 * r, 0.8 * r)],
}


class HeldFrames(Frames):
    def __init__(self, array):
        super().__init__("the array", array.shape, array.dtype, None)
        self.array = array

    def _read(self, views, rows):
        return self.array[views, rows]


@dataclass
class Shot:
    """A scan as a detector would leave it, and the line integrals that it stands for."""

    about: str
    geometry: object
    lines: np.ndarray
    views: np.ndarray
    values: str = "counts"
    flats: np.ndarray | None = None
    darks: np.ndarray | None = None
    open_beam: float | None = None

    def found(self, **switches):
        """The findings about the readings, and the reader with them applied."""
        views, flats, darks = (
            None if one is None else HeldFrames(one) for one in (self.views, self.flats, self.darks)
        )
        raw = RawScan(views, self.geometry, self.values, flats, darks, open_beam=self.open_beam)
        reader = RowReader(raw, steps := Steps.chosen(self.values, switches), "")
        calibration = registry.estimate(reader, OTHER_FINDINGS | registry.switched_off(steps))
        return calibration, registry.applied(reader, calibration)


def random_shot(seed, parts=tuple(PARTS)):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    part, beam = pick(*parts), pick("parallel", "fan", "half-field", "cone", "cone", "helix")
    columns, rows = pick(48, 80, 128, 200), pick(1, 3, 9, 24, 100)
    rows = max(rows, 9) if beam in ("cone", "helix") else rows
    views = min(pick(8, 13, 24, 60, 180, 400), max(1_000_000 // (rows * columns), 8))
    turn = {"parallel": 180, "helix": 720}.get(beam, 360)
    shape = {"angles_deg": np.arange(views) * turn / views, "columns": columns}
    shape["center"] = columns * pick(0.15, 0.8) if beam == "half-field" else (columns - 1) / 2
    shape["center"] += pick(0, rng.uniform(-2, 2))
    fan = {"pitch": 2, "source_to_axis": 3 * columns, "source_to_detector": 6 * columns}
    shapes, grid = Shapes(PARTS[part](rng.uniform)), distct.Grid(columns)
    if beam in ("cone", "helix"):
        lift = 0.4 * columns * (beam == "helix")
        geometry = distct.ConeBeam(**shape, **fan, rows=rows, lift_per_turn=lift)
        lines = shapes.sinogram(geometry, grid)
    else:
        geometry = distct.FanBeam(**shape, **fan) if beam == "fan" else distct.ParallelBeam(**shape)
        heights = np.arange(rows) - (rows - 1) // 2
        lines = np.stack([shapes.chords(geometry, grid, z) for z in heights], axis=1)
    depth, photons = pick(0.3, 1, 2, 4), pick(2000, 20000, 40000)
    lines = depth * lines.astype(float).clip(0) / (lines.max() or 1)
    if is_hard := rng.random() < 0.3:
        lines = -np.log((np.exp(-1.5 * lines) + np.exp(-0.5 * lines)) / 2)

    is_noisy = rng.random() < 0.75
    form = pick("flats", "flats", "bare", "stated", "transmission", "line-integrals")
    about = f"{part}, {beam}, {lines.shape}, {form}, {depth=}, {photons=}, {is_noisy=}, {is_hard=}"
    noisy = rng.poisson if is_noisy else np.asarray
    if form != "flats":
        counts = noisy(photons * np.exp(-lines))
        if form == "transmission":
            return Shot(about, geometry, lines, np.float32(counts / photons), form)
        if form == "line-integrals":
            return Shot(about, geometry, lines, np.float32(np.log(photons / counts)), form)
        stated = photons if form == "stated" else None
        return Shot(about, geometry, lines, np.rint(counts).astype("u2"), open_beam=stated)
    across = np.hypot(np.linspace(-1, 1, columns), np.linspace(-0.5, 0.5, rows)[:, None])
    gains = np.exp(-pick(0, 0.3, 1) * across**2) * rng.normal(1, pick(0, 0.03), across.shape)
    dark = pick(0, 100, 2000)
    views, flats, darks = (
        np.rint(noisy(photons * gains * light) + noisy(np.full(light.shape, dark))).astype("u2")
        for light in (
            np.exp(-lines),
            np.ones((pick(1, 6), *gains.shape)),
            np.zeros((4, *gains.shape)),
        )
    )
    return Shot(about, geometry, lines, views, flats=flats, darks=darks if dark else None)


def false_alarms(shot):
    calibration, _ = shot.found()
    said = list(map(str, calibration.diagnostics))
    covered = (shot.lines[..., [0, -1]].min(axis=-1) > 0).any()
    starved = shot.darks is not None and (shot.views <= shot.darks.mean(axis=0)).any()
    true = ["no air"] * bool(covered) + ["starved"] * bool(starved) + [LingeringEdges.key]
    return [one for one in [*said, *calibration.values] if not any(word in one for word in true)]


@pytest.mark.parametrize("seed", range(40))
def test_a_sound_scan_gives_no_finding(seed):
    shot = random_shot(seed)
    assert false_alarms(shot) == [], shot.about
