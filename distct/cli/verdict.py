"""A volume's verdict, on stderr."""

from collections.abc import Sequence

from distct.analysis.verdict import verdict_on
from distct.cli import say
from distct.diagnostics import Diagnostic


def say_verdict(diagnostics: Sequence[Diagnostic]) -> None:
    """A warning that this command has shown already is not shown again."""
    for diagnostic in diagnostics:
        diagnostic.report()
    verdict, warnings = verdict_on(diagnostics), {str(d) for d in diagnostics if d.is_warning}
    say(" ".join([verdict.sentence, *(one for one in verdict.remarks if one not in warnings)]))
