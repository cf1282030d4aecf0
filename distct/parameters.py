"""Declare a parameter once, as a field, and get its validation, its help and its docs."""

import dataclasses
import types
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from operator import ge, gt, le, lt
from typing import Any, ClassVar, Literal

import numpy as np

from distct import checks
from distct.errors import InputError

_LIMITS = {"above": gt, "at_least": ge, "below": lt, "at_most": le}
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}


def parameter(
    default: object,
    meaning: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    added: bool = False,
) -> Any:
    """Declare a field of a `Parameterised` class. Its annotation gives its type or its choices.

    `meaning` is shown in the help and in the docs' tables. The other arguments bound a number,
    but for `added`. That marks a field which a release lacked: at its default it is not stored.
    """
    given = zip(_LIMITS, (above, at_least, below, at_most), strict=True)
    limits = {kind: limit for kind, limit in given if limit is not None}
    metadata = {"meaning": meaning, "limits": limits, "added": added}
    return dataclasses.field(default=default, metadata=metadata)


class CustomValue:
    """A parameter's type that reads the user's input itself. `ACCEPTS` says what that may be."""

    ACCEPTS: ClassVar[str]

    @classmethod
    def from_user(cls, value: Any) -> Any:
        """The value that the user's input stands for, or an `InputError`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Parameter:
    """What is known of one declared field.

    Attributes:
        limits: Its bounds, under the names that `parameter` gives them.
        words: The words that it may be, such as "auto".
        optional: Whether it may be None.
        kind: The type of any other value: bool, int, float, a `CustomValue`, or None.
    """

    name: str
    default: object
    meaning: str
    limits: dict[str, float]
    words: tuple[str, ...]
    optional: bool
    kind: Any

    @property
    def accepts(self) -> str:
        """The allowed values, in words."""
        nouns = {bool: "true or false", int: "a whole number", float: "a number"}
        limits = " and ".join(f"{k.replace('_', ' ')} {v:,.10g}" for k, v in self.limits.items())
        options = list(self.words)
        if self.kind is not None:
            noun = nouns.get(self.kind) or self.kind.ACCEPTS
            options.insert(0, f"{noun} {limits}".strip())
        return ", ".join(options + ["none"] * self.optional)

    def checked(self, value: object, method: str) -> object:
        """`value` in its proper type. Text is parsed, as it comes from the command line."""
        word = str(value).strip().lower() if isinstance(value, str | None) else None
        if self.optional and word == "none":
            return None
        if word in self.words:
            return word
        if self.kind is not None and issubclass(self.kind, CustomValue):
            return self.kind.from_user(value)
        try:
            parsed = self._parsed(value)
        except (KeyError, ValueError):
            parsed = None
        if parsed is None or not all(_LIMITS[k](parsed, v) for k, v in self.limits.items()):
            problem = f"{self.name} of {method} can't be {value!r}."
            raise InputError(f"{problem} It takes: {self.accepts}.")
        return parsed

    def _parsed(self, value: object) -> float | None:
        if self.kind is bool:
            return _TRUTHS[str(value).strip().lower()]
        if self.kind is None or isinstance(value, np.bool_):
            return None
        number = float(value) if isinstance(value, str) else value
        return (checks.whole_number if self.kind is int else checks.finite)(self.name, number)


def parameters_of(method: type) -> tuple[Parameter, ...]:
    """The declared parameters of a `Parameterised` class, in their order."""
    hints = typing.get_type_hints(method)
    return tuple(_describe(field, hints[field.name]) for field in dataclasses.fields(method))


def _describe(field: dataclasses.Field[Any], hint: Any) -> Parameter:
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    options = typing.get_args(hint) if is_union else (hint,)
    literals = [option for option in options if typing.get_origin(option) is Literal]
    kinds = [option for option in options if option not in (*literals, types.NoneType)]
    return Parameter(
        name=field.name,
        default=field.default,
        meaning=field.metadata["meaning"],
        limits=field.metadata["limits"],
        words=tuple(word for literal in literals for word in typing.get_args(literal)),
        optional=types.NoneType in options,
        kind=kinds[0] if kinds else None,
    )


@dataclass(frozen=True, kw_only=True)
class Parameterised:
    """A frozen value whose fields are declared with `parameter`, and checked when it is made."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        for declared in parameters_of(type(self)):
            value = declared.checked(getattr(self, declared.name), self.name)
            object.__setattr__(self, declared.name, value)

    @classmethod
    def by_field_name(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """`given` under the fields' own names. Any other name is refused."""
        known, what = [declared.name for declared in parameters_of(cls)], f"parameter of {cls.name}"
        return {checks.choice(what, str(k).replace("-", "_"), known): v for k, v in given.items()}

    def settings(self) -> dict[str, Any]:
        """The parameters, fit for JSON. One that was `added` is left out at its default."""
        values = ((one, getattr(self, one.name)) for one in dataclasses.fields(self))
        return {f.name: _plain(v) for f, v in values if not f.metadata["added"] or v != f.default}


def _plain(value: object) -> object:
    if isinstance(value, tuple):
        return list(value)
    return value if isinstance(value, str | int | float | None) else str(value)
