"""The one verdict, which the terminal, the report, the viewer and a batch all show."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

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


NO_SCALE = Diagnostic(
    "no_scale", "untrusted", "The scan states no pixel size in mm.", "Give one with --pitch."
)
_CRACK_LENGTH = 2  # A flaw that is so many times as long as the limit on diameters may be a crack.


@dataclass(frozen=True)
class Ruling:
    """What the rules make of a part, in sentences.

    Attributes:
        breaches: The rules that it breaks.
        doubts: What keeps it from passing all the same.
        omissions: What was not examined.
    """

    breaches: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    omissions: tuple[str, ...] = ()


@dataclass(frozen=True)
class FlawLimit:
    """The largest diameter in mm that a part's flaws may have, and what its volume shows."""

    max_flaw: float
    largest_flaw: float
    voxel_size: float
    length_unit: str
    smallest_flaw: float | None = None  # Volumes of earlier releases state none.
    longest_flaw: float = 0.0
    omissions: tuple[str, ...] = ()

    @staticmethod
    def is_long(length: Any, max_diameter: Any) -> Any:
        """A crack holds little volume, so a limit on diameters alone does not speak for it."""
        return length > _CRACK_LENGTH * max_diameter

    def diagnostics(self) -> list[Diagnostic]:
        """What keeps this volume from being held to the limit."""
        if self.length_unit != "mm":
            return [NO_SCALE]
        code, subject, least = "smallest_flaw", "This volume", self.smallest_flaw
        if least is None:
            code, subject = "coarse_voxels", f"Voxels of {self.voxel_size:.3g} mm"
            least = FEWEST_VOXELS * self.voxel_size
        if self.max_flaw >= least:
            return []
        message = (
            f"{subject} may not show a flaw under {beyond(least, self.max_flaw)} mm, and the "
            f"limit is {self.max_flaw:.10g} mm."
        )
        return [Diagnostic(code, "incomplete", message)]

    def ruling(self) -> Ruling:
        size = beyond(self.largest_flaw, self.max_flaw)
        breach = f"Its largest flaw is {size} mm across, over the limit of {self.max_flaw:.10g} mm."
        doubt = f"A flaw is {self.longest_flaw:.3g} mm long, and no max_length was given."
        is_long = self.is_long(self.longest_flaw, self.max_flaw)
        is_over = self.largest_flaw > self.max_flaw
        return Ruling((breach,) * bool(is_over), (doubt,) * bool(is_long), self.omissions)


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


def verdict_on(
    diagnostics: Iterable[Diagnostic], limit: FlawLimit | Ruling | None = None
) -> Verdict:
    """A broken rule fails a part unless the volume may be wrong. A pass needs all flaws to show."""
    own = _gravest_first(diagnostics)
    volume = (*(_SOUNDNESS[own[0].severity] if own else _SOUND), tuple(map(str, own)))
    if limit is None:
        return Verdict(*volume)
    if isinstance(limit, FlawLimit):
        own, limit = _gravest_first(own + limit.diagnostics()), limit.ruling()
    doubts = [one for one in own if one.severity != "repaired"]
    soundness = _SOUNDNESS[doubts[0].severity][0] if doubts else "sound"
    if soundness != "untrusted" and limit.breaches:
        return Verdict(*volume, "fail", " ".join([*limit.breaches, *limit.omissions]))
    decision: Any = "pass" if soundness in ("sound", "unchecked") and not limit.doubts else "unsure"
    sentences = dict.fromkeys([*limit.doubts, *map(str, doubts), *limit.omissions])
    return Verdict(*volume, decision, " ".join(sentences))


def beyond(value: float, *limits: float) -> str:
    """The value with three digits, or with as many more as keep it on its side of each limit."""
    shown = (np.format_float_positional(value, n, False, False, "-") for n in range(3, 18))
    sides = np.sign(np.subtract(value, limits))
    return next(one for one in shown if (np.sign(np.subtract(float(one), limits)) == sides).all())


def place_in_words(place: Iterable[float]) -> str:
    return "({:.4g}, {:.4g}, {:.4g})".format(*(round(float(one), 2) + 0.0 for one in place))


def smallest_flaw_of(volume: Mapping[str, Any], flaws: Mapping[str, Any], voxel: float) -> float:
    """The least that both a volume and its list of flaws show, by their attributes."""
    return max(volume.get("smallest_flaw", FEWEST_VOXELS * voxel), flaws.get("smallest_flaw", 0))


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
    """Among equals the held-out error leads, since it speaks of the whole volume."""
    every = sorted(distinct(diagnostics), key=lambda one: one.code != "held_out_error")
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
