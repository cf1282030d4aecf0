"""One model of the light that reaches the detector, fitted to a few views.

The primary light is a positive mixture of exponentials of the path length, one for each energy
of the tube's spectrum. The detector blurs it, and glare and scatter add their haze. The model is
linear in all of these, so non-negative least squares fits it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.ndimage
import scipy.optimize
from numpy.typing import NDArray

from distct.caching import cached_property
from distct.calibration.geometry.comparison import Comparison
from distct.calibration.geometry.roll import Roll, detector_of
from distct.calibration.physics.blur import Blur
from distct.calibration.physics.path_lengths import PathLengths, detector_axes, path_lengths
from distct.calibration.record import Calibration
from distct.calibration.sample import Sample
from distct.geometry import Floats
from distct.preprocess.stray_light import GLARE_WIDTHS, SCATTER_WIDTHS, Light, Overview
from distct.sampling import regular_sample
from distct.statistics.air import shadow_of

_VIEWS = 7  # A cone's model is fitted to so many. An odd number keeps them from facing each other.
# Each energy's attenuation over the scan's mean one. Softer energies would mostly fit the
# errors of the coarse surface.
_ATTENUATIONS = 2 ** np.arange(-1, 2.1, 0.5)
_SMOOTHING = 1.0  # pixels. It hides the noise, and lets every second pixel stand for the others.
_ROUNDS = 3  # The surface's offset and a fixture's level enter nonlinearly, and take so many.
_LIGHT_ERROR = 0.003  # The light is expected to err by this share of itself.
_FIXTURE_ERROR = 0.25  # A fixture's shadow is expected to err by this share of its edges.
KERNELS = {"glare": len(GLARE_WIDTHS), "scatter": len(SCATTER_WIDTHS)}
_KINDS = np.repeat(list(KERNELS), list(KERNELS.values()))


class Trust(NamedTuple):
    """The coarse volume's expected errors: of a path as a share, and of its surface in voxels."""

    path_error: float
    surface_error: float


# Trusting the paths measures the haze behind the part too. But some haze can stand in for an error
# of theirs, above all in a round part. Doubting them leaves the haze to the air about the part.
TRUSTED, DOUBTED = Trust(0, 0.1), Trust(0.06, 0.5)


