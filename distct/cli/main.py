"""The list of commands, and the one place where errors become messages and exit statuses."""

import codecs
import functools
import io
import sys
import warnings
from typing import Annotated

import typer

from distct.cli import say
from distct.cli.compiling import announcing_compilation
from distct.errors import DistctError, DistctWarning, SlabsFailedError
from distct.lazy import import_module
from distct.version import __version__

# Each is a module and its function, in the order of the help.
_COMMANDS = (
    "demo reconstruct batch inspect flaws import_ simulate study report view export info verify "
    "methods"
)
_IN_ASCII = str.maketrans({"µ": "u", "²": "^2", "³": "^3", "°": " deg", "…": "..."})

app = typer.Typer(
    help="Sparse-view X-ray CT reconstruction for whole volumes, on CPUs.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for name in _COMMANDS.split():
    command = getattr(import_module(f"distct.cli.{name}"), name)
    app.command(name.rstrip("_"), short_help=command.__doc__)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"distct {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    codecs.register_error("distct.ascii", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="distct.ascii")
    with warnings.catch_warnings(), announcing_compilation():
        warnings.simplefilter("always", DistctWarning)
        show_once = functools.cache(lambda text: say(f"Warning: {text}"))
        warnings.showwarning = lambda message, *_, **__: show_once(str(message))
        try:
            app(arguments, prog_name="distct")
        except (DistctError, OSError) as error:
            say(f"Error: {error}")
            sys.exit(1 if isinstance(error, SlabsFailedError) else 2)


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Spell out what a stream can't encode. On Windows, a redirected one has the code page."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_IN_ASCII)
    return text.encode("ascii", "backslashreplace").decode(), error.end
