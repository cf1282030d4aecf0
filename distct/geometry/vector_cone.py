"""Cones whose source and panel are placed freely in each view."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from distct import checks
from distct.caching import cached_property
from distct.errors import InputError
from distct.geometry.circular import FanBeam
from distct.geometry.panel import PanelBeam
from distct.geometry.types import Floats, Sampling, Vectors
from distct.geometry.vector_beam import PlacedByVectors

_LEAST_SINE = 1e-3  # Directions that are any closer than this count as parallel.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VectorCone(PlacedByVectors, PanelBeam):
    """A point source and a flat panel, placed freely. Each array is (view, 3): x, y and z in mm.

    Args:
        columns: How many columns the panel has.
        rows: How many rows it has.
        sources: The focal spots.
        detector_centers: The middles of the panel.
        column_steps: The steps from one column to the next.
        row_steps: The steps from one row to the next.
    """

    beam: ClassVar[str] = "vector-cone"
    per_view: ClassVar[tuple[str, ...]] = Vectors._fields
    rows: int
    sources: Floats
    detector_centers: Floats
    column_steps: Floats
    row_steps: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("rows", checks.count("rows", self.rows, checks.MAX_DETECTOR_SIDE))
        self._freeze_vectors(3)
        sources, centers, across, up = self.vectors()
        for name in ("column_steps", "row_steps"):
            _refuse(~getattr(self, name).any(axis=1), f"{name} is zero.")
        across, up = (one / np.linalg.norm(one, axis=1, keepdims=True) for one in (across, up))
        normals, rays = np.cross(across, up), centers - sources
        sines = np.linalg.norm(normals, axis=1)
        _refuse(sines < _LEAST_SINE, "column_steps and row_steps are parallel.")
        is_flat = abs((normals * rays).sum(axis=1)) <= _LEAST_SINE * np.linalg.norm(rays, axis=1)
        _refuse(is_flat, "the source lies in the plane of the detector.")
        _refuse(
            self._inverse_magnifications <= 0,
            "the detector does not face the source across the axis.",
        )

    def vectors(self) -> Vectors:
        return Vectors(self.sources, self.detector_centers, self.column_steps, self.row_steps)

    @cached_property
    def midplane(self) -> FanBeam:
        """The fan that is most like it. A panel that counts the other way gives a mirror image."""
        on_axis = np.outer(self.axis_heights, [0, 0, 1, 0]) + np.array([0, 0, 0, 1])
        center = np.median((self.camera_matrices[:, 0] * on_axis).sum(axis=1))
        distance = float(np.median(1 / np.linalg.norm(self.camera_matrices[:, 2, :3], axis=1)))
        is_mirrored = np.cross(self.sources, self.column_steps)[:, 2].sum() < 0
        return FanBeam(
            columns=self.columns,
            angles_deg=-self.angles_deg if is_mirrored else self.angles_deg,
            pitch=self.ray_spacing,
            center=float(np.clip(center, 0, self.columns - 1)),
            source_to_axis=distance,
            source_to_detector=distance,
        )

    def with_pitch(self, pitch: float) -> Self:
        scale = pitch / np.median(np.linalg.norm(self.column_steps, axis=1))
        steps = {"column_steps": scale * self.column_steps, "row_steps": scale * self.row_steps}
        return replace(self, **steps)

    def with_row_pitch(self, row_pitch: float) -> Self:
        raise InputError("A VectorCone takes no row_pitch. Its row_steps give the rows' height.")

    def with_rows(self, kept: Sampling) -> Self:
        centers = self.detector_centers + kept.offset_in(self.rows) * self.row_steps
        steps = self.row_steps * kept.step
        return replace(self, rows=kept.number, detector_centers=centers, row_steps=steps)

    def in_words(self) -> str:
        return f"{super().in_words()}, placed by vectors"


def _refuse(is_wrong: NDArray[np.bool_], fault: str) -> None:
    if is_wrong.any():
        raise InputError(f"In view {is_wrong.argmax()} {fault} Check that view's vectors.")
