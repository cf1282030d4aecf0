"""Rewrite the parameter tables of methods.md from the methods' own fields."""

import re
from pathlib import Path

from distct.methods.parameters import parameters_of
from distct.methods.registry import METHODS

PAGE = Path(__file__).with_name("methods.md")


def table(names: str) -> str:
    """One table for these methods. A parameter that they don't share alike says whose it is."""
    methods, owners = names.split(), dict[tuple[str, ...], list[str]]()
    for method in methods:
        for p in parameters_of(METHODS[method]):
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
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
