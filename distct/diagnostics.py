"""What distct has to say about a scan or a volume. A verdict goes by severities, never by words."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any, Literal

from distct.errors import DistctWarning

Severity = Literal[
    "note",  # Something was found or chosen, and is told for the record.
    "repaired",  # The files were wrong, and that was put right in full.
    "unchecked",  # A check was not made.
    "cropped",  # The volume holds only some of the part.
    "incomplete",  # The flaws that show are real, but others may not show.
    "untrusted",  # The volume may be wrong, so its flaws may be false.
]


@dataclass(frozen=True)
class Diagnostic:
    """`code` names the topic for programs. `message` and `remedy` are sentences for people."""

    code: str
    severity: Severity
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()

    @property
    def is_warning(self) -> bool:
        return self.severity in ("repaired", "incomplete", "untrusted")

    def report(self) -> None:
        """Hand it to the `collecting` block around the call. With none, give it if a warning."""
        if (collected := _COLLECTED.get()) is not None:
            collected.append(self)
        elif self.is_warning:
            warnings.warn(str(self), DistctWarning, stacklevel=3)


_COLLECTED: ContextVar[list[Diagnostic] | None] = ContextVar("diagnostics", default=None)


def report(code: str, severity: Severity, message: str, remedy: str = "") -> None:
    Diagnostic(code, severity, message, remedy).report()


@contextlib.contextmanager
def collecting() -> Iterator[list[Diagnostic]]:
    """Gather what this thread reports. The `warnings` module would mix the reports of threads."""
    token = _COLLECTED.set(collected := list[Diagnostic]())
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextlib.contextmanager
def recording() -> Iterator[list[Diagnostic]]:
    """As `collecting`, but what was gathered is also reported when the block ends."""
    with collecting() as collected:
        yield collected
    for diagnostic in collected:
        diagnostic.report()


def distinct(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return list(dict.fromkeys(diagnostics))


def to_attrs(diagnostics: Iterable[Diagnostic]) -> dict[str, Any]:
    """The attributes that store them. `notes` and `warnings` repeat their sentences."""
    every = distinct(diagnostics)
    return {
        "diagnostics": [asdict(one) for one in every],
        "notes": [str(one) for one in sorted(every, key=lambda one: one.is_warning)],
        "warnings": [str(one) for one in every if one.is_warning],
    }
