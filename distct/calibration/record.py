"""The record of all that was found in a scan's data, and what it takes to add a finding to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

from distct.calibration.sample import Sample
from distct.diagnostics import Diagnostic, Severity
from distct.io.row_reader import RowReader

Value = TypeVar("Value")


class Finding(Generic[Value]):
    """One thing that the data can show: how to estimate it, and what to do about it.

    Attributes:
        key: Its name in a store's attribute `findings`. Its value must be fit for JSON.
        default: The value that changes nothing. Stores from before this finding get it.
        switch: The field of `Steps` by which the user turns it off, if there is one.
        needs_reconstruction: Whether estimating it is too slow for a mere description.
    """

    key: ClassVar[str]
    default: Value
    switch: ClassVar[str | None] = None
    needs_reconstruction: ClassVar[bool] = False

    def estimate(self, sample: Sample, calibration: "Calibration") -> "Calibration":
        """Add the value to `calibration`, which has been applied to the sample's reader.

        A finding whose value another one estimates does nothing here.
        """
        return calibration

    def applied(self, reader: RowReader, calibration: "Calibration") -> RowReader:
        """The reader, put right. This is called only if the value is not the default."""
        return reader


@dataclass(frozen=True)
class Calibration:
    """`calibration[finding]` gives a finding's value, in that finding's own type.

    Attributes:
        values: What was found, by the findings' keys.
        diagnostics: What is to be said of it.
        undecided: The keys of the findings that were looked for, but that the data left open. Later
            estimators may settle them. A store keeps only the note that tells of it.
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    undecided: frozenset[str] = frozenset()

    def __getitem__(self, finding: Finding[Value] | type[Finding[Value]]) -> Value:
        return self.values.get(finding.key, finding.default)

    def with_value(self, finding: Finding[Value] | type[Finding[Value]], value: Value) -> Self:
        """A copy that also holds that finding's value."""
        return replace(self, values={**self.values, finding.key: value})

    def with_diagnostic(self, diagnostic: Diagnostic) -> Self:
        """A copy in which it replaces all that was said under its code."""
        return replace(
            self, diagnostics=(*self.without_diagnostics(diagnostic.code).diagnostics, diagnostic)
        )

    def with_message(self, code: str, severity: Severity, message: str, remedy: str = "") -> Self:
        """`with_diagnostic`, from a diagnostic's fields."""
        return self.with_diagnostic(Diagnostic(code, severity, message, remedy))

    def without_diagnostics(self, code: str) -> Self:
        """A copy without the diagnostics of that code."""
        return replace(self, diagnostics=tuple(one for one in self.diagnostics if one.code != code))

    def with_undecided(self, key: str, note: str) -> Self:
        """A copy in which that finding is left open, with a note that says so."""
        return replace(self.with_message(key, "note", note), undecided=self.undecided | {key})

    def with_decided(self, key: str) -> Self:
        """A copy in which that finding is no longer open, and nothing is said of it."""
        return replace(self.without_diagnostics(key), undecided=self.undecided - {key})
