"""A run with other limits judges a folder's earlier parts again, and must say so."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from distct.batch.folder import PAGE, BatchFolder
from distct.batch.parts import Criteria, Part
from distct.checks import counted
from distct.inspection.record import now_in_words


@dataclass(frozen=True)
class Rejudging:
    """The latest change of limits. `verdicts` are those before it, by each volume's signature."""

    date: str
    earlier: str
    verdicts: Mapping[str, str]

    def __str__(self) -> str:
        parts = counted(len(self.verdicts), "finished part")
        return (
            f"The limits or the reference changed on {self.date}, so {parts} had to be judged "
            f"again. Until then: {self.earlier}"
        )

    def overturned(self, part: Part, criteria: Criteria) -> str:
        """Its earlier verdict, if it now has another."""
        result = part.valid_result
        earlier = self.verdicts.get(result.signatures.volume, "") if result else ""
        return earlier if earlier != part.verdict(criteria)[0] else ""


def note_criteria(folder: BatchFolder, criteria: Criteria) -> tuple[Rejudging | None, bool]:
    """The folder's latest change of limits, and whether it is this run that makes it."""
    noted = folder.noted(PAGE, "criteria") or {"criteria": asdict(criteria), "change": None}
    earlier, change = (
        Criteria(**noted["criteria"]),
        noted["change"] and Rejudging(**noted["change"]),
    )
    results = [part.result for part in folder.parts.values() if part.result and not part.cause]
    if is_new := bool(earlier and results) and earlier != criteria:
        verdicts = {one.signatures.volume: one.verdict(earlier).decision for one in results}
        change = Rejudging(now_in_words(), earlier.in_words(), verdicts)
    folder.note(
        PAGE, "criteria", {"criteria": asdict(criteria), "change": change and asdict(change)}
    )
    return change, is_new
