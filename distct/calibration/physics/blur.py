"""The blur of the focal spot and the scintillator, from the outline of the part's shadow.

Inside an outline, the path through a curved surface grows as the square root of the distance, and
that through a corner grows linearly. So a sharp scanner shows a kink there, whatever the part, and
the rounding of that kink is the blur. No volume is needed.
"""

from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from distct.calibration.record import Calibration, Finding
from distct.calibration.sample import Sample
from distct.geometry import Floats
from distct.preprocess.deblurring import LEAST_BLUR
from distct.sampling import downsampled, stratified_sample

_BANDS, _VIEWS = 9, 32  # The outline is sought in so many bands of three rows, and views.
_OUTSIDE, _INSIDE = 5, 4  # A profile has so many pixels on either side of its steepest step.
_FEWEST_COLUMNS = 2 * (_OUTSIDE + _INSIDE)
_BLURS = np.arange(0, 2.01, 0.04)  # pixels. A wider blur does not fit into such a profile.
_SUBPIXELS = 8
_ONSET = 0.25  # The outline is the first step that has this share of the row's steepest.
_STEEPEST_SLANT = 0.5  # columns a row. A more slanted outline curves too much within a profile.
_FEWEST_PROFILES = 30
# The fits must miss the usual profile by less than this share of its height. Noisier outlines
# read as sharp whatever their blur.
_LARGEST_RESIDUAL = 0.12
UNKNOWN_BLUR = "unknown_blur"  # This is the code of the note that no blur could be fitted.


class Blur(Finding[float]):
    """Finds the standard deviation of a Gaussian blur, in the detector's pixels.

    It changes no reading, since only a method that copes with the added noise should undo it.
    """

    key, default, switch = "blur", 0.0, "blur"

    def estimate(self, sample: Sample, calibration: Calibration) -> Calibration:
        if (given := sample.reader.steps.blur) != "auto":
            return calibration.with_value(self, float(given or 0))
        if sample.geometry.columns < _FEWEST_COLUMNS:
            return calibration
        if (blur := blur_of(_bands_of_light(sample))) is None:
            note = "The part's outline is too faint or too noisy to show the scanner's blur."
            remedy = "Give it with --preprocess blur=PIXELS if you know it."
            return calibration.with_message(UNKNOWN_BLUR, "note", note, remedy)
        if blur < LEAST_BLUR:
            return calibration
        note = f"The part's outline shows a blur of {blur:g} pixels, as a Gaussian's deviation."
        return calibration.with_value(self, blur).with_message(self.key, "note", note)


def _bands_of_light(sample: Sample) -> Floats:
    """With under three rows, each stands for its neighbours, as if the outline were upright."""
    views, rows, _ = sample.raw.frames.shape
    if rows < 3:
        reader = sample.reader.with_views(stratified_sample(np.arange(views), _BANDS * _VIEWS))
        middle = reader.read_subsampled(1, slice(0, 1))
        return np.exp(-middle.astype(np.float64)).repeat(3, axis=1)
    reader = sample.reader.with_views(stratified_sample(np.arange(views), _VIEWS))
    middles = stratified_sample(np.arange(1, rows - 1), _BANDS)
    bands = [reader.read_subsampled(1, slice(row - 1, row + 2)) for row in middles]
    return np.exp(-np.concatenate(bands).astype(np.float64))


def blur_of(bands: Floats) -> float | None:
    """From light as (band, 3 rows, column). It is None if too little of an outline shows.

    A blur that fills the profiles is measured again in columns that are joined in pairs.
    """
    blur = _narrow_blur_of(bands)
    may_be_wide = blur is None or blur > _BLURS[-1] * 3 / 4
    if may_be_wide and bands.shape[-1] >= 2 * _FEWEST_COLUMNS:
        in_pairs = blur_of(downsampled(bands, 2, 2))
        return 2 * in_pairs if in_pairs is not None and in_pairs >= 2 * LEAST_BLUR else blur
    return blur


def _narrow_blur_of(bands: Floats) -> float | None:
    found = [*_outlines(bands), *_outlines(bands[..., ::-1])]
    if len(found) < _FEWEST_PROFILES:
        return None
    profiles, slants = (np.array(one) for one in zip(*found, strict=True))
    squares = np.array([_squared_residuals(profiles, blur) for blur in _BLURS])
    if np.median(np.sqrt(squares.min(axis=0)) / np.ptp(profiles, axis=1)) > _LARGEST_RESIDUAL:
        return None
    # A row crosses a slanted outline over a longer distance.
    return round(float(np.median(_BLURS[squares.argmin(axis=0)] / np.hypot(1, slants))), 2)


def _outlines(bands: Floats) -> Iterator[tuple[Floats, float]]:
    """For the first outline of each band: the light that is lost across it, and its slant."""
    for shadow in 1 - bands:
        steps = np.diff(scipy.ndimage.gaussian_filter1d(shadow[1], 0.7, mode="nearest"))
        onset = int(np.argmax(steps > _ONSET * steps.max()))
        is_rising = np.diff(steps[onset : onset + _INSIDE + 1], append=-np.inf) > 0
        stop = onset + int(np.argmin(is_rising)) + _INSIDE + 1
        if not _OUTSIDE + _INSIDE <= stop <= shadow.shape[1]:
            continue
        window = shadow[:, stop - _OUTSIDE - _INSIDE : stop]
        along, up = np.gradient(window[1]), (window[2] - window[0]) / 2
        is_clear = np.ptp(window[1]) > _ONSET**2 and window[1, 0] < _ONSET * window[1].max()
        if is_clear and abs(slant := along @ up / (along @ along)) < _STEEPEST_SLANT:
            yield window[1], slant


def _squared_residuals(profiles: Floats, blur: float) -> Floats:
    """Of each profile's best fit under that blur, with the kink at any place near the middle."""
    margin = 3 * _OUTSIDE
    depth = ((np.arange(-margin * _SUBPIXELS, margin * _SUBPIXELS) + 0.5) / _SUBPIXELS).clip(0)
    shapes = scipy.ndimage.uniform_filter1d([np.sqrt(depth), depth, depth**0], _SUBPIXELS)
    if blur:
        shapes = scipy.ndimage.gaussian_filter1d(shapes, blur * _SUBPIXELS)
    pixels = (margin - _OUTSIDE + np.arange(profiles.shape[1])) * _SUBPIXELS
    designs = shapes.T[pixels + np.arange(-_SUBPIXELS, 3 * _SUBPIXELS)[:, None]]
    factors = np.linalg.pinv(designs) @ profiles.T
    squares = np.square(designs @ factors - profiles.T).sum(axis=1)
    # A negative root would pass for a rounded kink.
    return np.asarray(np.where(factors[:, 0] >= 0, squares, np.inf).min(axis=0))
