"""What a page is made of. The template escapes all of it, so users' text stays text."""

import io
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from distct.view.png import data_url

_DASHES = ("-", "--", ":", "-.")

Curves = Mapping[str, tuple[NDArray[Any], NDArray[Any]]]


class Cell(NamedTuple):
    """One of a table: its text, the number that it sorts by, and any verdict that it shows."""

    text: str
    number: float | None = None
    mark: str = ""


def as_cell(value: Any, digits: int = 4) -> Cell:
    if isinstance(value, Cell):
        return value
    if value is None or value != value:
        return Cell("")
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        return Cell(str(value))
    number = float(value)
    return Cell(f"{number:.0f}" if number.is_integer() else f"{number:.{digits}g}", number)


@dataclass(frozen=True)
class Picture:
    """One or more images under one caption."""

    caption: str
    sources: Sequence[str]  # data URLs, shown side by side
    chart: bool = False


@dataclass(frozen=True)
class Section:
    """A heading with any of a paragraph, a table, pictures, and terms with their meanings."""

    title: str
    text: str = ""
    rows: Sequence[Mapping[str, Any]] = ()
    pictures: Sequence[Picture] = ()
    terms: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    """The sections of the page, and the table that goes beside it."""

    sections: Sequence[Section]
    metrics: Sequence[Mapping[str, Any]] = field(repr=False)  # the rows of the CSV


def chart(caption: str, curves: Curves, x: str, y: str, log: bool = False) -> Picture:
    """A line chart of labelled (xs, ys) curves. `x` and `y` label the axes, and `log` scales y."""
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    axes, lines = figure.subplots(), []
    for k, (xs, ys) in enumerate(curves.values()):
        marker = "o" if len(xs) < 16 else ""
        lines += axes.plot(xs, ys, linestyle=_DASHES[k // 10 % 4], marker=marker, linewidth=1.2)
    axes.set(xlabel=x, ylabel=y)
    if log and any((np.asarray(ys) > 0).any() for _, ys in curves.values()):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
    if len(curves) == 1:
        return picture_of(figure, caption)
    labels = [label[:60] for label in curves]
    legend = figure.legend(lines, labels, loc="outside right upper", fontsize="x-small")
    for text in legend.get_texts():
        text.set_parse_math(False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return picture_of(figure, caption)


def picture_of(figure: Figure, caption: str) -> Picture:
    figure.savefig(png := io.BytesIO(), dpi=100)
    return Picture(caption, [data_url(png)], chart=True)
