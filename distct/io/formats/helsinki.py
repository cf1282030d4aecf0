"""The MAT files of the University of Helsinki and the Finnish Inverse Problems Society."""

from pathlib import Path

import numpy as np

from distct.geometry import FanBeam
from distct.io.formats import matlab
from distct.io.formats.raw import RawScan

NAME = "Helsinki MAT"

_STRUCTS = ("CtDataFull", "CtData", "CtDataLimited")
# These line integrals are the plain logarithm of a tube's counts, so the physics is still in them.
_PHYSICS = dict.fromkeys(("blur", "glare", "scatter", "beam_hardening"), "auto")


def recognises(path: Path) -> bool:
    """Whether it is a MAT file with one of their structs."""
    return matlab.is_mat(path) and any(name in _STRUCTS for name in matlab.variable_shapes(path))


def read(path: Path) -> RawScan:
    """The fan-beam scan, whose values are line integrals about a centred axis."""
    present = matlab.variable_shapes(path)
    name = next(name for name in _STRUCTS if name in present)
    with matlab.open_variable(path, name) as struct:
        sinogram, parameters = struct["sinogram"], struct["parameters"]
        axes = ("view", "column") if sinogram.ndim == 2 else ("column", "view", "row")
        frames = matlab.frames_of(path, f"{name}.sinogram", sinogram, axes)
        geometry = FanBeam(
            angles_deg=np.ravel(parameters["angles"]),
            columns=frames.shape[2],
            pitch=np.ravel(parameters["pixelSizePost"])[0],
            source_to_axis=np.ravel(parameters["distanceSourceOrigin"])[0],
            source_to_detector=np.ravel(parameters["distanceSourceDetector"])[0],
        )
    return RawScan(frames, geometry, "line-integrals", center_known=True, preprocess=_PHYSICS)
