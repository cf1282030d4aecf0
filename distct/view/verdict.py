"""Whether the data behind a volume can be trusted, from what its store records."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from distct.calibration.misfit import Misfit
from distct.checks import counted
from distct.identity import CHOICE
from distct.methods.base import Choice

_MISFIT_NOTE = "A coarse volume misses"  # A volume of an imported scan keeps only the sentence.


@dataclass(frozen=True)
class Verdict:
    """One sentence on the data, and the warnings that led to it."""

    state: Literal["sound", "untrusted", "unchecked"]
    sentence: str
    warnings: tuple[str, ...] = ()


def verdict_on(attrs: Mapping[str, Any]) -> Verdict:
    """The verdict from a volume's attributes. The mere absence of warnings is not enough."""
    choice = Choice(**CHOICE.arguments(attrs["choice"])) if "choice" in attrs else None
    warnings = tuple(attrs.get("warnings", ()))
    if not warnings and choice and choice.doubt:  # The first release kept no list of warnings.
        warnings = (choice.doubt,)
    if warnings:
        raised = counted(len(warnings), "warning")
        return Verdict("untrusted", f"The data can't be trusted: they raised {raised}.", warnings)
    if "warnings" not in attrs or not attrs.get("preprocess", {}).get(Misfit.switch):
        return Verdict("unchecked", f"The data were not checked: {_why_unchecked(attrs)}.")
    were_compared = (
        attrs.get("findings", {}).get(Misfit.key) is not None
        or any(note.startswith(_MISFIT_NOTE) for note in attrs.get("notes", ()))
        or (choice is not None and choice.held_out_error is not None)
    )
    if not were_compared:
        cause = "nothing tested whether the views agree with each other"
        return Verdict("unchecked", f"The data were not checked in full: {cause}.")
    return Verdict("sound", "The data are sound: no check of the scan raised a warning.")


def _why_unchecked(attrs: Mapping[str, Any]) -> str:
    if attrs.get("preprocess", {}).get(Misfit.switch) is False:
        return "the check was switched off"
    if "simulation" in attrs:
        return "the scan is simulated"
    if "preprocess" in attrs or "method_revision" not in attrs:
        return "the first release of distct read this scan, and kept no verdict on it"
    return "the scan came as an array, and did not go through distct.calibrate"