@dataclass(frozen=True)
class FittedViews:
    """A few small views, and what a coarse volume says of them.

    Attributes:
        light: As measured.
        lengths: Those of the same rays.
        hazes: What each kernel of glare, and then of scatter, spreads to the same pixels.
        blur: The scanner's, in these pixels.
        axes: Those along which the pixels are neighbours. A stack's rows are picked far apart.
    """

    light: Light
    lengths: PathLengths
    hazes: list[Light]
    blur: float
    axes: tuple[int, ...]

    @classmethod
    def of(cls, sample: Sample, comparison: Comparison, calibration: Calibration) -> Self:
        """They have up to twice the coarse scan's pixels along a row."""
        whole = sample.thumbnails.unrolled(detector_of(sample.raw, calibration[Roll]))
        joined = max(round(comparison.thumbnails.columns.step / whole.columns.step) // 2, 1)
        if sample.geometry.crosses_slices:
            whole = whole.subsampled(
                regular_sample(len(whole.views), _VIEWS).step, whole.rows.number
            )
            small = whole = whole.binned(min(joined, whole.rows.number), joined)
        else:
            whole = whole.binned(1, joined)
            small = whole.subsampled(1, comparison.thumbnails.rows.number)
        side = max(sample.raw.frames.shape[1:])
        overview = Overview(np.exp(-whole.values), whole.rows, whole.columns, side)
        return cls(
            np.exp(-small.values),
            path_lengths(comparison.scan, small.geometry(sample.geometry)),
            list(overview.hazes(small.rows.places, small.columns.places)),
            calibration[Blur] / small.columns.step,
            detector_axes(sample.geometry),
        )

    @cached_property
    def shown(self) -> Light:
        """The line integrals that surely show the main material, and no insert."""
        readings = -np.log(self.light)
        return readings[shadow_of(readings) & (self.lengths.main > 0) & ~self.lengths.meets_insert]

    @property
    def shows_main_material(self) -> bool:
        """Whether it casts over a third of the shadow that is not a fixture's."""
        shadow = shadow_of(-np.log(self.light)) & (self.lengths.fixture == 0)
        return bool(3 * len(self.shown) > shadow.sum())

    @property
    def has_sure_paths(self) -> bool:
        """An insert streaks the coarse volume, and so does making each slice of it alone."""
        return 1 in self.axes and not self.lengths.meets_insert.any()

    @property
    def thinness(self) -> float:
        """The share by which the usual path grows if the surface moves outwards by a voxel."""
        main, skin = self.seen(self.lengths.main), self.seen(self.lengths.skin)
        inside = main > main.max() / 10
        return float(np.median(skin[inside] / main[inside]))

    def used(self, views: NDArray[np.floating]) -> Floats:
        """Every second pixel of such views, but for the rays that meet an insert."""
        some = np.s_[:, :: 2 if 1 in self.axes else 1, ::2]
        return views[some][~self.lengths.meets_insert[some]].astype(np.float64)

    def seen(self, views: NDArray[np.floating], *, is_blurred: bool = False) -> Floats:
        """The `used` pixels, under the scanner's blur and the fit's own smoothing."""
        width = np.hypot(0 if is_blurred else self.blur, _SMOOTHING)
        return self.used(
            scipy.ndimage.gaussian_filter(views, width, mode="nearest", axes=self.axes)
        )


@dataclass(frozen=True)
class Transmission:
    """The fitted model.

    Attributes:
        attenuations: Those of the spectrum's energies, in the main material.
        shares: Each energy's share of the open beam.
        factors: That of each kernel of glare, and then of scatter.
        residual: The share of the usual line integral that it leaves unexplained.
        air_residual: The norm of what it leaves in the air about the part.
    """

    attenuations: Floats
    shares: Floats
    factors: Floats
    residual: float
    air_residual: float

    @classmethod
    def fitted(cls, views: FittedViews, totals: Mapping[str, float], trust: Trust) -> Self:
        """`totals` fix the sum of the factors of "glare" or of "scatter"."""
        light, lengths, seen = views.light, views.lengths, views.seen
        measured, length = seen(light, is_blurred=True), seen(lengths.main)
        fixture, by_fixture = lengths.fixture, seen(-light * lengths.fixture)
        attenuations = (
            _ATTENUATIONS * ((-np.log(measured) - seen(fixture)) @ length) / (length @ length)
        )
        haze = [views.used(one) for one in views.hazes]
        own_errors = measured * np.hypot(_LIGHT_ERROR, trust.path_error * np.log(measured))
        edges = scipy.ndimage.morphological_gradient(fixture, 3, axes=views.axes)
        own_errors = np.hypot(own_errors, _FIXTURE_ERROR * seen(light * edges))
        offset, slope, count = 0.0, light * np.median(attenuations) / 2, len(attenuations)
        for _ in range(_ROUNDS):
            moved = (lengths.main + np.float32(offset) * lengths.skin).clip(0)
            primaries = [np.exp(np.float32(-mu) * moved - fixture) for mu in attenuations]
            by_offset = seen(-slope * lengths.skin)
            errors = np.hypot(own_errors, trust.surface_error * by_offset)
            changes = [by_fixture, -by_fixture, by_offset, -by_offset]
            columns: list[Any] = [*map(seen, primaries), *haze, *changes, measured]
            matrix = np.column_stack(columns)
            system = np.asarray(np.linalg.qr(matrix / errors[:, None], mode="r"))
            for kind, total in totals.items():
                equation = np.r_[np.zeros(count), kind == _KINDS, np.zeros(len(changes)), total]
                system = np.vstack([system, 1e3 * abs(system).max() * equation])
            solution, _ = scipy.optimize.nnls(system[:, :-1], system[:, -1], maxiter=1000)
            offset += solution[-2] - solution[-1]
            fixture = fixture + np.float32(solution[-4] - solution[-3]) * lengths.fixture
            slope = np.tensordot((solution[:count] * attenuations).astype(np.float32), primaries, 1)
        left, inside = matrix[:, :-1] @ solution / measured - 1, length > length.max() / 10
        usual = np.median(abs(left[inside])) / np.median(-np.log(measured[inside]))
        residuals = usual, np.linalg.norm(left[(by_offset == 0) & (by_fixture == 0)])
        return cls(attenuations, solution[:count], solution[count:-4], *map(float, residuals))

    def spectrum(self) -> dict[str, list[float]]:
        """The energies that have a share, in the form that a store keeps."""
        kept = {"attenuations": self.attenuations, "shares": self.shares / self.shares.sum()}
        return {
            name: [float(f"{one:.4g}") for one in all_[self.shares > 0]]
            for name, all_ in kept.items()
        }
