"""The record of all that was found in a scan's data, and what it takes to add a finding to it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

from distct.calibration.sample import Sample
from distct.geometry import Trajectory
from distct.preprocess.correction import Correction

Value = TypeVar("Value")


class Finding(ABC, Generic[Value]):
    """One thing that the data can show: how to estimate it, and what to do about it.

    Attributes:
        key: Its name in a store's attribute `findings`. Its value must be fit for JSON.
        default: The value that changes nothing. Stores from before this finding get it.
        needs_reconstruction: Whether estimating it is too slow for a mere description.
    """

    key: ClassVar[str]
    default: Value
    needs_reconstruction: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, sample: Sample, calibration: "Calibration") -> "Calibration":
        """Add the value to `calibration`. Earlier findings have corrected the sample's geometry."""

    def corrected_geometry(self, geometry: Trajectory, value: Value) -> Trajectory:
        """The geometry, put right."""
        return geometry

    def sinogram_correction(self, geometry: Trajectory, value: Value) -> Correction | None:
        """What must be done to the line integrals."""
        return None


@dataclass(frozen=True)
class Calibration:
    """`calibration[finding]` gives a finding's value, in that finding's own type.

    Attributes:
        values: What was found, by the findings' keys.
        notes: Sentences that tell the user of it.
        warnings: Sentences about what is in doubt.
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __getitem__(self, finding: Finding[Value]) -> Value:
        return self.values.get(finding.key, finding.default)

    def with_value(self, finding: Finding[Value], value: Value) -> Self:
        """A copy that also holds that finding's value."""
        return replace(self, values={**self.values, finding.key: value})

    def with_note(self, note: str) -> Self:
        """A copy with one more note."""
        return replace(self, notes=(*self.notes, note))

    def with_warning(self, warning: str) -> Self:
        """A copy with one more warning."""
        return replace(self, warnings=(*self.warnings, warning))
