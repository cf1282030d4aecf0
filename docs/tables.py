"""Rewrite the tables of these pages from the code that declares what is in them."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import typer.main

import distct
from distct.cli.main import app
from distct.methods.registry import METHODS
from distct.parameters import parameters_of
from distct.simulate.physics import Physics
from distct.simulate.scanner import Scanner
from distct.simulate.scanning import Noise

PAGES = sorted(Path(__file__).parent.glob("*.md"))
DECLARED = {**METHODS, Scanner.name: Scanner, Physics.name: Physics, Noise.name: Noise}
COMMANDS = typer.main.get_command(app).commands

Rows = Iterator[tuple[str, ...]]


def parameters(names: list[str]) -> Rows:
    """One table for these methods. A parameter that they don't share alike says whose it is."""
    owners = dict[tuple[str, ...], list[str]]()
    for method in names:
        for p in parameters_of(DECLARED[method]):
            choices = f" One of: {p.accepts}." if p.kind is None else ""
            row = (f"`{p.name}`", str(p.default).lower(), p.meaning + choices)
            owners.setdefault(row, []).append(method)
    yield "Parameter", "Default", "Meaning"
    for (name, *rest), whose in owners.items():
        yield name if whose == names else f"{name} ({', '.join(whose)})", *rest


def commands(_: list[str]) -> Rows:
    yield "Command", "Does"
    for name, command in COMMANDS.items():
        places = [
            ((p.metavar or p.name.upper()).strip("[]"), p.required)
            for p in command.params
            if p.param_type_name == "argument"
        ]
        words = [word if required else f"[{word}]" for word, required in places]
        yield f"`{' '.join([name, *words])}`", command.help


def flags(names: list[str]) -> Rows:
    owners = dict[tuple[str, str], list[str]]()
    for name in names:
        for p in COMMANDS[name].params:
            if p.param_type_name == "option":
                usage = f"{p.opts[0]} {p.metavar or ''}".strip()
                owners.setdefault((f"`{usage}`", p.help or ""), []).append(name)
    yield "Flag", "Of", "Meaning"
    yield from ((flag, ", ".join(whose), meaning) for (flag, meaning), whose in owners.items())


def call(name: str, function: object) -> str:
    """Its signature, without the types."""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def calls(names: list[str]) -> Rows:
    yield "Call", "Does"
    for name in names:
        function = getattr(distct, name)
        yield f"`{call(name, function)}`", inspect.getdoc(function).splitlines()[0]


def table(kind: str, names: str) -> str:
    maker = {maker.__name__: maker for maker in (parameters, commands, flags, calls)}[kind]
    head, *rows = ([cell.replace("|", r"\|") for cell in row] for row in maker(names.split()))
    lines = [f"| {' | '.join(row)} |\n" for row in (head, *rows)]
    return "".join([lines[0], "|---" * len(head) + "|\n", *lines[1:]])


def updated(page: str) -> str:
    pattern = r"(<!-- (parameters|commands|flags|calls):(.*?) -->\n)(?:\|.*\n)*"
    return re.sub(pattern, lambda found: found[1] + table(found[2], found[3]), page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(updated(path.read_text(encoding="utf-8")), encoding="utf-8")
