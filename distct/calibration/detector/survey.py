"""Samples of bounded size, which the findings about the readings share through `Sample.once`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from distct.arithmetic import ceil_div
from distct.calibration.sample import Sample
from distct.io.formats.frames import Frames
from distct.io.row_reader import RowReader
from distct.operators.packed import even_runs
from distct.preprocess.defects import DEEPEST, DIM, adjacent_to, starved
from distct.preprocess.flat_field import OPEN_BEAM_QUANTILE, robust_mean
from distct.preprocess.patches import Mask
from distct.preprocess.precorrections import recoded
from distct.preprocess.rows import Chain, Readings
from distct.sampling import downsampled, regular_sample
from distct.statistics.noise import differences
from distct.statistics.robust import robust_deviation

Image = NDArray[np.float32]

_VIEWS, _FIELDS = 11, 5  # So many views and flats outvote two bad ones.
SAMPLED_ROWS, _FOLLOWED_ROWS = 16, 7
_BINS = 64  # The outermost few fit into a narrow margin of air.
_BLOCK_READINGS = 2**20  # At most about so many are held at a time.
_DIM = 0.02  # of the open beam. Beside a starved ray, little light comes through.
_BELOW_DARK, _FEW_COUNTS = 3, 10  # margins for noise: times a pixel's change, and in counts
_USUAL_DEPTH = 5  # Line integrals that span more are scaled to this, to be taken for light.


def sample_frames(frames: Frames, most: int = _VIEWS) -> NDArray[Any]:
    """A few rows of a few frames, as the files have them."""
    return frames.read(
        regular_sample(len(frames), most), regular_sample(frames.shape[1], SAMPLED_ROWS)
    )


class FrameSample(NamedTuple):
    """`sample_frames` through a reader: the numbers that were meant, and which are not patched."""

    values: NDArray[Any]
    is_used: Mask

    @classmethod
    def of(cls, reader: RowReader, frames: Frames) -> "FrameSample":
        values = recoded(sample_frames(frames), reader.precorrections.recoding)
        patched = reader.patched[regular_sample(frames.shape[1], SAMPLED_ROWS)]
        return cls(values, np.isfinite(values) & ~patched)

    def usual(self) -> "FrameSample":
        """Without the brightest frames and the darkest, which may be bad."""
        order = np.argsort(np.where(self.is_used, self.values, 0).sum(axis=(1, 2), dtype=float))
        kept = order[len(order) // 4 : len(order) - len(order) // 4]
        return FrameSample(self.values[kept], self.is_used[kept])

    def quantile(self, share: float) -> float:
        used = self.values[self.is_used].astype(np.float64)
        return float(np.quantile(used, share)) if used.size else 0.0


class PixelStatistics(NamedTuple):
    """What all rows of a few views show. Images are (row, column).

    Attributes:
        level: The median light, less the dark. Line integrals are turned back into light.
        change: How much that differs between the views, but for the extreme ones.
        dark: What was subtracted, or zeros.
        flat: The open beam less the dark, if there are flats.
        marked: Where the views or the flats hold a mark, such as NaN, in place of a reading.
        starved: Bit k is set if no light came in the k-th of the views, nor much beside it.
        least: Half of the least light that can be told from none.
    """

    level: Image
    change: Image
    dark: Image
    flat: Image | None
    marked: Mask
    starved: NDArray[np.uint16]
    least: float

    def starved_in(self, kept: NDArray[np.intp], views: int) -> Mask:
        """Where that is so in any of the `kept` ones of the files' views."""
        is_kept = np.isin(np.arange(views)[regular_sample(views, _VIEWS)], kept)
        return np.asarray(self.starved & int(is_kept @ (1 << np.arange(len(is_kept)))) > 0)


def pixel_statistics(sample: Sample) -> PixelStatistics:
    reader, (views, rows, columns) = sample.reader, sample.raw.frames.shape
    seen, is_log = FrameSample.of(reader, sample.raw.frames), sample.raw.values == "line-integrals"
    low, high = (
        seen.usual().quantile(share) for share in (1 - OPEN_BEAM_QUANTILE, OPEN_BEAM_QUANTILE)
    )
    parts = []
    for run in even_runs(rows, ceil_div(_VIEWS * rows * columns, _BLOCK_READINGS)):
        values = recoded(
            sample.raw.frames.read(regular_sample(views, _VIEWS), run),
            reader.precorrections.recoding,
        )
        light, dark, flat = values.astype(np.float32), np.zeros(values.shape[1:], np.float32), None
        with np.errstate(all="ignore"):
            if is_log:
                depth = (light - low) / max((high - low) / _USUAL_DEPTH, 1)
                light = np.where(np.isfinite(light), np.exp(-depth.clip(-DEEPEST, DEEPEST)), np.nan)
                light[values == np.inf] = 0
            elif reader.steps.flat_field:
                dark = dark if reader.darks is None else _field(reader, reader.darks, run)
                flat = None if reader.flats is None else _field(reader, reader.flats, run) - dark
            parts.append(_pixels_of(light - dark, dark, flat, dim=_DIM * (1 if is_log else high)))
    *images, leasts = zip(*parts, strict=True)
    whole: list[Any] = [None if one[0] is None else np.concatenate(one) for one in images]
    return PixelStatistics._make([*whole, min(filter(None, leasts), default=0.0)])


