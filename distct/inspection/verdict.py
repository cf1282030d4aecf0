"""The one verdict, which the terminal, the report, the viewer and a batch all show."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from distct.compat.diagnostics import stored_diagnostics, why_release_left_unchecked
from distct.diagnostics import Diagnostic, Severity, distinct

Soundness = Literal["sound", "unchecked", "incomplete", "untrusted"]

FEWEST_VOXELS = 3  # Where nothing better is known, a flaw must be so many voxels across to show.
# The gravest severity that is present gives the volume's soundness.
_SOUNDNESS: dict[Severity, tuple[Soundness, str]] = {
    "untrusted": ("untrusted", "This volume can't be trusted: it may show false flaws."),
    "incomplete": ("incomplete", "This volume may not show every flaw."),
    "cropped": ("incomplete", "This volume holds only some of the part."),
    "unchecked": ("unchecked", "The data were not checked in full."),
    "repaired": ("sound", "The data are sound: what was wrong with them has been repaired."),
}
_SOUND: tuple[Soundness, str] = "sound", "The data are sound: no check raised a warning."


@dataclass(frozen=True)
class FlawLimit:
    """The largest diameter in mm that a part's flaws may have, and what its volume shows."""

    max_flaw: float
    largest_flaw: float
    voxel_size: float
    length_unit: str
    smallest_flaw: float | None = None  # Volumes of earlier releases state none.

    def diagnostics(self) -> list[Diagnostic]:
        """What keeps this volume from being held to the limit."""
        if self.length_unit != "mm":
            message = "The scan states no pixel size in mm."
            return [Diagnostic("no_scale", "untrusted", message, "Give one with --pitch.")]
        code, subject, least = "smallest_flaw", "This volume", self.smallest_flaw
        if least is None:
            code, subject = "coarse_voxels", f"Voxels of {self.voxel_size:.3g} mm"
            least = FEWEST_VOXELS * self.voxel_size
        if self.max_flaw >= least:
            return []
        message = (
            f"{subject} may not show a flaw under {least:.3g} mm, and the limit is "
            f"{self.max_flaw:g} mm."
        )
        return [Diagnostic(code, "incomplete", message)]


@dataclass(frozen=True)
class Verdict:
    """How far a volume can be trusted and, under a limit, whether its part is good.

    Attributes:
        soundness: That of the volume and its list of flaws.
        sentence: The same in words.
        remarks: The sentences of all diagnostics but the notes, with the gravest first.
        decision: "pass", "fail" or "unsure". It is empty without a limit.
        reason: Why the decision is not a plain pass.
    """

    soundness: Soundness
    sentence: str
    remarks: tuple[str, ...]
    decision: Literal["", "pass", "fail", "unsure"] = ""
    reason: str = ""


def verdict_on(diagnostics: Iterable[Diagnostic], limit: FlawLimit | None = None) -> Verdict:
    """A flaw over the limit fails a part unless it may be false. A pass needs all flaws to show."""
    own = _gravest_first(diagnostics)
    volume = (*(_SOUNDNESS[own[0].severity] if own else _SOUND), tuple(map(str, own)))
    if limit is None:
        return Verdict(*volume)
    doubts = [
        one for one in _gravest_first(own + limit.diagnostics()) if one.severity != "repaired"
    ]
    soundness = _SOUNDNESS[doubts[0].severity][0] if doubts else "sound"
    if soundness != "untrusted" and limit.largest_flaw > limit.max_flaw:
        reason = f"Its largest flaw is over the limit of {limit.max_flaw:g} mm."
        return Verdict(*volume, "fail", reason)
    decision: Any = "pass" if soundness in ("sound", "unchecked") else "unsure"
    return Verdict(*volume, decision, " ".join(map(str, doubts)))


def smallest_flaw_in_words(volume: Mapping[str, Any]) -> str:
    """From a volume's attributes. It is empty if they state none."""
    if "smallest_flaw" not in volume:
        return ""
    unit = "mm" if volume["length_unit"] == "mm" else "pixels"
    return (
        f"The resolution is about {volume['resolution']:g} {unit}, and a pore under "
        f"{volume['smallest_flaw']:g} {unit} across may be missed."
    )


def _gravest_first(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    every = distinct(diagnostics)
    return [one for severity in _SOUNDNESS for one in every if one.severity == severity]


def diagnostics_of(
    volume: Mapping[str, Any], flaws: Mapping[str, Any] | None = None
) -> list[Diagnostic]:
    """All that bears on the verdict, from the attributes of a volume and of its list of flaws."""
    found = stored_diagnostics(volume)
    if cause := _why_unchecked(volume, {one.code for one in found}):
        found.append(Diagnostic("unchecked", "unchecked", cause))
    return found + stored_diagnostics(flaws or {})


def _why_unchecked(attrs: Mapping[str, Any], codes: set[str]) -> str | None:
    """The mere absence of warnings is not enough: something must have compared the views."""
    if form := attrs.get("foreign_format"):
        return f"The volume came as {form}, so distct could not check the scan behind it."
    if is_on := attrs.get("preprocess", {}).get("check"):
        errors = (
            attrs.get("findings", {}).get("misfit"),
            attrs.get("choice", {}).get("held_out_error"),
        )
        were_compared = "residual" in codes or errors != (None, None)
        return None if were_compared else "Nothing tested whether the views agree with each other."
    if is_on is False:
        return "The check of the scan was switched off."
    if "simulation" in attrs:
        return "The scan is simulated, so it was not checked."
    as_array = "The scan came as an array, and did not go through distct.calibrate."
    return why_release_left_unchecked(attrs) or as_array
