"""Fans whose source and detector are placed freely in each view."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from distct import checks
from distct.errors import InputError
from distct.geometry.trajectory import Trajectory
from distct.geometry.types import Floats, Sampling, Vectors


class PlacedByVectors(Trajectory):
    """What a fan and a cone share if their fields are the vectors themselves."""

    sources: Floats
    detector_centers: Floats
    column_steps: Floats

    @property
    def angles_deg(self) -> Floats:
        """The angle of the `FanBeam` whose source lies in the same direction."""
        return np.rad2deg(np.arctan2(self.sources[:, 0], -self.sources[:, 1])) % 360

    def with_columns(self, kept: Sampling) -> Self:
        centers = self.detector_centers + kept.offset_in(self.columns) * self.column_steps
        moved: Any = {"detector_centers": centers, "column_steps": self.column_steps * kept.step}
        return replace(self, columns=kept.number, **moved)

    def _freeze_vectors(self, length: int) -> None:
        """Check and copy the fields `per_view`, which each hold a vector for each view."""
        for name in self.per_view:
            self._set(name, vectors := checks.frozen_array(name, getattr(self, name)))
            if vectors.ndim != 2 or vectors.shape != (self.views, length):
                raise InputError(
                    f"{name} has shape {vectors.shape}. {', '.join(self.per_view)} must each "
                    f"have the shape (views, {length}), with as many views."
                )
        checks.count("The number of sources", self.views, checks.MAX_VIEWS)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VectorBeam(PlacedByVectors):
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

    def in_words(self) -> str:
        return "A stack of fans, placed by vectors"

    def with_pitch(self, pitch: float) -> Self:
        own = np.median(np.hypot(*self.column_steps.T))
        return replace(self, column_steps=self.column_steps * pitch / own)
