"""Look at a few rows of a file, to learn what its header does not say."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distct.errors import InputError
from distct.geometry import Beam, CircularBeam
from distct.geometry.beams import Floats
from distct.jobs.source import Source
from distct.preprocess import axis, plausibility

_ROWS_READ, _ROWS_USED = 9, 3


@dataclass(frozen=True)
class Findings:
    geometry: Beam
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def survey(source: Source, _: object = None) -> Findings:
    raw = source.raw
    rows = raw.frames.shape[1]
    step = -(-rows // _ROWS_READ)
    readings = source.readings(slice((rows - 1) % step // 2, None, step))
    doubt = plausibility.doubt_about_values(
        np.stack([row.views for row in readings], axis=1), raw.values, raw.frames.path
    )
    chain = replace(source.chain, steps=replace(source.steps, repair=True, stripes=False))
    converted = [chain.convert(row) for row in readings]
    usable = [chain.finish(row, []).values for row in converted if not row.blank]
    if not usable:
        raise InputError(
            f"{raw.frames.path} holds no usable readings: they are NaN, or no brighter than the "
            "darks. Check the file, and that flats and darks are not swapped."
        )
    findings = Findings(raw.geometry, warnings=[doubt] if doubt else [])
    if not isinstance(raw.geometry, CircularBeam):
        return findings
    return find_geometry(
        np.stack(usable, axis=1),
        findings,
        center=not raw.center_known,
        sense=source.steps.find_direction,
    )


def find_geometry(sinograms: Any, so_far: Findings, *, center: bool, sense: bool) -> Findings:
    geometry, notes, warnings = so_far.geometry, list(so_far.notes), list(so_far.warnings)
    assert isinstance(geometry, CircularBeam)
    sinograms = _fullest_rows(sinograms)
    if sense and geometry.convergence:
        found_sense = axis.find_sense(sinograms, geometry, None if center else geometry.axis_column)
        if found_sense is None:
            notes.append(
                "The data don't show which way the table turned, so the angles stand as given."
            )
        elif found_sense < 0:
            geometry = replace(geometry, angles_deg=-geometry.angles_deg)
            warnings.append(
                "The data show that the table turned the other way, so the angles are reversed."
            )
    if center:
        found = axis.find_center(sinograms, geometry)
        remedy = "Give it with --center (center= in Python) if you know it."
        if found.center is None:
            warnings.append(
                f"Can't find the centre: {found.doubt}. Using the middle column. {remedy}"
            )
        else:
            geometry = replace(geometry, center=round(found.center, 2))
            notes.append(f"Found the centre at column {geometry.center:g}.")
            if found.doubt:
                warnings.append(
                    f"The centre found, {geometry.center:g}, is unsure: {found.doubt}. {remedy}"
                )
    return Findings(geometry, notes, warnings)


def _fullest_rows(sinograms: Any) -> Floats:
    """Those with the most in them, but rather ones where the object stays on the detector."""
    contrast = sinograms.std(axis=(0, 2))
    whole = np.array([not any(axis.reaches_ends(sinograms[:, [k]])) for k in range(len(contrast))])
    worthwhile = contrast >= 0.3 * contrast.max()
    candidates = np.flatnonzero(worthwhile & whole if (worthwhile & whole).any() else worthwhile)
    return sinograms[:, candidates[np.argsort(-contrast[candidates])[:_ROWS_USED]]].astype(
        np.float64
    )
