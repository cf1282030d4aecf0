"""The diagnostics that a scan, a volume or a list of flaws keeps in its attributes."""

from collections.abc import Mapping
from typing import Any

from distct.compat.diagnostics import released_diagnostics
from distct.diagnostics import Diagnostic


def stored_diagnostics(attrs: Mapping[str, Any]) -> list[Diagnostic]:
    if "diagnostics" not in attrs:
        return released_diagnostics(attrs)
    return [Diagnostic(**fields) for fields in attrs["diagnostics"]]
