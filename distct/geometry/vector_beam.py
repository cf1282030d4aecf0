"""Fans whose source and detector are placed freely in each view."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distct.errors import InputError
from distct.geometry.trajectory import Floats, Sampling, Trajectory, Vectors


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VectorBeam(Trajectory):
    """Fans placed freely. Each array holds one (x, y) in mm for each view.

    Args:
        columns: How many columns the detector has.
        sources: The focal spots.
        detector_centers: The middles of the detector.
        column_steps: The steps from one column to the next.
    """

    beam: ClassVar[str] = "vector"
    per_view: ClassVar[tuple[str, ...]] = ("sources", "detector_centers", "column_steps")
    sources: Floats
    detector_centers: Floats
    column_steps: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        self._freeze_vectors(2)
        to_detector, to_axis = self._source_distances()
        if len(blind := np.flatnonzero(to_detector * to_axis <= 0)):
            raise InputError(
                f"In view {blind[0]} the detector does not face the source across the axis. "
                "Check its source, detector centre and column step."
            )

    def vectors(self) -> Vectors:
        in_plane = (self.sources, self.detector_centers, self.column_steps, 0 * self.sources)
        return Vectors(*(np.pad(xy, ((0, 0), (0, 1))) for xy in in_plane))

    @property
    def angles_deg(self) -> Floats:
        """The angle of the `FanBeam` whose source lies in the same direction."""
        return np.rad2deg(np.arctan2(self.sources[:, 0], -self.sources[:, 1])) % 360

    def in_words(self) -> str:
        return "A stack of fans, placed by vectors"

    def with_pitch(self, pitch: float) -> Self:
        own = np.median(np.hypot(*self.column_steps.T))
        return replace(self, column_steps=self.column_steps * pitch / own)

    def with_columns(self, kept: Sampling) -> Self:
        centers = self.detector_centers + kept.offset_in(self.columns) * self.column_steps
        steps = self.column_steps * kept.step
        return replace(self, columns=kept.number, detector_centers=centers, column_steps=steps)
