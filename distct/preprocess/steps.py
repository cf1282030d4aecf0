"""Which steps turn a file's values into line integrals."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.parameters import CustomValue, Parameterised, parameter

_LIMITS = {"blur": 4, "glare": 0.5, "scatter": 1}


class Polynomial(tuple[float, ...], CustomValue):
    """The coefficients of y, y^2 and so on."""

    ACCEPTS: ClassVar[str] = "the coefficients of y, y^2 ..., such as 1,0.1, false"

    @classmethod
    def from_user(cls, value: Any) -> Self | None:
        """Read the coefficients from a sequence, or from text such as "1,0.1". False is None."""
        if str(value).strip().lower() in ("false", "no", "off"):
            return None
        if str(value).strip().lower() in ("true", "yes", "on"):
            raise InputError('To have beam_hardening fitted to the scan, set it to "auto".')
        try:
            terms = re.split(r"[,;\s]+", value.strip("[]() ")) if isinstance(value, str) else value
            coefficients = np.array(terms, np.float64, ndmin=1)
        except (TypeError, ValueError):
            coefficients = np.empty(0)
        if coefficients.ndim != 1 or not coefficients.any():
            raise InputError(f"beam_hardening takes {cls.ACCEPTS}, not {value!r}.")
        return cls(checks.frozen_array("beam_hardening", coefficients).tolist())


class Amount(float, CustomValue):
    """How much there is of one of the scanner's faults."""

    ACCEPTS: ClassVar[str] = "a number, false"

    @classmethod
    def from_user(cls, value: Any) -> Self | Literal["auto"] | None:
        """False and 0 are None, and true is "auto"."""
        word = str(value).strip().lower()
        if word in ("true", "yes", "on"):
            return "auto"
        try:
            return cls(0 if word in ("false", "no", "off") else value) or None
        except (TypeError, ValueError):
            raise InputError(f"Give auto, false or a number, not {value!r}.") from None


def _switch(meaning: str) -> Any:
    """Turns a finding off. What a finding does is stored with the finding, and not as a step."""
    return parameter(True, meaning)


@dataclass(frozen=True, kw_only=True)
class Steps(Parameterised):
    """A switch for each step of preprocessing. docs/preprocessing.md describes them."""

    name: ClassVar[str] = "preprocess"
    flat_field: bool = parameter(True, "Use flats and darks, or the air; false: one level for all.")
    repair: bool = parameter(True, "Fill in NaN, inf, and counts at or below zero or saturated.")
    dead_pixels: bool = parameter(True, "Fill in pixels that don't respond.")
    zingers: bool = parameter(True, "Fill in lone bright spots.")
    stripes: bool = parameter(True, "Remove the stripes that become rings.")
    beam_hardening: Polynomial | Literal["auto"] | None = parameter(
        "auto", "Replace y by this polynomial of it, or by one that is fitted to the scan."
    )
    find_direction: bool = parameter(True, "Reverse the angles if the table turned the other way.")
    blur: Amount | Literal["auto"] | None = parameter(
        "auto", "The blur in pixels. `auto` undoes a cone's."
    )
    glare: Amount | Literal["auto"] | None = parameter(
        "auto", "The share of the light that is spread far."
    )
    scatter: Amount | Literal["auto"] | None = parameter(
        "auto", "The strength of the part's scatter."
    )
    number_type: bool = _switch("Correct a wrong sign or offset of the files' numbers.")
    bad_fields: bool = _switch("Leave out darks that are lit, and flats that are not.")
    bad_patches: bool = _switch("Fill in dead rows and patches, module gaps and what slits hide.")
    bad_frames: bool = _switch("Leave out views that are dark, blank, blown out or not numbers.")
    starved_rays: bool = _switch("Read rays that the object stopped as the least measurable.")
    exposure: bool = _switch("Bring each view to the exposure at which air reads zero.")
    find_angles: bool = _switch("Correct the arc, and frames in which the table stood still.")
    find_roll: bool = _switch("Find and undo a roll of the detector.")
    find_shifts: bool = _switch("Find a sideways shift for each view.")
    find_tilt: bool = _switch("Find a tilt of the axis along the beam.")
    align: bool = _switch("Refine the geometry against a coarse volume.")
    check: bool = _switch("Warn if a coarse volume can't account for the views.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, limit in _LIMITS.items():
            if isinstance(value := getattr(self, name), float) and not 0 < value < limit:
                raise InputError(f"{name} can't be {value:g}. It takes a number from 0 to {limit}.")
        if isinstance(self.beam_hardening, tuple) and {self.glare, self.scatter} - {"auto", None}:
            raise InputError(
                "A polynomial for beam_hardening allows for glare and scatter already. Give either "
                "the polynomial or their values."
            )

    @classmethod
    def chosen(cls, values: str, *overrides: object) -> Self:
        """The defaults for that kind of values, then each table of changes in turn."""
        steps = cls()
        if values == "line-integrals":
            steps = cls(flat_field=False, dead_pixels=False, zingers=False, stripes=False)
            steps = replace(steps, beam_hardening=None, blur=None, glare=None, scatter=None)
        for changes in overrides:
            if not isinstance(changes, Mapping):
                example = "a table such as stripes = false"
                raise InputError(f"preprocess must be {example}, not {changes!r}.")
            steps = replace(steps, **cls.by_field_name(changes))
        return steps
