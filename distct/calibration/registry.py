"""The findings, in the order in which they are estimated, and what is done with all of them."""

from collections.abc import Collection, Mapping
from typing import Any

from distct import diagnostics
from distct.calibration import detector, residual
from distct.calibration.detector.edges import LingeringTexture
from distct.calibration.detector.kind import KindOfValues
from distct.calibration.geometry import (
    alignment,
    angles,
    axis,
    coverage,
    direction,
    drift,
    roll,
    shifts,
)
from distct.calibration.physics import blur, hardening, haze, inserts
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.compat.diagnostics import stored_diagnostics
from distct.io.row_reader import RowReader
from distct.preprocess.steps import Steps

FINDINGS: tuple[Finding[Any], ...] = (
    *detector.FINDINGS,
    LingeringTexture(),
    angles.Standstill(),
    angles.Arc(),
    shifts.Shifts(),
    roll.Roll(),
    direction.Direction(),
    axis.Axis(),
    alignment.Alignment(),
    alignment.Tilt(),
    drift.Drift(),
    blur.Blur(),
    haze.Haze(),
    hardening.TubeSpectrum(),
    hardening.Hardening(),
    inserts.MainMaterial(),
    coverage.Coverage(),
    residual.ResidualCheck(),
    roll.Unrolling(),
    direction.DirectionConfirmed(),
)


def switched_off(steps: Steps) -> set[str]:
    """The keys of the findings that the user does not want."""
    return {one.key for one in FINDINGS if one.switch and not getattr(steps, one.switch)}


def estimate(reader: RowReader, settled: Collection[str], threads: int = 1) -> Calibration:
    """Everything that a sample of the scan shows, but for the findings whose keys are `settled`."""
    sample = Sample.of(reader, settled, threads)
    calibration, original = Calibration({}, sample.raw.diagnostics), sample.reader
    for finding in FINDINGS:
        # No volume accounts for values of the wrong kind, and there is no need to say so twice.
        is_futile = finding.needs_reconstruction and calibration[KindOfValues]
        if finding.key not in settled and not is_futile:
            before, calibration = calibration, finding.estimate(sample, calibration)
            if any(calibration[one] != before[one] for one in FINDINGS):
                sample = sample.through(applied(original, calibration))
    return calibration


def applied(reader: RowReader, calibration: Calibration) -> RowReader:
    """The reader, with every finding applied to it in turn."""
    for finding in FINDINGS:
        if calibration[finding] != finding.default:
            reader = finding.applied(reader, calibration)
    return reader


def to_attrs(calibration: Calibration) -> dict[str, Any]:
    """The record as the attributes of a scan or a volume."""
    findings = {one.key: one.default for one in FINDINGS} | dict(calibration.values)
    return {"findings": findings, **diagnostics.to_attrs(calibration.diagnostics)}


def from_attrs(attrs: Mapping[str, Any], settled: Collection[str]) -> Calibration:
    """The inverse of `to_attrs`, without the findings whose keys are `settled`."""
    values = {key: value for key, value in attrs.get("findings", {}).items() if key not in settled}
    return Calibration(values, tuple(stored_diagnostics(attrs)))
