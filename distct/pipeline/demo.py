"""A pipe weld with pores, scanned in a realistic cone beam, reconstructed and inspected."""

import io
import tomllib
from dataclasses import replace

import numpy as np
import trimesh
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from numpy.typing import NDArray

from distct.geometry import ConeBeam, Grid
from distct.inspection.parts import Acceptance
from distct.inspection.record import InspectionRecord
from distct.io.output import OutputFiles
from distct.io.paths import absolute_location, as_path
from distct.io.store import access
from distct.io.store.flaws import keep_flaws
from distct.io.store.scan import make_scan
from distct.io.volumes.opening import open_volume
from distct.methods import FDK, Auto
from distct.pipeline.calibrating import calibrate
from distct.pipeline.opening import FITTED_PHYSICS
from distct.pipeline.reconstruct import VolumeJob
from distct.pipeline.run import run
from distct.runtime.events import Note
from distct.runtime.runner import Runner
from distct.simulate.detector import readings_of
from distct.simulate.phantoms import WELD
from distct.simulate.physics import Physics
from distct.simulate.scanning import Noise
from distct.simulate.shapes import Shapes
from distct.view.findings import Findings
from distct.view.flaw_wording import list_in_words
from distct.view.surface_pictures import deviation_picture
from distct.view.writing import volume_page

_GRID = Grid(size=192, pixel_size=0.25)
_SLICES, _VIEWS, _PHOTONS = 33, 30, 20_000
_STEEL = 0.08  # 1/mm, at a few hundred keV
_PHYSICS = Physics(hardening=0.3, spot_blur=0.5, scintillator_blur=0.6, glare=0.06, scatter=0.05)
_RING_GAP = 0.8  # mm
_METHODS = (FDK(), Auto())
_PIPE, _BORE, *_SEAM = WELD.ellipsoids
_SCANNED = Shapes((_PIPE, replace(_BORE, a=0.595, x=0.015), *_SEAM))  # One side is too thin.
_TOLERANCE = 0.3  # mm
_RULES = f"max_diameter = 4\nmax_length = 6\ntolerance = {_TOLERANCE}\n"


class Demo:
    def __init__(self, folder: str, *, overwrite: bool) -> None:
        names = (
            "weld.zarr",
            "weld.png",
            "deviations.png",
            "drawing.stl",
            "rules.toml",
            "report.html",
        )
        self.volume, *self.files = (as_path(folder) / name for name in names)
        self.overwrite = overwrite
        access.check_target(path := absolute_location(self.volume), "volume", overwrite=overwrite)
        self._output = OutputFiles(*self.files, store=path, overwrite=overwrite)

    def run(self, runner: Runner) -> xr.Dataset:
        """The inspected part."""
        size = f"{_SLICES} slices of {_GRID.size}² from {_VIEWS} views"
        runner.emit(Note(f"Scanning a pipe weld on a realistic scanner: {size}"))
        geometry = ConeBeam(
            angles_deg=np.arange(_VIEWS) * 360 / _VIEWS,
            columns=_GRID.size,
            rows=_SLICES,
            pitch=2 * _GRID.pixel_size,
            source_to_axis=150,
            source_to_detector=300,
        )
        heights = geometry.slice_heights(_GRID)
        exact = _STEEL * _SCANNED.sinogram(geometry, _GRID)
        readings = readings_of(exact, _PHYSICS, Noise(photons=_PHOTONS))
        scan = calibrate(make_scan(readings, geometry), preprocess=FITTED_PHYSICS)

        middle = _SLICES // 2
        slices = {"truth": _STEEL * _SCANNED.draw(_GRID, heights[middle])}
        for method in _METHODS:
            output = self.volume if method is _METHODS[-1] else None
            job = VolumeJob(scan, method, grid=_GRID, output=output, overwrite=self.overwrite)
            slices[f"{method.name}, {_VIEWS} views"] = run(job, runner)["mu"][middle].values

        inner, outer = (shape.a * _GRID.width / 2 for shape in (_BORE, _PIPE))
        drawing = trimesh.creation.annulus(inner, outer, _SLICES * _GRID.pixel_size, sections=360)
        acceptance = Acceptance.of(tomllib.loads(_RULES), drawing)
        inspection = acceptance.job(volume := open_volume(self.volume)).run(runner)
        keep_flaws(store := absolute_location(self.volume), flaws := inspection.flaws)
        (record := InspectionRecord.of(inspection, acceptance)).keep(store)
        runner.emit(Note(list_in_words(flaws)))

        assert record.maps is not None
        deviations = deviation_picture(record.maps.deviations, _TOLERANCE)
        deviations.suptitle(f"The pipe against its drawing: {record.verdict.decision}")
        is_shown = abs(flaws["z"] - heights[middle]) < flaws["diameter"] / 2
        contents = [
            _png(_side_by_side(slices, flaws.isel(flaw=is_shown))),
            _png(deviations),
            trimesh.exchange.stl.export_stl(drawing),
            _RULES.encode(),
            volume_page(volume, "weld", Findings(volume.attrs, record=record), {})[1].encode(),
        ]
        self._output.write(zip(self._output.paths, ([one] for one in contents), strict=True))
        return inspection.parts


def _png(figure: Figure) -> bytes:
    figure.savefig(png := io.BytesIO())
    return png.getvalue()


def _side_by_side(slices: dict[str, NDArray[np.float32]], flaws: xr.Dataset) -> Figure:
    """The last slice has a ring round each of the flaws."""
    figure, half = Figure(figsize=(3.2 * len(slices), 3.5), layout="constrained"), _GRID.width / 2
    for axes, (title, image) in zip(figure.subplots(1, len(slices)), slices.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1.15 * _STEEL, extent=(-half, half) * 2)
        axes.set_title(title)
        axes.set_axis_off()
    for x, y, diameter in zip(flaws["x"], flaws["y"], flaws["diameter"], strict=True):
        axes.add_patch(Circle((x, y), diameter / 2 + _RING_GAP, fill=False, color="#ff6a1a"))
    return figure
