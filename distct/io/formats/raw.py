"""What a reader finds in a file, before anything is done to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from distct.diagnostics import Diagnostic
from distct.errors import InputError
from distct.geometry import Floats, Trajectory
from distct.io.formats.frames import Frames

Values = Literal["counts", "transmission", "line-integrals"]

# The units of length that files use, in mm.
MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6, "in": 25.4, "inch": 25.4}

LARGEST_ROLL_DEG = 6.0  # The data are searched for a roll of up to about this.
STILL_PIXELS = 0.1  # A stated movement of less is an encoder's noise, or rounding.
NOTABLE_PIXELS = 0.5  # An approximation may misplace a point by this much.
ROUNDING_DEG = 1e-3  # Files give their angles to about three decimals.


@dataclass(frozen=True)
class RawScan:
    """A scan as its files give it. No image has been read yet.

    Attributes:
        frames: The projections.
        geometry: The beam, as far as the files describe it.
        values: What the frames' numbers mean.
        flats: Images of the open beam.
        darks: Images with the beam off.
        views_before_flat: How many views preceded each flat, if the files say.
        center_known: Whether the axis's column can be trusted without a search.
        pitch_known: Whether the files give a pixel size. If not, the pitch is 1.
        row_pitch: The height of a detector row in mm, where the geometry has no field for it.
        open_beam: The level of the open beam, if the files state one in place of flats.
        preprocess: The files' own changes to the steps of preprocessing.
        roll_deg: The detector's roll as the header states it. Its sign is not to be trusted.
        stated_shifts: The detector's shift in each view, in columns, as a table states it. It is
            not applied: its sign is not to be trusted, and the images may be shifted back already.
        moved_at_random: Whether the header says that the scanner shifted each view against rings,
            but not by how much. The images should be shifted back already.
        is_described: Whether the geometry is the user's own, and not a header's.
        diagnostics: What was reported while the header was read.
        format: The `NAME` of its format.
        header: The file that describes it.
    """

    frames: Frames
    geometry: Trajectory
    values: Values
    flats: Frames | None = None
    darks: Frames | None = None
    views_before_flat: NDArray[np.intp] | None = None
    center_known: bool = False
    pitch_known: bool = True
    row_pitch: float | None = None
    open_beam: float | None = None
    preprocess: Mapping[str, Any] = field(default_factory=dict)
    roll_deg: float = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()
    stated_shifts: Floats | None = None
    is_described: bool = False
    moved_at_random: bool = False
    format: str = ""
    header: str = ""

    @property
    def stacks(self) -> dict[str, Frames]:
        """The frames, and any flats and darks, by the names of their fields."""
        every = {"frames": self.frames, "flats": self.flats, "darks": self.darks}
        return {name: stack for name, stack in every.items() if stack is not None}

    @property
    def files(self) -> list[str]:
        """Every file that holds projections, flats or darks."""
        return list(dict.fromkeys(file for stack in self.stacks.values() for file in stack.files))

    def __post_init__(self) -> None:
        views, rows, columns = self.frames.shape
        if views != self.geometry.views:
            raise InputError(
                f"There are {self.geometry.views} angles for the {views} projections in "
                f"{self.frames.path}. Give one angle for each projection, and none for flats or "
                "darks."
            )
        for name, frames in (("flats", self.flats), ("darks", self.darks)):
            if frames is not None and frames.shape[1:] != (rows, columns):
                raise InputError(
                    f"The {name} in {frames.path} are {frames.shape[1]} x {frames.shape[2]}, but "
                    f"the projections are {rows} x {columns}. They must come from the same "
                    "detector."
                )
