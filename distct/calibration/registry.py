"""The findings, in the order in which they are estimated, and what is done with all of them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from distct.calibration import axis, hardening, plausibility, roll, sense
from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import Trajectory
from distct.preprocess.correction import Correction

FINDINGS: tuple[Finding[Any], ...] = (
    sense.Sense(),
    axis.Axis(),
    roll.Roll(),
    hardening.Hardening(),
)


def estimate(sample: Sample) -> Calibration:
    """Everything that the sample shows and that is not settled already."""
    calibration = plausibility.first_look(sample)
    for finding in FINDINGS:
        if finding.key not in sample.settled:
            calibration = finding.estimate(sample, calibration)
            geometry = finding.corrected_geometry(sample.geometry, calibration[finding])
            sample = replace(sample, geometry=geometry)
    return calibration


def corrected(geometry: Trajectory, calibration: Calibration) -> Trajectory:
    """The geometry, with every finding applied to it in turn."""
    for finding in FINDINGS:
        geometry = finding.corrected_geometry(geometry, calibration[finding])
    return geometry


def corrections(geometry: Trajectory, calibration: Calibration) -> tuple[Correction, ...]:
    """What must be done to the line integrals, whose `corrected` geometry this is."""
    return tuple(
        filter(None, (one.sinogram_correction(geometry, calibration[one]) for one in FINDINGS))
    )


def to_attrs(calibration: Calibration) -> dict[str, Any]:
    """The record as the attributes of a scan or a volume."""
    findings = {finding.key: calibration[finding] for finding in FINDINGS}
    return {"findings": findings, "notes": [*calibration.notes, *calibration.warnings]}


def from_attrs(attrs: Mapping[str, Any], settled: Collection[str]) -> Calibration:
    """The inverse of `to_attrs`, without the findings whose keys are `settled`."""
    values = {key: value for key, value in attrs.get("findings", {}).items() if key not in settled}
    return Calibration(values, tuple(attrs.get("notes", ())))
