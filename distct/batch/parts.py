"""What a batch knows of each scan, and the verdict that follows."""

from dataclasses import dataclass
from typing import Literal

from distct.batch.finding import Source
from distct.checks import counted

State = Literal["waiting", "running", "done", "broken"]

_FEWEST_VOXELS = 3  # across a flaw, for a volume to show it reliably


@dataclass(frozen=True)
class Flaw:
    """The fields are those of `find_flaws`."""

    diameter: float
    kind: str
    x: float
    y: float
    z: float


@dataclass(frozen=True)
class Stamps:
    """What a result came from. While they all stay the same, it stands.

    Attributes:
        request: A digest of the settings.
        scan: The stamp of the scan's own files.
        files: The other files that it was read from.
        of_files: Their stamp.
        volume: The stamp of the store.
    """

    request: str
    scan: str
    files: list[str]
    of_files: str
    volume: str


@dataclass(frozen=True)
class Result:
    """What came of a scan. No limit enters into it, so a new limit needs no new work.

    Attributes:
        warnings: Reasons to distrust the volume, or the list of flaws.
        omissions: Sentences on what the volume leaves out of the part.
        voxel: A voxel's longest side.
    """

    stamps: Stamps
    warnings: list[str]
    omissions: list[str]
    length_unit: str
    voxel: float
    porosity: float
    flaws: int
    largest: Flaw | None


@dataclass
class Part:
    """One scan of a batch.

    Attributes:
        name: That of its volume, without the suffix.
        result: The latest. It counts only while the state is "done".
        cause: Why it is broken. It is recorded, and is empty only while the result stands.
        doing: What is being done with it, or waited for.
        seen: The scan's stamp when it was last taken.
    """

    name: str
    source: Source
    result: Result | None = None
    state: State = "waiting"
    cause: str = ""
    doing: str = ""
    seen: str | None = None

    @property
    def valid_result(self) -> Result | None:
        return self.result if self.state == "done" else None

    def in_words(self, max_flaw: float | None) -> str:
        """How it ended, for a log."""
        if (result := self.valid_result) is None:
            return f"{self.state}. {self.cause}"
        verdict, reason = self.verdict(max_flaw)
        found, unit = "No flaw was found.", "mm" if result.length_unit == "mm" else "pixels"
        if result.largest:
            found = (
                f"{counted(result.flaws, 'flaw')}, of up to {result.largest.diameter:.3g} {unit}."
            )
        warnings = "".join(f"\nWarning: {self.name}: {warning}" for warning in result.warnings)
        return f"{verdict or self.state}. {found} {reason}".strip() + warnings

    def verdict(self, max_flaw: float | None) -> tuple[str, str]:
        """One of "pass", "fail" and "unsure", with the reason. Both are empty without a limit."""
        if max_flaw is None or self.state in ("waiting", "running"):
            return "", ""
        if (result := self.valid_result) is None:
            return "unsure", "There is no result to judge."
        if result.length_unit != "mm":
            return "unsure", "The scan states no pixel size in mm. Give one with --pitch."
        if (flaw := result.largest) and flaw.diameter > max_flaw:
            return "fail", f"Its largest {flaw.kind} is over the limit of {max_flaw:g} mm."
        doubts = list(result.omissions)
        if max_flaw < (least := _FEWEST_VOXELS * result.voxel):
            doubts.append(
                f"Voxels of {result.voxel:.3g} mm may not show a flaw under {least:.3g} mm, and "
                f"the limit is {max_flaw:g} mm."
            )
        if result.warnings:
            doubts.append("Its warnings leave the result in doubt.")
        return ("unsure", " ".join(doubts)) if doubts else ("pass", "")
