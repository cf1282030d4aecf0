"""Give back the small flaws that a penalty has erased, where the data insist on them.

An erased pore still stands in the misfit. So the misfit is back-projected through a filter for
small things. Where the result stands out of its own noise, the penalty is relieved, and the data
decide what is there. Nothing is ever painted into the image.
"""

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distct.methods.problem import Problem
from distct.operators import packed
from distct.operators.packed import Packed, PerLane
from distct.operators.preconditioner import add_filtered
from distct.operators.smoothing import Groups, gaussian

# The filter is a ramp times the difference of two Gaussians of these widths in pixels. Of those
# tried, it showed pores of a voxel's radius best, in clean and in noisy scans.
_NARROW, _WIDE = 0.75, 2.5
_ACROSS_SLICES = gaussian(0.7, 4) - gaussian(2.0, 4) / 2
_SIGMAS = 4.2  # Noise passes this in one pixel of 40,000, and there it seldom looks like a flaw.
_RELIEF = 85  # per cent of the penalty
_REACH, _REACHED = gaussian(1.0, 2), 0.105  # of the peak: relief reaches two pixels from a find.
# Pixels can't follow an edge exactly, so edges always leave a misfit. Flaws are sought only where
# the image's local variance is below this share of its squared mean, and that mean is not air.
_NEIGHBOURHOOD, _UNEVEN, _FAINTEST_MATERIAL = gaussian(1.5, 3), 0.05, 0.15
_FEWEST_PIXELS = 200  # With fewer, their noise is too unsure.
_ROOT_TO_SIGMA = (
    1.479  # (mean sqrt |t|)^2 times this is a Gaussian's deviation. Flaws barely count.
)


def relieve_flaws(
    problem: Problem,
    image: Packed,
    misfit: Packed,
    lanes: NDArray[np.bool_],
    relief: NDArray[np.int8],
    scratch: Packed,
    *,
    spans_slices: bool,
) -> None:
    """Raise `relief` about the flaws of those `lanes` that `image` lacks.

    Args:
        problem: The problem that `image` is an estimate for.
        image: That estimate.
        misfit: Its Ax - y, scaled so that every ray has the same noise.
        lanes: Those to look at.
        relief: The per cent of the penalty that each pixel is spared.
        scratch: An image to work in.
        spans_slices: Whether a flaw may be sought across neighbouring slices.
    """
    partition = problem.operator.partition
    add_filtered(filtered := np.zeros_like(misfit), misfit, _response(problem), partition.team)
    problem.operator.matrix.adjoint(filtered, out=scratch)
    del filtered
    marks = packed.zeros(*image.shape, dtype=np.int8)
    images, evidence, marked, relieved = (
        Groups(one, partition, spans_slices=spans)
        for one, spans in (
            (image, spans_slices),
            (scratch, spans_slices),
            (marks, False),
            (relief, False),
        )
    )
    faintest = _FAINTEST_MATERIAL * partition.max(problem.typical_mu)
    filled, every = _share_of_slices(problem, image, spans_slices), range(len(images.groups))

    def mark_material(k: int) -> tuple[PerLane, PerLane]:
        mean, square = (images.smoothed(k, _NEIGHBOURHOOD, of) for of in (np.asarray, np.square))
        is_even = square * filled[k] < np.float32(1 + _UNEVEN) * mean * mean
        marked.groups[k][:] = is_even & (mean > (faintest * filled[k]).astype(np.float32))
        roots = np.sqrt(abs(evidence.across_slices(k, _ACROSS_SLICES)))
        return packed.dot(roots, inside := marked.groups[k].astype(np.float32)), packed.dot(
            inside, inside
        )

    roots, pixels = partition.sum(np.sum(partition.team.map(mark_material, every), axis=0))
    sigma = _ROOT_TO_SIGMA * packed.ratio(roots, pixels) ** 2
    threshold = np.where(lanes & (pixels >= _FEWEST_PIXELS), _SIGMAS * sigma, np.inf)
    for k in every:
        marked.groups[k] &= abs(evidence.across_slices(k, _ACROSS_SLICES)) > np.float32(threshold)

    finds = Groups(marks, partition, spans_slices=spans_slices)
    reached = _REACHED * _REACH[0] ** (2 + spans_slices)
    for k in every:
        relieved.groups[k][finds.smoothed(k, _REACH) > reached] = _RELIEF


def _response(problem: Problem) -> NDArray[np.float32]:
    """The filter along the detector's columns."""
    frequency, setup = problem.preconditioner.frequency, problem.setup
    in_pixels = frequency * max(setup.grid.pixel_size / setup.geometry.ray_spacing, 1)
    narrow, wide = (np.exp(-2 * (np.pi * width * in_pixels) ** 2) for width in (_NARROW, _WIDE))
    return (frequency * (narrow - wide)).astype(np.float32)


def _share_of_slices(problem: Problem, image: Packed, spans_slices: bool) -> NDArray[np.float32]:
    """(group, lane): how much of each slice's neighbourhood lies within the volume."""
    lanes = np.arange(image.size // image.shape[-2] ** 2)
    if not spans_slices:
        return np.ones((len(lanes) // problem.width, 1), np.float32)
    partition = problem.operator.partition
    exists = lanes < len(problem.operator.block.slices)
    padded = np.r_[[not partition.is_lowest] * 3, exists, [not partition.is_highest] * 3]
    taps = np.r_[_NEIGHBOURHOOD[:0:-1], _NEIGHBOURHOOD]
    shares = scipy.ndimage.correlate1d(padded.astype(np.float32), taps)[3:-3]
    return np.where(exists, shares, 1).astype(np.float32).reshape(-1, problem.width)
