"""What the findings about a scan's readings ask to have done while they become line integrals."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from distct.identity import PRECORRECTIONS
from distct.preprocess.patches import Box

Recoding = Literal["unsigned", "signed", "offset", "negated"]


@dataclass(frozen=True)
class Precorrections:
    """Each default changes nothing. Frames go by their numbers in the files.

    Attributes:
        recoding: How the files' numbers are to be read, if not as their type says.
        lit_darks: The darks to leave out.
        unlit_flats: The flats to leave out.
        patches: The pixels that are filled in, in every view.
        floor: Starved rays are read as this net count, or as this line integral.
        exposure: What to subtract from the line integrals of each view, or one value for all.
        spares_edges: Whether a column must be off in several runs of views to count as erratic.
        spares_texture: Whether a bump must be sharp and steady to count as a stripe.
    """

    recoding: Recoding | None = None
    lit_darks: tuple[int, ...] = ()
    unlit_flats: tuple[int, ...] = ()
    patches: tuple[Box, ...] = ()
    floor: float | None = None
    exposure: tuple[float, ...] = ()
    spares_edges: bool = False
    spares_texture: bool = False

    @property
    def identity(self) -> list[tuple[str, Any]]:
        """The fields that change anything. They go into a store's `input_digest`."""
        return list(PRECORRECTIONS.stored(self).items())


def recoded(values: NDArray[Any], recoding: Recoding | None) -> NDArray[Any]:
    """The numbers that were meant. "offset" makes 0 of the lowest that a signed type holds."""
    if recoding is None:
        return values
    if recoding == "negated":
        return -values.astype(np.float32)
    meant = values.astype(f"{'i' if recoding == 'signed' else 'u'}{values.itemsize}")
    return meant ^ meant.dtype.type(-np.iinfo(values.dtype).min) if recoding == "offset" else meant
