import json
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from distct.cli import say
from distct.runtime.preloading import preload


def info(
    path: Annotated[str, typer.Argument(help="A scan in any known format, or a distct store.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Also check a scan against a coarse volume.")
    ] = False,
) -> None:
    """Say what a file or a store holds."""
    if sys.stderr.isatty():
        say("Reading the header.")
    preload("distct.pipeline.describe")
    from distct.pipeline.describe import describe

    summary = describe(path, check=check, say=say)
    print(json.dumps(summary) if as_json else "\n".join(_summary_lines(summary)))


def _summary_lines(summary: dict[str, Any], indent: str = "") -> Iterator[str]:
    for name, value in summary.items():
        if isinstance(value, dict):
            yield f"{indent}{name}:"
            yield from _summary_lines(value, indent + "  ")
        elif name == "notes":
            warned = summary.get("warnings", ())
            yield from (f"{indent}{'warning' if one in warned else 'note'}: {one}" for one in value)
        elif name not in ("warnings", "diagnostics"):
            yield f"{indent}{name}: {_brief(value)}"


def _brief(value: Any) -> str:
    if not isinstance(value, list):
        return f"{value:g}" if isinstance(value, float) else str(value)
    if len(value) > 6:
        return (
            f"{_brief(value[0])}, {_brief(value[1])} ... {_brief(value[-1])} ({len(value)} values)"
        )
    return ", ".join(map(_brief, value))
