"""A volume's verdict, on stderr."""

from collections.abc import Sequence

from distct.cli import say
from distct.diagnostics import Diagnostic
from distct.inspection.verdict import verdict_on


def say_verdict(diagnostics: Sequence[Diagnostic]) -> None:
    """A warning that this command has shown already is not shown again."""
    for diagnostic in diagnostics:
        diagnostic.report()
    verdict, warnings = verdict_on(diagnostics), {str(d) for d in diagnostics if d.is_warning}
    say(" ".join([verdict.sentence, *(one for one in verdict.remarks if one not in warnings)]))