def _field(reader: RowReader, frames: Frames, rows: slice) -> Image:
    values = recoded(
        frames.read(regular_sample(len(frames), _FIELDS), rows), reader.precorrections.recoding
    )
    return np.sort(values.astype(np.float32), axis=0)[(len(values) - 1) // 2]


def _pixels_of(light: Image, dark: Image, flat: Image | None, dim: float) -> PixelStatistics:
    # The extreme views are set aside, but three must remain, since two may agree by chance.
    is_number, aside = np.isfinite(light), max(min(len(light) // 4, (len(light) - 3) // 2), 0)
    ordered = np.sort(np.where(is_number, light, 0), axis=0)
    level, change = ordered[len(light) // 2], ordered[-1 - aside] - ordered[aside]
    # Noise takes a reading below zero, or below the dark, but not far and not in every view.
    marked = (is_number.sum(axis=0) <= aside) | ((level + dark < 0) & (change == 0))
    marked |= level + _BELOW_DARK * change < -abs(dark) / 2 - _FEW_COUNTS
    if flat is not None:
        marked |= ~np.isfinite(flat)

    bits, least = np.zeros(level.shape, np.uint16), 0.0
    if (empty := (light <= 0) & ~marked).any():
        empty = starved(empty, light < dim)
        for k, view in enumerate(empty):
            bits[view] |= 1 << k
        noise = -light[empty & (change > 0)]
        faintest = light[light > 0].min(initial=dim / DIM)
        least = max(faintest, np.median(noise) if noise.size else 0) / 2
    return PixelStatistics(level, change, dark, flat, marked, bits, float(least))


class ViewStatistics(NamedTuple):
    """What a few rows of all views show. All but `profiles` are (view, row).

    Attributes:
        profiles: (view, row, bin): line integrals. With no flats, all views share one open beam.
        lost: The share of the readings that are no numbers.
        empty: The share in which no light came, beside another such.
        clipped: The share that equal the row's brightest.
        noise: The standard deviation of a line integral.
    """

    profiles: Image
    lost: Image
    empty: Image
    clipped: Image
    noise: Image


def view_statistics(sample: Sample) -> ViewStatistics:
    """The first axis goes by the files' own numbers, so ask for it before any view is left out."""
    reader, (count, rows, columns) = sample.reader, sample.raw.frames.shape
    if sample.raw.values == "line-integrals":
        floor = DEEPEST * max(
            abs(FrameSample.of(reader, sample.raw.frames).quantile(OPEN_BEAM_QUANTILE)), 1
        )
    else:
        floor = 0.5 if sample.raw.frames.dtype.kind in "iu" else float(np.finfo(np.float32).tiny)
    reader = replace(reader, steps=replace(reader.steps, repair=True)).with_precorrections(
        floor=floor
    )
    if sample.raw.values == "counts" and not sample.raw.open_beam:
        bright = max(FrameSample.of(reader, sample.raw.frames).quantile(OPEN_BEAM_QUANTILE), floor)
        reader = replace(reader, raw=replace(reader.raw, open_beam=bright))

    sound = (~reader.patched).sum(axis=1)
    usable = np.flatnonzero(sound >= sound.max() / 2)
    some = regular_sample(usable[-1] + 1 - usable[0], _FOLLOWED_ROWS)
    followed = range(rows)[usable[0] : usable[-1] + 1][some]
    kept = [k for k, row in enumerate(followed) if row in usable] or range(len(followed))
    span = max(int(sound[np.array(followed)[kept]].min()), 1)
    width = max(round(span / _BINS), 1)
    parts = []
    for run in even_runs(count, ceil_div(count * len(followed) * columns, _BLOCK_READINGS)):
        read = reader.readings(slice(followed.start, followed.stop, followed.step), run)
        by_row = [_views_of(read[k], reader.chain_for(run), span // width, width) for k in kept]
        parts.append([np.stack(one, axis=1) for one in zip(*by_row, strict=True)])
    return ViewStatistics(
        *(np.concatenate(one, dtype=np.float32) for one in zip(*parts, strict=True))
    )


def _views_of(row: Readings, chain: Chain, bins: int, width: int) -> ViewStatistics:
    columns = np.arange(row.views.shape[1])
    if row.patched is not None and not row.patched.all():
        columns = columns[~row.patched]
    values = row.views[:, columns]
    with np.errstate(all="ignore"):
        # Absurd values are cut down, so that sums of them stay finite.
        lines = chain.convert(row).values[:, columns[0] : columns[-1] + 1].clip(-1e12, 1e12)
        if chain.values == "line-integrals":
            empty, brightest = values == np.inf, np.fmin.reduce(values, axis=1)
        else:
            dark = 0 if row.darks is None else robust_mean(row.darks.astype(np.float32))[columns]
            empty, brightest = values <= dark, np.fmax.reduce(values, axis=1)
    # Bins of one width keep a slope smooth. The columns that are left over lie in the middle.
    first = bins // 2 * width
    kept = np.delete(lines, slice(first, first + lines.shape[1] - bins * width), axis=1)
    return ViewStatistics(
        downsampled(kept, width, 1),
        (~np.isfinite(values) & ~empty).mean(axis=1),
        (empty & adjacent_to(empty)).mean(axis=1),
        (values == brightest[:, None]).mean(axis=1),
        np.array([robust_deviation(view) for view in differences(lines)]),
    )
