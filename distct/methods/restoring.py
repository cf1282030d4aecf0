"""Give back the small flaws that a penalty has erased, where the data insist on them.

An erased pore still stands in the misfit. So the misfit is back-projected through a filter for
small things. Where the result stands out of its own noise, the penalty is relieved, and the data
decide what is there. Nothing is ever painted into the image.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.methods.problem import Problem
from distct.operators import packed
from distct.operators.packed import Packed, PerLane
from distct.operators.partition import Partition
from distct.operators.preconditioner import add_filtered
from distct.operators.smoothing import Groups, gaussian

# The filter is a ramp times the difference of two Gaussians of these widths in pixels. Of those
# tried, it showed pores of a voxel's radius best, in clean and in noisy scans.
_NARROW, _WIDE = 0.6, 2.0
_ACROSS_SLICES = gaussian(0.7, 4) - gaussian(2.0, 4) / 2
# A flaw shows in every view. One reading counts for no more than this many deviations of them all.
_MOST_FROM_A_VIEW = 3
# The threshold, in deviations, is the lowest of these at which noise would make at most this share
# of the finds (Benjamini and Hochberg, J. R. Stat. Soc. B 57, 1995). So a sound part gets a high one.
_THRESHOLDS, _FALSE_SHARE = np.arange(3.8, 7.01, 0.1), 0.1
_RELIEF = 92  # per cent of the penalty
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
    problem.operator.matrix.adjoint(_filtered(problem, misfit), out=scratch)
    images, evidence = (Groups(one, partition, spans_slices=spans_slices) for one in (image, scratch))
    marks = packed.zeros(*image.shape, dtype=np.int8)
    marked, every = marks.reshape(-1, *image.shape[-3:]), range(len(images.groups))
    faintest = _FAINTEST_MATERIAL * partition.max(problem.typical_mu)
    filled = _share_of_slices(problem, image, spans_slices)

    def mark_material(k: int) -> tuple[PerLane, PerLane]:
        mean, square = (images.smoothed(k, _NEIGHBOURHOOD, of) for of in (np.asarray, np.square))
        is_even = square * filled[k] < np.float32(1 + _UNEVEN) * mean * mean
        marked[k] = is_even & (mean > np.float32(faintest * filled[k]))
        roots, inside = np.sqrt(abs(evidence.across_slices(k, _ACROSS_SLICES))), np.float32(marked[k])
        return packed.dot(roots, inside), packed.dot(inside, inside)

    roots, pixels = partition.sum(np.sum(partition.team.map(mark_material, every), axis=0))
    sigma = _ROOT_TO_SIGMA * packed.ratio(roots, pixels) ** 2
    per_sigma = np.float32(packed.ratio(lanes & (pixels >= _FEWEST_PIXELS), sigma))

    def candidates(k: int) -> _Candidates:
        scores = evidence.across_slices(k, _ACROSS_SLICES) * per_sigma * marked[k]
        places = np.flatnonzero(abs(scores) > _THRESHOLDS[0])
        return _Candidates(places, places % problem.width, scores.ravel()[places])

    found = partition.team.map(candidates, every)
    above, below = _thresholds(partition, found, pixels)
    marks.fill(0)
    for group, one in zip(marked, found, strict=True):
        is_find = (one.scores > above[one.lanes]) | (one.scores < -below[one.lanes])
        group.ravel()[one.places[is_find]] = 1

    finds = Groups(marks, partition, spans_slices=spans_slices)
    reached = _REACHED * _REACH[0] ** (2 + spans_slices)
    for k, group in enumerate(relief.reshape(marked.shape)):
        group[finds.smoothed(k, _REACH) > reached] = _RELIEF


class _Candidates(NamedTuple):
    """The pixels of one group that pass the lowest threshold. `scores` are in deviations."""

    places: NDArray[np.intp]
    lanes: NDArray[np.intp]
    scores: Packed


def _thresholds(partition: Partition, found: list[_Candidates], pixels: PerLane) -> Floats:
    """Each lane's, for scores above 0 and below it. `pixels` is how many were looked at."""
    counts = np.zeros((2, len(_THRESHOLDS), len(pixels)))
    for one in found:
        passed = np.searchsorted(_THRESHOLDS, abs(one.scores)) - 1
        np.add.at(counts, (np.intp(one.scores < 0), passed, one.lanes), 1)
    counts = partition.sum(counts[:, ::-1].cumsum(axis=1)[:, ::-1])
    by_chance = scipy.special.ndtr(-_THRESHOLDS)[:, None] * pixels
    return np.where(by_chance <= _FALSE_SHARE * counts, _THRESHOLDS[:, None], np.inf).min(axis=1)


def _filtered(problem: Problem, misfit: Packed) -> Packed:
    add_filtered(filtered := np.zeros_like(misfit), misfit, _response(problem), problem.operator.partition.team)
    shadow = problem.sinogram.clip(0)
    roots, total = (problem.dot(shadow, one) for one in (np.sqrt(abs(filtered)), np.ones_like(shadow)))
    most = np.float32(_MOST_FROM_A_VIEW * _ROOT_TO_SIGMA * packed.ratio(roots, total) ** 2)
    return filtered.clip(-most, most, out=filtered)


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
