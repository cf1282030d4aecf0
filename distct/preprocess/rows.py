"""The chain of steps, applied a detector row at a time.

A row's result depends on that row and those near it, never on how rows are grouped.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.preprocess import defects, flat_field
from distct.preprocess.flat_field import Row
from distct.preprocess.patches import Mask
from distct.preprocess.precorrections import Precorrections
from distct.preprocess.steps import Steps
from distct.preprocess.stripes import erratic_columns, stripe_offsets

DEFECTS = ("not finite", "at or below zero", "saturated", "dead pixel", "zinger")

LEAST_TRANSMISSION = 1e-6  # Transmission is floored here, so that its logarithm is finite.
BLANK_SHARE = 0.95  # A row with more bad readings than this has too few to interpolate from.


@dataclass(frozen=True)
class Readings:
    """One detector row as it was recorded, and what the findings say of it.

    Attributes:
        views: (view, column), in the file's number type, as the flats and the darks are.
        exposure: (view, 1): what to subtract from each view's line integrals.
        patched: The columns to fill in, if there are any.
        stand_ins: The rows that help to fill them in, each with its share in every column.
    """

    views: NDArray[Any]
    flats: NDArray[Any] | None
    darks: NDArray[Any] | None
    exposure: Row | None = None
    patched: Mask | None = None
    stand_ins: tuple[tuple["Readings", Row], ...] = ()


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
        precorrections: What the findings ask for.
    """

    steps: Steps
    values: str
    views_before_flat: NDArray[np.intp] | None = None
    open_beam: float | None = None
    axis_column: float | None = None
    precorrections: Precorrections = field(default_factory=Precorrections)

    def convert(self, readings: Readings) -> Converted:
        """Line integrals, with the readings that could not be right filled in."""
        with np.errstate(all="ignore"):
            row = readings.views.astype(np.float32)
            nowhere = np.zeros((1, 1), np.bool_)
            missing, dark, saturated = ~np.isfinite(row), nowhere, nowhere
            dead = defects.unresponsive(row) if self.steps.dead_pixels else nowhere
            starved, floor = nowhere, self.precorrections.floor
            if self.values == "line-integrals":
                if floor is not None:
                    row[starved := defects.starved(row == np.inf, row > floor / 2)] = floor
                    missing &= ~starved
                row = row if readings.exposure is None else row - readings.exposure
            else:
                if readings.views.dtype.kind in "iu":
                    saturated = readings.views == np.iinfo(readings.views.dtype).max
                row, offset = self._net_counts(row, readings)
                dark = (row <= 0) & ~missing
                if floor is not None:
                    starved = defects.starved(dark, row < defects.DIM * floor)
                    row, dark = np.maximum(row, floor), dark & ~starved
                row = row if readings.exposure is None else row * np.exp(readings.exposure)
                beam = self._open_beam(row, readings, offset)
                dead = dead | ~(beam > 0)
                row = -np.log(
                    np.maximum(row / np.where(beam > 0, beam, np.inf), LEAST_TRANSMISSION)
                )
        if not self.steps.repair:
            missing = dark = saturated = nowhere
        if not self.steps.dead_pixels:
            dead = nowhere
        dead = dead if readings.patched is None else dead | readings.patched
        dead = np.broadcast_to(dead, row.shape)
        bad = missing | dark | dead | defects.without_long_runs(saturated)
        if bad.any():
            defects.fill(row, bad)
        if readings.stand_ins:
            row *= 1 - sum(share for _, share in readings.stand_ins)
            for other, share in readings.stand_ins:
                row += share * self.convert(other).values
        counts = [np.count_nonzero(mask & ~dead) for mask in (missing, dark | starved, saturated)]
        is_blank = bad.mean() > BLANK_SHARE and not readings.stand_ins
        return Converted(row, np.array([*counts, dead.sum(), 0]), bool(is_blank))

    def _net_counts(self, row: Row, readings: Readings) -> tuple[Row, Any]:
        """What came through the object, and the dark that was subtracted."""
        dark: Any = 0
        if self.steps.flat_field and readings.darks is not None:
            dark = flat_field.robust_mean(readings.darks.astype(np.float32))
        return row - dark, dark

    def _open_beam(self, row: Row, readings: Readings, dark: Any) -> Row:
        """What would have come without the object."""
        if self.steps.flat_field and readings.flats is not None:
            flats = readings.flats.astype(np.float32)
            return flat_field.flat_at_views(flats, self.views_before_flat, len(row)) - dark
        if self.values == "transmission" or self.open_beam:
            return np.full((1, 1), self.open_beam or 1, np.float32)
        if readings.patched is not None and not readings.patched.all():
            row = row[:, ~readings.patched]
        from_air = flat_field.open_beam_from_air(row)
        return from_air if self.steps.flat_field else np.median(from_air, keepdims=True)

    def finish(self, converted: Converted, rows_beside: list[Row]) -> Converted:
        """Remove zingers, stripes and beam hardening, given the converted rows on either side."""
        row, repairs = converted.values.copy(), converted.repairs.copy()
        if self.steps.zingers and (spots := defects.zingers(row, rows_beside)).any():
            defects.fill(row, spots)
            repairs[DEFECTS.index("zinger")] = spots.sum()
        if self.steps.stripes and self.axis_column is not None:
            erratic = erratic_columns(
                row, self.axis_column, spares_edges=self.precorrections.spares_edges
            )
            defects.fill(row, np.broadcast_to(erratic, row.shape))
            repairs[DEFECTS.index("dead pixel")] += erratic.sum() * len(row)
        if self.steps.stripes:
            spares = self.precorrections.spares_texture
            row -= stripe_offsets(row, self.axis_column, spares_texture=spares).astype(np.float32)
        if isinstance(self.steps.beam_hardening, tuple):
            row = np.polynomial.polynomial.polyval(row, [0, *self.steps.beam_hardening])
        return Converted(row, repairs, converted.blank)
