"""A cone from the positions of source and panel, as a scanner's own calibration gives them."""

from dataclasses import replace
from typing import Any

import numpy as np

from distct.diagnostics import report
from distct.geometry import ConeBeam, Floats, VectorCone
from distct.geometry.types import Vectors
from distct.io.formats.raw import LARGEST_ROLL_DEG, NOTABLE_PIXELS, STILL_PIXELS

# A panel that is out of square by less misplaces points by under 0.5 % in a cone of 30 degrees.
_SQUARE_DEG = 1.0
_NOTABLE_DISTORTION = 5e-4  # This is about a voxel across a whole volume.


SEEN_FROM_SOURCE = (
    "This maker's images are as seen from the source, so the volume's x, y and z are left-handed. "
    "Negate z before you compare places with a drawing."
)


def cone_from_vectors(vectors: Vectors, rows: int, columns: int) -> dict[str, Any]:
    """The `geometry`, `roll_deg` and `stated_shifts` of a scan whose axis is z.

    A nearly upright circle becomes a plain `ConeBeam`, whose axis, roll and sense the data can
    confirm. Any other path is followed as it is.
    """
    sources, middles, across, down = (np.array(vector) for vector in vectors)
    angles = np.unwrap(np.arctan2(sources[:, 0], -sources[:, 1]))
    radii, zeros = np.hypot(sources[:, 0], sources[:, 1]), np.zeros(len(angles))
    forward = np.column_stack([-np.sin(angles), np.cos(angles), zeros])
    sideways = np.column_stack([np.cos(angles), np.sin(angles), zeros])
    pitch, row_pitch = (float(f"{np.linalg.norm(s, axis=1).mean():.5g}") for s in (across, down))

    # Where the level ray through the axis meets the panel, in pixels from the panel's middle.
    basis = np.stack([across, down, -forward], axis=2)
    column, row, reach = (np.linalg.pinv(basis) @ (sources - middles)[..., None])[..., 0].T
    rolls = np.degrees(np.arctan2(-across[:, 2], _dot(across, sideways)))
    lean, slant = (float(abs(_dot(step, forward)).max()) for step in (down, across))
    lean, slant = np.arcsin(np.minimum([lean / row_pitch, slant / pitch], 1))
    edge = max(rows, columns) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = (
            np.ptp(sources[:, 2]) / row_pitch * reach.mean() / radii.mean(),
            np.ptp(row),
            np.ptp(reach / radii) / np.mean(reach / radii) * edge,
            np.ptp(np.radians(rolls)) * edge,
        )
    is_upright = (
        np.degrees(max(lean, slant)) <= _SQUARE_DEG and abs(rolls).max() <= LARGEST_ROLL_DEG
    )
    if not is_upright or not np.max(moved) < STILL_PIXELS:
        report(
            "unconfirmed_geometry",
            "untrusted",
            "The scan is not on an upright circle, so it follows the header's positions as they "
            "are. The data have not confirmed them.",
        )
        middle = [0, 0, _midplane_height(sources, middles)]
        placed = Vectors(sources - middle, middles - middle, across, down)
        return {"geometry": VectorCone(rows=rows, columns=columns, **placed._asdict())}

    # The makers measure along the ray that is square to a leaning panel.
    to_axis, to_detector = radii.mean() / np.cos(lean), reach.mean() * np.cos(lean)
    cone = ConeBeam(
        angles_deg=np.degrees(angles).round(6),
        columns=columns,
        rows=rows,
        pitch=pitch,
        row_pitch=row_pitch,
        center_row=round((rows - 1) / 2 + row.mean(), 3),
        source_to_axis=round(to_axis, 6),
        source_to_detector=round(to_detector, 6),
    )
    _report_panel_tilt(cone, lean, slant)
    return {
        "geometry": replace(cone, center=round((columns - 1) / 2 + column.mean(), 3)),
        "roll_deg": round(float(rolls.mean()), 4),
        "stated_shifts": column - column.mean() if np.ptp(column) >= STILL_PIXELS else None,
    }


def _report_panel_tilt(cone: ConeBeam, lean: float, slant: float) -> None:
    """A lean stretches all views alike. A slant moves opposite views apart, which blurs."""
    per_pixel = cone.pitch / cone.source_to_detector
    if (distortion := lean * cone.rows / 2 * per_pixel) > _NOTABLE_DISTORTION:
        report(
            "leaning_panel",
            "note",
            f"The panel leans by {np.degrees(lean):.2g} degrees and is taken as upright, which "
            f"changes lengths at its top and bottom by {100 * distortion:.2g} %.",
        )
    if (blur := slant * (cone.columns / 2) ** 2 * per_pixel) > NOTABLE_PIXELS:
        report(
            "slanted_panel",
            "untrusted",
            f"The panel is slanted by {np.degrees(slant):.2g} degrees, which is not corrected. It "
            f"blurs the edge of the field of view by {blur:.1f} pixels, and half way there by "
            f"{blur / 4:.1f}.",
            "A scan.toml with vectors can describe it.",
        )


def _dot(first: Floats, second: Floats) -> Floats:
    return (first * second).sum(axis=1)


def _midplane_height(sources: Floats, middles: Floats) -> float:
    """The middle of the heights at which the rays to the panel's middle pass the axis."""
    rays = middles - sources
    share = -_dot(sources[:, :2], rays[:, :2]) / _dot(rays[:, :2], rays[:, :2])
    heights = sources[:, 2] + share * rays[:, 2]
    return float(heights.min() + heights.max()) / 2
