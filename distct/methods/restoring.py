"""Give back the small flaws that a penalty has erased, where the data insist on them.

An erased pore still stands in the residual. So the residual is back-projected through a band-pass
filter. Where the result stands out of its own noise, the penalty's local weight is lowered, and the
data decide what is there. Nothing is ever painted into the image.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from distct.geometry import Floats
from distct.methods.data_terms import DualStep
from distct.methods.problem import Problem
from distct.operators import packed
from distct.operators.packed import Packed, PerLane
from distct.operators.partition import Partition
from distct.operators.preconditioner import add_filtered
from distct.operators.smoothing import GroupFilter, gaussian, over_windows
from distct.statistics.robust import deviation_from_roots

# The filter is a ramp times the difference of two Gaussians of these widths in pixels. Of those
# tried, it showed pores of a voxel's radius best, in clean and in noisy scans.
# A matched filter adds the scanner's blur to the narrow ones.
_NARROW, _NARROW_IN_Z, _WIDE = 0.6, 0.7, 2.0
# A crack is too faint for that filter, but wide. So the result is also looked at through this blur.
_FOR_CRACKS = gaussian(1.4, 4)
# One reading counts for no more than this many deviations of them all. With more, the ray that
# grazes an edge passes for a flaw. With less, a crack that one view sees edge-on is missed.
_CLIP_DEVIATIONS = 6
# The threshold, in deviations, is the lowest of these at which noise would make at most a given
# share of the finds (Benjamini and Hochberg, J. R. Stat. Soc. B 57, 1995).
_THRESHOLDS = np.arange(3.8, 7.01, 0.1)
_REACH = gaussian(1.0, 2)
# Pixels can't follow an edge exactly, so edges always leave a residual. Flaws are sought only where
# the image's local variance is below this share of its squared mean, and that mean is not air.
_NEIGHBOURHOOD, _UNEVEN, _FAINTEST_MATERIAL = gaussian(1.5, 3), 0.05, 0.15
_LEAST_COVERAGE = 30  # per cent. A half-field scan sees most of its object in half of the views.
_PER_ROOT = packed.ratio(1, np.sqrt(np.arange(101, dtype=np.float32)))  # by coverage
_FEWEST_PIXELS = 200  # With fewer, their noise is too unsure.
_SAMPLED_SHARE = 8  # One view in so many gives the readings' deviation.


class Boldness(NamedTuple):
    """How readily flaws are given back.

    Attributes:
        false_share: The false discovery rate that is accepted.
        weight_cuts: In per cent of the local weight, by how many finds are nearby. A find counts
            as 1 in its own pixel, and falls off as `_REACH`, to 0.14 at two pixels.
        is_wary: Whether a find must stand out of its own surroundings too, and the specks beside
            a restored flaw are trimmed.
    """

    false_share: float
    weight_cuts: Mapping[float, int]
    is_wary: bool = True


# A flaw makes several finds side by side, and noise mostly lone ones, which a deep cut would turn
# into specks. Deblurred readings are so noisy that a wide cut would too.
WITHIN_SLICES = Boldness(0.1, {0.105: 60, 1.1: 85})
ACROSS_SLICES = Boldness(0.03, {0.105: 85, 1.1: 92})
DEBLURRED = Boldness(0.03, {0.55: 93})
# Where the streaks of inserts cross, the evidence has heavier tails than noise has.
AMONG_INSERTS = DEBLURRED._replace(false_share=0.01)
# The local noise is measured so far about a find, along y, x and z, and counts from so many times
# the usual. A lone slice needs a wider square for as many pixels.
_NOISE_REACH_ACROSS, _NOISE_REACH_WITHIN, _NOISIER = (5, 5, 1), (12, 12, 0), 1.25
_LOBE_REACH = 3  # The filter's side lobes lie within so many pixels of its peak.


class _Candidates(NamedTuple):
    """The pixels of one group that pass the lowest threshold. `scores` are in deviations."""

    places: NDArray[np.intp]
    lanes: NDArray[np.intp]
    scores: Packed


@dataclass(frozen=True)
class FlawRestoration:
    """With `spans_slices`, a flaw is sought across neighbouring slices, and not in each alone."""

    problem: Problem
    spans_slices: bool
    boldness: Boldness

    def lower_weights(
        self,
        image: Packed,
        data: DualStep,
        lanes: NDArray[np.bool_],
        weight_cut: NDArray[np.int8],
        *,
        scratch: Packed,
    ) -> None:
        """In those `lanes`, raise `weight_cut` about the flaws that `image` lacks."""
        self._partition.pool.in_parts(lambda part: part.fill(0), scratch)
        marks = self._coverage(scratch)
        by_group = marks.reshape(-1, *image.shape[-3:])
        self._unmark_edges_and_air(image, by_group)
        model = self.problem.forward_model
        model.adjoint(self._filtered(data.residual, data.evidence_weights()), out=scratch)
        evidence = self._groups(scratch)
        narrow = gaussian(min(np.hypot(_NARROW_IN_Z, self._blur), 0.7 * _WIDE), 4)
        band_pass = np.subtract(narrow, gaussian(_WIDE, 4) / 2, dtype=np.float32)
        filters = (
            lambda k: evidence.across_slices(k, band_pass),
            lambda k: evidence.smoothed(k, _FOR_CRACKS),
        )
        found = [self._detections(one, by_group, lanes) for one in filters]

        marks.fill(0)
        for k, places in itertools.chain(*(one.items() for one in found)):
            by_group[k].ravel()[places] = 1
        finds, lone_peak = self._groups(marks), _REACH[0] ** (2 + self.spans_slices)
        cuts = weight_cut.reshape(by_group.shape)

        def lower(k: int) -> None:
            if finds.is_below(k, 1):
                return
            nearby = finds.smoothed(k, _REACH)
            for least, cut in self.boldness.weight_cuts.items():
                np.maximum(cuts[k], cut, out=cuts[k], where=nearby > least * lone_peak)

        self._partition.pool.map(lower, range(len(cuts)))

    @property
    def _blur(self) -> float:
        """That of the scanner, in voxels."""
        setup = self.problem.setup
        return setup.deblurred * min(setup.geometry.ray_spacing / setup.grid.pixel_size, 1)

    @property
    def _partition(self) -> Partition:
        return self.problem.operator.partition

    def _groups(self, image: NDArray[Any]) -> GroupFilter:
        return GroupFilter(image, self._partition, spans_slices=self.spans_slices)

    def _coverage(self, scratch: Packed) -> NDArray[np.int8]:
        """How many rays cross each pixel, in per cent of the most."""
        (ones := packed.like(self.problem.sinogram)).fill(1)
        self.problem.operator.matrix.adjoint(ones, out=scratch)
        scale = packed.per_lane(packed.ratio(100, self.problem.peak(scratch)), scratch)
        coverage = packed.zeros(*scratch.shape, dtype=np.int8)
        self._partition.pool.in_parts(
            lambda sums, out: np.multiply(sums, scale, out, casting="unsafe"), scratch, coverage
        )
        return coverage

    def _unmark_edges_and_air(self, image: Packed, marks: NDArray[np.int8]) -> None:
        """Keep the coverage only inside the material, and only where it is enough."""
        groups, filled = self._groups(image), self._filled_shares(len(marks))
        faintest = _FAINTEST_MATERIAL * self._partition.max(self.problem.typical_mu)

        def unmark(k: int) -> None:
            if groups.is_below(k, faintest.min() * filled[k].min()):
                marks[k] = 0
                return
            mean, square = (groups.smoothed(k, _NEIGHBOURHOOD, f) for f in (np.asarray, np.square))
            is_even = square * filled[k] < (1 + _UNEVEN) * mean * mean
            is_material = mean > packed.per_lane(faintest * filled[k], mean)
            marks[k] *= is_even & is_material & (marks[k] >= _LEAST_COVERAGE)

        self._partition.pool.map(unmark, range(len(marks)))

    def _filled_shares(self, groups: int) -> Packed:
        """(group, lane): how much of each slice's neighbourhood lies within the volume."""
        if not self.spans_slices:
            return np.ones((groups, 1), np.float32)
        exists = np.arange(groups * self.problem.width) < len(self.problem.operator.block.slices)
        reach, partition = len(_NEIGHBOURHOOD) - 1, self._partition
        padded = np.r_[
            [not partition.is_lowest] * reach, exists, [not partition.is_highest] * reach
        ]
        shares = np.convolve(padded, np.r_[_NEIGHBOURHOOD[:0:-1], _NEIGHBOURHOOD], "valid")
        return np.where(exists, shares, 1).astype(np.float32).reshape(groups, -1)

    def _filtered(self, residual: Packed, weights: Packed | None) -> Packed:
        """The residual, with the same noise in every ray, through the filter for small things.

        It uses `weights` up.
        """
        problem, setup = self.problem, self.problem.setup
        frequency = problem.preconditioner.frequency
        in_pixels = frequency * max(setup.grid.pixel_size / setup.geometry.ray_spacing, 1)
        widths = min(np.hypot(_NARROW, self._blur), 0.7 * _WIDE), _WIDE
        narrow, wide = (np.exp(-2 * (np.pi * width * in_pixels) ** 2) for width in widths)
        response = (frequency * (narrow - wide)).astype(np.float32)
        residual = residual if weights is None else np.multiply(residual, weights, out=weights)
        add_filtered(filtered := packed.like(residual), residual, response, self._partition.pool)

        sigma = deviation_from_roots(packed.ratio(*self._partition.sum(self._roots(filtered))))
        most = packed.per_lane(_CLIP_DEVIATIONS * sigma, filtered)
        return filtered.clip(-most, most, out=filtered)

    def _roots(self, filtered: Packed) -> Floats:
        """The sum of the roots of some of those values, weighed by the shadow, and its weight."""
        shadow = self.problem.sinogram[::_SAMPLED_SHARE].clip(0)
        terms = np.sqrt(abs(filtered[::_SAMPLED_SHARE])), np.ones_like(shadow)
        return np.array([packed.dot(shadow, term) for term in terms])

    def _detections(
        self, evidence: Callable[[int], Packed], marks: NDArray[np.int8], lanes: NDArray[np.bool_]
    ) -> dict[int, NDArray[np.intp]]:
        """The places in each group where its `evidence` stands out of the noise."""

        # A stack has one group, and so filters it only once. A waiting rank must hold no group.
        @functools.lru_cache(0 if self._partition.joins_lanes else 1)
        def evened(k: int) -> Packed:
            """Its noise is the same in every marked pixel, and it is 0 in the others."""
            return evidence(k) * _PER_ROOT.take(marks[k])

        def sums(k: int) -> tuple[PerLane, PerLane]:
            inside = (marks[k] > 0).astype(np.float32)
            return packed.dot(np.sqrt(abs(evened(k))), inside), packed.dot(inside, inside)

        pool, marked = self._partition.pool, [k for k, group in enumerate(marks) if group.any()]
        own = sum(map(np.array, pool.map(sums, marked)), np.zeros((2, len(lanes))))
        roots, pixels = self._partition.sum(own)
        sigma = deviation_from_roots(packed.ratio(roots, pixels))
        per_sigma = packed.ratio(lanes & (pixels >= _FEWEST_PIXELS), sigma).astype(np.float32)

        def candidates(k: int) -> _Candidates:
            scores = evened(k) * per_sigma
            places = np.flatnonzero(abs(scores) > _THRESHOLDS[0])
            own = (
                self._local_scores(scores, places) if self.boldness.is_wary else scores.take(places)
            )
            passes = abs(own) > _THRESHOLDS[0]
            return _Candidates(places[passes], places[passes] % len(lanes), own[passes])

        found = dict(zip(marked, pool.map(candidates, marked), strict=True))
        above, below = self._thresholds(found.values(), pixels)
        return {
            k: one.places[(one.scores > above[one.lanes]) | (one.scores < -below[one.lanes])]
            for k, one in found.items()
        }

    def _local_scores(self, scores: Packed, places: NDArray[np.intp]) -> Packed:
        """Those at `places`, in deviations of the noise about each, as in texture or by an insert.

        The filter's side lobes about a pore would pass for inclusions, so they get 0.
        """
        if not len(places):
            return scores.take(places)
        own, at = scores.take(places), np.unravel_index(places, scores.shape)
        reach = _LOBE_REACH, _LOBE_REACH, _LOBE_REACH * self.spans_slices
        is_main_lobe = 2 * abs(own) > over_windows(scores, at, reach, lambda near: abs(near).max(1))
        reach = _NOISE_REACH_ACROSS if self.spans_slices else _NOISE_REACH_WITHIN
        noise = over_windows(scores, at, reach, _deviations)
        return np.asarray(own * is_main_lobe / np.maximum(noise / _NOISIER, 1), np.float32)

    def _thresholds(self, found: Iterable[_Candidates], pixels: PerLane) -> Floats:
        """Each lane's, for scores above 0 and for those below it."""
        counts = np.zeros((2, len(_THRESHOLDS), len(pixels)))
        for one in found:
            passed = np.searchsorted(_THRESHOLDS, abs(one.scores)) - 1
            np.add.at(counts, (np.intp(one.scores < 0), passed, one.lanes), 1)
        counts = self._partition.sum(counts[:, ::-1].cumsum(axis=1)[:, ::-1])
        thresholds = _THRESHOLDS[:, None]
        by_chance = scipy.special.ndtr(-thresholds) * pixels
        return np.where(by_chance <= self.boldness.false_share * counts, thresholds, np.inf).min(
            axis=1
        )


def _deviations(scores: Packed) -> Floats:
    """That of each row, without the pixels that are not marked."""
    return deviation_from_roots(np.sqrt(abs(scores)).sum(axis=1) / np.count_nonzero(scores, axis=1))
