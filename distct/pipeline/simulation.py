"""From a phantom to a lazy scan."""

import functools
import os
import uuid
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task
from numpy.typing import ArrayLike

from distct import checks
from distct.checks import counted
from distct.errors import InputError
from distct.geometry import Grid, Trajectory
from distct.io.formats.pictures import read_picture
from distct.io.store.scan import make_scan, rows_per_chunk
from distct.io.store.shards import checksum
from distct.operators.setup import Setup
from distct.pipeline.importing import ImportJob
from distct.runtime.planner import require_room
from distct.runtime.runner import ThreadRunner
from distct.simulate.detector import BYTES_PER_READING, HAZE_BYTES_PER_VIEW, Detector
from distct.simulate.phantoms import PHANTOMS
from distct.simulate.physics import Physics, Stack
from distct.simulate.pictures import Picture
from distct.simulate.scanner import Scanner
from distct.simulate.scanning import SMALLER, Noise, Phantom, Rendering, Specimen


def simulate_scan(
    phantom: str | os.PathLike[str] | ArrayLike,
    geometry: Trajectory,
    grid: Grid | None = None,
    *,
    slices: int | None = None,
    data: Literal["exact", "fine", "matrix"] = "exact",
    model: str = "line",
    attenuation: float = 1.0,
    rnl: float = 0.0,
    sigma: float = 0.0,
    photons: float | None = None,
    electronic_variance: float = 10.0,
    seed: int = 0,
    hardening: float = 0.0,
    spot_blur: float = 0.0,
    scintillator_blur: float = 0.0,
    glare: float = 0.0,
    scatter: float = 0.0,
) -> xr.Dataset:
    """A lazy scan of a phantom that fills `grid`. Its variable `truth` is (row, y, x).

    Where a cone's slices don't follow its rows, as on a helix, `truth` is (z, y, x). A scan with
    any of the last five effects needs `calibrate`, which fits them as it would a real scanner's.

    Args:
        phantom: A name such as "shepp-logan" or "weld", an image file, or an array.
        geometry: The scanner.
        grid: By default, the geometry's own.
        slices: How many, one pixel apart. By default 1, or as many as the image has. A cone
            has those that its geometry and the grid give it.
        data: From exact chords, from a grid twice as fine (as images always are), or from the
            reconstruction's own matrix.
        model: The weights of that matrix, as in `Projector`.
        attenuation: The mu that the phantom's value of 1 stands for.
        rnl: Gaussian noise e with |e| / |y| exactly this.
        sigma: Gaussian noise with this deviation.
        photons: Counting noise, with this many in the open beam and `electronic_variance` added.
        electronic_variance: The variance of Gaussian noise on those counts.
        seed: Of the noise.
        hardening: The deviation of mu over the tube's spectrum, as a share of its mean.
        spot_blur: The deviation of the focal spot's blur, in the detector's pixels.
        scintillator_blur: That of the scintillator, which blurs the photons' noise too.
        glare: The share of the light that is spread far over the detector.
        scatter: The strength of the part's scatter.
    """
    setup = Setup(geometry, grid or geometry.default_grid(), model)
    if slices is None:
        slices = (
            geometry.slice_axis(setup.grid).number if geometry.crosses_slices else setup.grid.slices
        )
    specimen = specimen_of(
        phantom_from(phantom), setup.grid, slices, Rendering(data=data, attenuation=attenuation)
    )
    noise = Noise(
        rnl=rnl, sigma=sigma, photons=photons, electronic_variance=electronic_variance, seed=seed
    )
    physics = Physics(
        hardening=hardening,
        spot_blur=spot_blur,
        scintillator_blur=scintillator_blur,
        glare=glare,
        scatter=scatter,
    )
    name = os.fspath(phantom) if isinstance(phantom, str | os.PathLike) else "an array"
    require_room(chunk_bytes(specimen, geometry, physics), ThreadRunner().workers(), SMALLER)
    return scan_of(specimen, setup, physics, noise, name)


def simulation_job(
    phantom: str,
    output: str,
    *,
    grid: Grid,
    slices: int | None,
    scanner: Scanner,
    pitch: float | None,
    center_row: float | None,
    rendering: Rendering,
    physics: Physics,
    noise: Noise,
    overwrite: bool,
) -> ImportJob:
    """The job of `distct simulate`. With no `pitch`, there is a ray for each pixel."""
    if pitch is None:
        pitch = grid.pixel_size / replace(scanner, center=None).around(grid).ray_spacing
    specimen = specimen_of(phantom_from(phantom), grid, slices, rendering, cube=scanner.scans_cubes)
    geometry = replace(scanner, pitch=pitch).around(grid, specimen.slices, center_row)
    specimen = specimen.scanned_by(geometry)
    task_bytes = chunk_bytes(specimen, geometry, physics)
    setup = Setup(geometry, specimen.grid)
    scan = scan_of(specimen, setup, physics, noise, phantom).drop_vars("truth")
    return ImportJob(scan, output, overwrite=overwrite, task_bytes=task_bytes, remedy=SMALLER)


