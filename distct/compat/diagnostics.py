"""Releases before 0.2.0 stored sentences with no severity."""

from collections.abc import Mapping
from typing import Any

from distct.diagnostics import Diagnostic
from distct.identity import CHOICE
from distct.methods.base import Choice

_CODE = "earlier_release"
_RESIDUAL_NOTE = "A coarse volume misses"  # An imported scan kept only this trace of that check.


def released_diagnostics(attrs: Mapping[str, Any]) -> list[Diagnostic]:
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


def released_result(result: dict[str, Any]) -> dict[str, Any]:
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
