"""A pipe weld, scanned from few views and reconstructed."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from distct import methods
from distct.errors import InputError
from distct.geometry import FanBeam, Grid
from distct.io.paths import locate
from distct.io.store import access
from distct.io.store.scan import make_scan
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.run import run
from distct.runtime.events import Note
from distct.runtime.runner import Runner
from distct.simulate import noise
from distct.simulate.phantoms import WELD

_GRID = Grid(size=256, pixel_size=0.25)
_SLICES, _VIEWS, _NOISE = 64, 40, 0.005
_STEEL = 0.06  # 1/mm, at a few hundred keV
_METHODS = (methods.FBP(), methods.Auto())


class Demo:
    def __init__(self, folder: Path, *, overwrite: bool) -> None:
        self.volume, self.picture = folder / "weld.zarr", folder / "weld.png"
        self.overwrite = overwrite
        access.check_target(locate(self.volume), "volume", overwrite=overwrite)
        if self.picture.exists() and not overwrite:
            raise InputError(f"{self.picture} exists. Choose another folder, or add --overwrite.")

    def run(self, runner: Runner) -> None:
        size = f"{_SLICES} slices of {_GRID.size}² from {_VIEWS} views"
        runner.emit(Note(f"Scanning a pipe weld: {size}"))
        geometry = FanBeam(
            angles_deg=np.arange(_VIEWS) * 360 / _VIEWS,
            columns=384,
            pitch=0.4,
            source_to_axis=150,
            source_to_detector=300,
        )
        heights = Grid(_SLICES, _GRID.pixel_size).x
        exact = _STEEL * np.stack([WELD.chords(geometry, _GRID, z) for z in heights], axis=1)
        measured = noise.relative(exact, _NOISE, np.random.default_rng(0))
        scan = make_scan(measured, geometry, row_pitch=2 * _GRID.pixel_size)

        middle = _SLICES // 2
        slices = {"truth": _STEEL * WELD.draw(_GRID, heights[middle])}
        for method in _METHODS:
            output = self.volume if method is _METHODS[-1] else None
            job = VolumeJob(scan, method, grid=_GRID, output=output, overwrite=self.overwrite)
            slices[f"{method.name}, {_VIEWS} views"] = run(job, runner)["mu"][middle].values
        _side_by_side(slices).savefig(self.picture)


def _side_by_side(slices: dict[str, NDArray[np.float32]]) -> Figure:
    figure = Figure(figsize=(3.2 * len(slices), 3.5), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(slices)), slices.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1.15 * _STEEL)
        axes.set_title(title)
        axes.set_axis_off()
    return figure
