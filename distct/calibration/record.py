"""The record of all that was found in a scan's data, and what it takes to add a finding to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

from distct.calibration.sample import Sample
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
        notes: Sentences that tell the user of it, by their topics.
        warnings: The same for what is in doubt, or was far from what the files said.
        undecided: The keys of the findings that were looked for, but that the data left open. Later
            estimators may settle them. A store keeps only the note that tells of it.
        is_first_release: Whether the first release made it, which read less of what files state.
        is_in_pixels: Whether it comes from a store that was made without a pixel size.
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    notes: Mapping[str, str] = field(default_factory=dict)
    warnings: Mapping[str, str] = field(default_factory=dict)
    undecided: frozenset[str] = frozenset()
    is_first_release: bool = False
    is_in_pixels: bool = False

    def __getitem__(self, finding: Finding[Value] | type[Finding[Value]]) -> Value:
        return self.values.get(finding.key, finding.default)

    def with_value(self, finding: Finding[Value] | type[Finding[Value]], value: Value) -> Self:
        """A copy that also holds that finding's value."""
        return replace(self, values={**self.values, finding.key: value})

    def with_undecided(self, key: str, note: str) -> Self:
        """A copy in which that finding is left open, with a note that says so."""
        return replace(self.with_note(note, key), undecided=self.undecided | {key})

    def with_decided(self, key: str) -> Self:
        """A copy in which that finding is no longer open, and nothing is said of it."""
        return replace(self.silent_on(key), undecided=self.undecided - {key})

    def with_note(self, note: str, topic: str | None = None) -> Self:
        """A copy with one more note. It replaces all that was said on `topic`."""
        return replace(self.silent_on(topic), notes={**self.notes, topic or note: note})

    def with_warning(self, warning: str, topic: str | None = None) -> Self:
        """The same for a warning."""
        return replace(self.silent_on(topic), warnings={**self.warnings, topic or warning: warning})

    def silent_on(self, topic: str | None) -> Self:
        """A copy without the note or the warning on that topic."""
        notes, warnings = (
            {key: sentence for key, sentence in said.items() if key != topic}
            for said in (self.notes, self.warnings)
        )
        return replace(self, notes=notes, warnings=warnings)
