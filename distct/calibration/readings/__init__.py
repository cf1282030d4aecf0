"""Findings about the readings themselves. They come before those about the geometry."""

from typing import Any

from distct.calibration.record import Finding

FINDINGS: tuple[Finding[Any], ...] = ()
