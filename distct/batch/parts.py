"""What a batch knows of each scan, and the verdict that follows."""

from dataclasses import asdict, dataclass, field
from typing import Literal

from distct.batch.finding import Location
from distct.checks import counted
from distct.diagnostics import Diagnostic
from distct.inspection.checks import Check
from distct.inspection.verdict import FlawLimit, Ruling, Verdict, verdict_on
from distct.view.flaw_wording import kind_in_words, size_in_words

PartState = Literal["waiting", "running", "done", "broken"]


@dataclass(frozen=True)
class LargestFlaw:
    """The fields are those of `find_flaws`. Earlier releases kept none of the last three."""

    diameter: float
    kind: str
    x: float
    y: float
    z: float
    length: float | None = None
    width: float | None = None
    is_open: bool = False


@dataclass(frozen=True)
class Signatures:
    """What a result came from. While they all stay the same, it stands.

    Attributes:
        request: A digest of the settings.
        scan: The signature of the scan's own files.
        files: The other files that it was read from.
        of_files: Their signature.
        volume: The signature of the store.
    """

    request: str
    scan: str
    files: list[str]
    of_files: str
    volume: str


@dataclass(frozen=True)
class Criteria:
    """What a run of a batch judges its parts by. It is false if that is nothing.

    Attributes:
        max_flaw: Alone, it is held against the stored results, so a new one needs no new work.
        inspection: The digest of the rules, the reference and the contrast.
        rules: The rules and the reference in words. It is empty if there are none.
    """

    max_flaw: float | None = None
    inspection: str = ""
    rules: str = ""

    def __bool__(self) -> bool:
        return bool(self.max_flaw or self.rules)

    def in_words(self) -> str:
        if self.max_flaw and not self.rules:
            return f"A void or an inclusion of over {self.max_flaw:.10g} mm fails a part."
        return self.rules or "With no --max-flaw, --rules or --reference, no part is judged."


@dataclass(frozen=True)
class PartResult:
    """What came of a scan.

    Attributes:
        diagnostics: All that bears on the verdict, from the volume and its list of flaws.
        voxel: A voxel's longest side.
        smallest_flaw: The least that the volume and its list show. Earlier releases kept none.
        longest_flaw: The greatest length of a flaw.
        inspection: As in the `Criteria` that it was made under.
        ruling: What those make of it.
        excess: How many times as bad as its limit the worst measure is.
        diameter_limits: Those that it was held to.
    """

    signatures: Signatures
    diagnostics: list[Diagnostic]
    length_unit: str
    voxel: float
    porosity: float
    flaws: int
    largest: LargestFlaw | None
    smallest_flaw: float | None = None
    longest_flaw: float = 0.0
    inspection: str = ""
    ruling: Ruling = field(default_factory=Ruling)
    excess: float = 0.0
    diameter_limits: list[float] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        return [str(one) for one in self.diagnostics if one.is_warning]

    def verdict(self, criteria: Criteria) -> Verdict:
        if criteria.rules:
            stale = Ruling(doubts=("It was not held to these rules. Run the batch on it again.",))
            is_current = self.inspection == criteria.inspection
            return verdict_on(self.diagnostics, self.ruling if is_current else stale)
        return verdict_on(self.diagnostics, self.limit(criteria))

    def limit(self, criteria: Criteria) -> FlawLimit | None:
        """The --max-flaw of criteria that have no rules, with what is held against it."""
        if criteria.max_flaw is None:
            return None
        largest = self.largest.diameter if self.largest else 0.0
        shown = self.voxel, self.length_unit, self.smallest_flaw, self.longest_flaw
        return FlawLimit(criteria.max_flaw, largest, *shown, self.ruling.omissions)

    def was_made_for(self, criteria: Criteria, acceptance: str) -> bool:
        """Whether it came of an inspection with that digest, and those criteria can use that."""
        wanted = criteria.inspection if criteria.rules else self.inspection
        return acceptance == self.inspection == wanted

    def excess_under(self, criteria: Criteria) -> float:
        limit = None if criteria.rules else self.limit(criteria)
        return limit.largest_flaw / limit.max_flaw if limit else self.excess

    def largest_in_words(self, criteria: Criteria) -> str:
        assert self.largest is not None
        limits = self.diameter_limits if criteria.rules else filter(None, [criteria.max_flaw])
        flaw, checks = asdict(self.largest), [Check("max_diameter", "", one) for one in limits]
        unit = "mm" if self.length_unit == "mm" else "px"
        return f"{kind_in_words(flaw, self.voxel)}, {size_in_words(flaw, self.voxel, unit, checks)}"


@dataclass
class Part:
    """One scan of a batch.

    Attributes:
        name: That of its volume, without the suffix.
        result: The latest. It counts only while the state is "done".
        cause: Why it is broken. It is recorded, and is empty only while the result stands.
        doing: What is being done with it, or waited for.
        seen: The scan's signature when it was last taken.
    """

    name: str
    location: Location
    result: PartResult | None = None
    state: PartState = "waiting"
    cause: str = ""
    doing: str = ""
    seen: str | None = None

    @property
    def valid_result(self) -> PartResult | None:
        return self.result if self.state == "done" else None

    def in_words(self, criteria: Criteria) -> str:
        """How it ended, for a log."""
        if (result := self.valid_result) is None:
            return f"{self.state}. {self.cause}"
        verdict, reason = self.verdict(criteria)
        found = "No flaw was found."
        if result.largest:
            largest = result.largest_in_words(criteria)
            found = f"{counted(result.flaws, 'flaw')}. The largest: {largest}."
        warnings = "".join(f"\nWarning: {self.name}: {warning}" for warning in result.warnings)
        return f"{verdict or self.state}. {found} {reason}".strip() + warnings

    def verdict(self, criteria: Criteria) -> tuple[str, str]:
        """One of "pass", "fail" and "unsure", with the reason. Both are empty without a limit."""
        if not criteria or self.state in ("waiting", "running"):
            return "", ""
        if (result := self.valid_result) is None:
            return "unsure", "There is no result to judge."
        verdict = result.verdict(criteria)
        return verdict.decision, verdict.reason
