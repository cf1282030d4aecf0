"""Rewrite the pages' tables of parameters from the fields that declare them."""

import re
from pathlib import Path

from distct.methods.parameters import parameters_of
from distct.methods.registry import METHODS
from distct.simulate.layouts import Scanner
from distct.simulate.scanning import Noise

PAGES = sorted(Path(__file__).parent.glob("*.md"))
DECLARED = {**METHODS, Scanner.name: Scanner, Noise.name: Noise}


def table(names: str) -> str:
    """One table for these methods. A parameter that they don't share alike says whose it is."""
    methods, owners = names.split(), dict[tuple[str, ...], list[str]]()
    for method in methods:
        for p in parameters_of(DECLARED[method]):
            row = (f"`{p.name}`", str(p.default).lower(), p.accepts, p.meaning)
            owners.setdefault(row, []).append(method)
    lines = ["| Parameter | Default | Takes | Meaning |", "|---|---|---|---|"]
    for (name, *rest), whose in owners.items():
        label = name if whose == methods else f"{name} ({', '.join(whose)})"
        lines.append(f"| {' | '.join([label, *rest])} |")
    return "\n".join(lines)


def updated(page: str) -> str:
    pattern = r"<!-- parameters: (.*?) -->\n(?:\|.*\n)*"
    return re.sub(pattern, lambda m: f"<!-- parameters: {m[1]} -->\n{table(m[1])}\n", page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(updated(path.read_text(encoding="utf-8")), encoding="utf-8")
