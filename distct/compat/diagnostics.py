"""Read the diagnostics that any release stored. Those before 0.2.0 gave them no severity."""

from collections.abc import Mapping
from typing import Any

from distct.diagnostics import Diagnostic
from distct.identity import CHOICE
from distct.methods.base import Choice

_CODE = "earlier_release"
_RESIDUAL_NOTE = "A coarse volume misses"  # An imported scan kept only this trace of that check.


def stored_diagnostics(attrs: Mapping[str, Any]) -> list[Diagnostic]:
    """Those in the attributes of a scan, a volume or a list of flaws."""
    if "diagnostics" not in attrs:
        return _released_diagnostics(attrs)
    return [Diagnostic(**fields) for fields in attrs["diagnostics"]]


def why_release_left_unchecked(attrs: Mapping[str, Any]) -> str | None:
    """For a volume that records no step `check`, the cause if that lies in its release."""
    if "preprocess" in attrs or "method_revision" not in attrs:
        return "The first release of distct read this scan, and kept no verdict on it."
    return None


def _released_diagnostics(attrs: Mapping[str, Any]) -> list[Diagnostic]:
    """Nothing tells how grave an old warning was, so each counts as the gravest."""
    warnings = attrs.get("warnings", ())
    found = [Diagnostic(_CODE, "untrusted", warning) for warning in warnings]
    for note in attrs.get("notes", ()):
        if note not in warnings:
            code = "residual" if note.startswith(_RESIDUAL_NOTE) else _CODE
            found.append(Diagnostic(code, "note", note))
    if not warnings and "choice" in attrs:
        found += Choice(**CHOICE.arguments(attrs["choice"])).diagnostics
    if "slices" in attrs or attrs.get("computed_size", 0) > attrs.get("grid", {}).get("size", 0):
        found.append(Diagnostic(_CODE, "cropped", "Only some of the part was reconstructed."))
    return found


def upgraded_batch_result(result: dict[str, Any]) -> dict[str, Any]:
    """A batch's record of one scan, with its two lists of sentences turned into diagnostics."""
    if "diagnostics" in result:
        return result
    lists = {"untrusted": result["warnings"], "cropped": result["omissions"]}
    found = [
        {"code": _CODE, "severity": severity, "message": sentence}
        for severity, sentences in lists.items()
        for sentence in sentences
    ]
    rest = {key: result[key] for key in result.keys() - {"warnings", "omissions"}}
    return rest | {"diagnostics": found}
