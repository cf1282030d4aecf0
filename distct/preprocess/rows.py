"""The chain of steps, applied a detector row at a time.

A row's result depends on that row and the two beside it, never on how rows are grouped.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.preprocess import defects, flat_field
from distct.preprocess.flat_field import Row
from distct.preprocess.steps import Steps
from distct.preprocess.stripes import erratic_columns, stripe_offsets

DEFECTS = ("not finite", "at or below zero", "saturated", "dead pixel", "zinger")

_DARKEST = 1e-6  # Transmission is floored here, so that its logarithm is finite.
_BLANK_SHARE = 0.95  # A row with more bad readings than this has too few to interpolate from.


@dataclass(frozen=True)
class Readings:
    """One detector row as it was recorded: (frame, column) arrays in the file's number type."""

    views: NDArray[Any]
    flats: NDArray[Any] | None
    darks: NDArray[Any] | None


@dataclass(frozen=True)
class Converted:
    """One detector row as line integrals.

    Attributes:
        values: (view, column).
        repairs: How many readings were filled in, for each of `DEFECTS`.
        blank: Whether next to nothing in the row was usable.
    """

    values: Row
    repairs: NDArray[np.int64]
    blank: bool


@dataclass(frozen=True)
class Chain:
    """The steps, with what they need to know of one scan. Call `convert`, then `finish`.

    Attributes:
        steps: Which steps to take.
        values: What the file holds: counts, transmission or line integrals.
        views_before_flat: How many views preceded each flat, if the file says.
        open_beam: The level of the open beam, if the file states one in place of flats.
        axis_column: The column of the axis, which tells a round part from a stripe.
    """

    steps: Steps
    values: str
    views_before_flat: NDArray[np.intp] | None = None
    open_beam: float | None = None
    axis_column: float | None = None

    def convert(self, readings: Readings) -> Converted:
        """Line integrals, with the readings that could not be right filled in."""
        with np.errstate(all="ignore"):
            row = readings.views.astype(np.float32)
            nowhere = np.zeros((1, 1), np.bool_)
            missing, dark, saturated = ~np.isfinite(row), nowhere, nowhere
            dead = defects.unresponsive(row) if self.steps.dead_pixels else nowhere
            if self.values != "line-integrals":
                if readings.views.dtype.kind in "iu":
                    saturated = readings.views == np.iinfo(readings.views.dtype).max
                row, beam = self._net_counts(row, readings)
                dead, dark = dead | ~(beam > 0), (row <= 0) & ~missing
                row = -np.log(np.maximum(row / np.where(beam > 0, beam, np.inf), _DARKEST))
        if not self.steps.repair:
            missing = dark = saturated = nowhere
        if not self.steps.dead_pixels:
            dead = nowhere
        dead = np.broadcast_to(dead, row.shape)
        bad = missing | dark | dead | defects.lone(saturated)
        if bad.any():
            defects.fill(row, bad)
        counts = [np.count_nonzero(mask & ~dead) for mask in (missing, dark, saturated)]
        return Converted(row, np.array([*counts, dead.sum(), 0]), bool(bad.mean() > _BLANK_SHARE))

    def _net_counts(self, row: Row, readings: Readings) -> tuple[Row, Row]:
        """What came through the object, and what would have come without it."""
        dark: Any = 0
        if self.steps.flat_field and readings.darks is not None:
            dark = flat_field.typical(readings.darks.astype(np.float32))
        row = row - dark
        if self.steps.flat_field and readings.flats is not None:
            flats = readings.flats.astype(np.float32)
            return row, flat_field.flat_at_views(flats, self.views_before_flat, len(row)) - dark
        if self.values == "transmission" or self.open_beam:
            return row, np.full((1, 1), self.open_beam or 1, np.float32)
        from_air = flat_field.open_beam_from_air(row)
        return row, from_air if self.steps.flat_field else np.median(from_air, keepdims=True)

    def finish(self, converted: Converted, rows_beside: list[Row]) -> Converted:
        """Remove zingers, stripes and beam hardening, given the converted rows on either side."""
        row, repairs = converted.values.copy(), converted.repairs.copy()
        if self.steps.zingers and (spots := defects.zingers(row, rows_beside)).any():
            defects.fill(row, spots)
            repairs[DEFECTS.index("zinger")] = spots.sum()
        if self.steps.stripes and self.axis_column is not None:
            erratic = erratic_columns(row, self.axis_column)
            defects.fill(row, np.broadcast_to(erratic, row.shape))
            repairs[DEFECTS.index("dead pixel")] += erratic.sum() * len(row)
        if self.steps.stripes:
            row -= stripe_offsets(row, self.axis_column).astype(np.float32)
        if isinstance(self.steps.beam_hardening, tuple):
            row = np.polynomial.polynomial.polyval(row, [0, *self.steps.beam_hardening])
        return Converted(row, repairs, converted.blank)