def phantom_from(given: Any, folder: Path = Path()) -> Phantom:
    if isinstance(given, str | os.PathLike):
        if not Path(given).suffix:
            return PHANTOMS[checks.choice("phantom", str(given).replace("_", "-"), PHANTOMS)]()
        given = read_picture(folder / Path(given).expanduser())
    values = checks.frozen_array("The image", given).astype(np.float32)
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(f"The image has shape {values.shape}. It must be (y, x) or (z, y, x).")
    values, side = values.reshape(-1, *values.shape[-2:]), max(values.shape[-2:])
    margins = [((side - n) // 2, (side - n + 1) // 2) for n in values.shape[1:]]
    return Picture(np.pad(values, [(0, 0), *margins]))


def specimen_of(
    phantom: Phantom, grid: Grid, slices: int | None, how: Rendering, *, cube: bool = False
) -> Specimen:
    own = len(phantom.slices) if isinstance(phantom, Picture) else 1
    own = grid.size if cube and own == 1 else own
    count = checks.count(
        "slices",
        own if slices is None else slices,
        checks.MAX_SLICES if grid.slices else checks.MAX_DETECTOR_SIDE,
    )
    return Specimen(phantom, grid, count, how)


def chunk_bytes(specimen: Specimen, geometry: Trajectory, physics: Physics) -> int:
    """What one task of the scan takes. A scan past the limits is refused."""
    height = rows_per_chunk(geometry.views, geometry.columns) + 2 * physics.halo
    rows = min(height, geometry.rows_for(specimen.slices))
    per_view = (
        0 if physics.is_ideal else HAZE_BYTES_PER_VIEW + BYTES_PER_READING * rows * geometry.columns
    )
    return specimen.scanning_bytes(geometry, rows) + geometry.views * per_view


def scan_of(
    specimen: Specimen, setup: Setup, physics: Physics, noise: Noise, name: str
) -> xr.Dataset:
    geometry, grid, slices = setup.geometry, setup.grid, specimen.slices
    rows, follow_rows = geometry.rows_for(slices), geometry.slices_follow_rows(grid)
    if geometry.crosses_slices and (own := geometry.slice_axis(grid).number) != slices:
        has = f"cone has {counted(own, 'row')}" if follow_rows else f"grid has {own:,}"
        raise InputError(f"This {has}, so slices can't be {slices:,}.")
    height = rows_per_chunk(geometry.views, geometry.columns)
    ideal = functools.partial(specimen.sinogram, geometry, setup.model)
    detector = Detector(ideal, rows, geometry.columns, physics, noise)
    sinogram = _lazy(detector.read, height, (geometry.views, rows, geometry.columns), axis=1)
    draw = functools.partial(specimen.truth, geometry)
    truth = _lazy(draw, height, (slices, grid.size, grid.size), axis=0)
    row_pitch = None if geometry.row_count else grid.pixel_size * geometry.magnification
    scan = make_scan(sinogram, geometry, row_pitch=row_pitch)
    settings = {"phantom": name, **specimen.rendering.settings(), **noise.settings()}
    settings |= physics.settings()
    if isinstance(specimen.phantom, Picture):
        settings["image_checksum"] = checksum({"": specimen.phantom.slices})
    scan = scan.assign(truth=(("row" if follow_rows else "z", "y", "x"), truth))
    return scan.assign_attrs(simulation=settings, grid=grid.to_dict())


def _lazy(
    make: Callable[[range], Stack], height: int, shape: tuple[int, int, int], axis: int
) -> da.Array:
    blocks = [range(shape[axis])[first:][:height] for first in range(0, shape[axis], height)]
    name, chunks = f"simulate_rows-{uuid.uuid4().hex}", [(size,) for size in shape]
    keys = [(name, 0, k, 0) if axis else (name, k, 0, 0) for k in range(len(blocks))]
    graph = {key: Task(key, make, rows) for key, rows in zip(keys, blocks, strict=True)}
    heights = tuple(map(len, blocks))
    return da.Array(graph, name, (*chunks[:axis], heights, *chunks[axis + 1 :]), np.float32)
