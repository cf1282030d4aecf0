"""Draw speed.svg from the first table of performance.md, where the figures stand."""

from collections.abc import Iterator
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

PAGE = Path(__file__).with_name("performance.md")


def ratios() -> Iterator[tuple[str, float]]:
    """Under each heading, the peer comes first and distct at its usual settings last."""
    table = next(part for part in PAGE.read_text("utf-8").split("\n\n") if part.startswith("|"))
    for comparison in table.split("\n| **")[1:]:
        title, *rows = comparison.splitlines()
        peer, *_, ours = (row.strip("| ").split(" | ") for row in rows)
        yield f"{title.split(':')[0]}\nbeside {peer[0]}", float(ours[2])


def main() -> None:
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "distct"})
    labels, values = zip(*ratios(), strict=True)
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="distct's speed, as a multiple of the peer's")
    axes.bar_label(axes.barh(labels, values, color="#2b6a9b"), fmt="%.1f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PAGE.with_name("speed.svg"), metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
