"""Look at a few rows of a file, to learn what its header does not say."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distct.errors import InputError
from distct.formats.frames import Frames
from distct.geometry import Beam, CircularBeam, ConeBeam
from distct.geometry.beams import Floats
from distct.geometry.coverage import arc_of
from distct.jobs.source import Source
from distct.preprocess import axis, plausibility, roll
from distct.preprocess.rows import Readings

_ROWS_READ, _ROWS_USED = 9, 3
_VIEWS_AVERAGED = 120
_NEARLY_A_FAN = 0.02  # radians from the source's plane


@dataclass(frozen=True)
class Findings:
    geometry: Beam
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    roll_deg: float = 0.0  # of the detector, to be undone


def survey(source: Source, _: object = None) -> Findings:
    raw = source.raw
    readings = source.readings(telling_rows(raw.geometry, raw.frames.shape[1]))
    doubt = plausibility.doubt_about_values(
        np.stack([row.views for row in readings], axis=1), raw.values, raw.frames.path
    )
    usable = _plainly_converted(source, readings)
    if not usable:
        raise InputError(
            f"{raw.frames.path} holds no usable readings: they are NaN, or no brighter than the "
            "darks. Check the file, and that flats and darks are not swapped."
        )
    findings = Findings(raw.geometry, list(raw.notes), [*raw.doubts, *filter(None, [doubt])])
    if not isinstance(raw.geometry, CircularBeam):
        return findings
    findings = find_geometry(
        np.stack(usable, axis=1),
        findings,
        center=not raw.center_known,
        sense=source.steps.find_direction,
    )
    return _with_roll(findings, source) if raw.roll_deg else findings


def telling_rows(geometry: Beam, rows: int) -> slice:
    """A few, spread over the detector or, in a cone, over the part where rows are nearly fans."""
    first, last = 0, rows - 1
    if isinstance(geometry, ConeBeam):
        reach = max(_NEARLY_A_FAN / (geometry.slice_spacing * geometry.convergence), 2)
        middle = min(max(geometry.plane_row, 0), last)
        first, last = max(round(middle - reach), 0), min(round(middle + reach), last)
    step = (last - first) // _ROWS_READ + 1
    return slice(first + (last - first) % step // 2, last + 1, step)


def _plainly_converted(source: Source, readings: list[Readings]) -> list[Any]:
    """The line integrals of those that hold any."""
    chain = replace(source.chain, steps=replace(source.steps, repair=True, stripes=False))
    return [chain.finish(row, []).values for row in map(chain.convert, readings) if not row.blank]


def _with_roll(findings: Findings, source: Source) -> Findings:
    geometry, stated = findings.geometry, abs(source.raw.roll_deg)
    assert isinstance(geometry, ConeBeam)
    whole_turn = arc_of(geometry.angles_deg).closed
    if sign := whole_turn and roll.confirmed_sign(_mean_view(source.raw.frames), geometry, stated):
        note = f"Undid the detector's roll of {stated:.3g} degrees, which the data confirm."
        return replace(findings, notes=[*findings.notes, note], roll_deg=sign * stated)
    warning = (
        f"The header gives a roll of {stated:.3g} degrees. The data don't show its sign, so it is "
        f"not undone: it blurs the first and last slices by {roll.blur(geometry, stated):.1f} "
        "pixels."
    )
    return replace(findings, warnings=[*findings.warnings, warning])


def _mean_view(frames: Frames) -> Floats:
    """As line integrals, but for a constant."""
    picked = np.unique(np.arange(_VIEWS_AVERAGED) * len(frames) // _VIEWS_AVERAGED)
    total = np.zeros(frames.shape[1:])
    for view in picked:
        total -= np.log(np.fmax(frames.read(slice(view, view + 1))[0], 1.0))
    return total / len(picked)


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
            fallback = "the middle column" if geometry.center is None else "the header's"
            warnings.append(f"Can't find the centre: {found.doubt}. Using {fallback}. {remedy}")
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
