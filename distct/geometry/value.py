"""A beam as an immutable value: how its fields are checked, compared, indexed and stored."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.identity import BEAMS, Form, Text


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BeamValue:
    """It compares by value, and `[views]` selects views.

    Attributes:
        beam: Its name in files and stores.
        per_view: The fields that hold an entry for each view, unless they are None.
        described_as: What an error calls this class of beam.
        columns: How many columns the detector has.
    """

    beam: ClassVar[str]
    per_view: ClassVar[tuple[str, ...]]
    described_as: ClassVar[str] = "a beam such as FanBeam"
    columns: int

    def __post_init__(self) -> None:
        self._set("columns", checks.count("columns", self.columns, checks.MAX_DETECTOR_SIDE))

    @classmethod
    def required(cls, geometry: object) -> Self:
        """`geometry`, for code that serves only this class of beam. Anything else is refused."""
        if not isinstance(geometry, cls):
            raise InputError(f"geometry must be {cls.described_as}, not {geometry!r}.")
        return geometry

    @property
    def views(self) -> int:
        """How many views there are."""
        return len(getattr(self, self.per_view[0]))

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments and `beam`, fit for JSON."""
        return {"beam": self.beam} | self._arguments

    @property
    def identity(self) -> Text:
        """What stands for the beam in a store's `input_digest`."""
        return self._form.text(self, **self._arguments)

    @property
    def _form(self) -> Form:
        return BEAMS.get(self.beam) or Form(self.beam)

    @property
    def _arguments(self) -> dict[str, Any]:
        return {key: np.asarray(value).tolist() for key, value in self._form.stored(self).items()}

    def __getitem__(self, views: Any) -> Self:
        """The beam of some views, which are picked as from a NumPy array."""
        picked = np.atleast_1d(np.arange(self.views)[views])
        tables = {name: getattr(self, name) for name in self.per_view}
        return replace(self, **{k: v[picked] for k, v in tables.items() if v is not None})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BeamValue) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.beam, self.views, self.columns))

    def __repr__(self) -> str:
        arguments = (f"{k}={value!r}" for k, value in self._arguments.items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _freeze_per_view(self, name: str) -> None:
        """Check and copy a field that holds a number for each view, if it is given."""
        if getattr(self, name) is not None:
            self._set(name, values := checks.frozen_array(name, getattr(self, name)))
            if values.shape != (self.views,):
                raise InputError(
                    f"{name} must be one number for each of the {self.views} views, but it has "
                    + (f"{len(values)}." if values.ndim == 1 else f"the shape {values.shape}.")
                )

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)
