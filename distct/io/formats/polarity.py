"""Images that are stored as negatives, in which the lowest value is the brightest."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distct.diagnostics import report
from distct.errors import InputError
from distct.io.formats.frames import DerivedFrames, Frames
from distct.io.formats.raw import RawScan
from distct.statistics.air import END_PARTS, LEVEL

_UNUSED_RANGE = 4  # Values this many times below white may come from a detector of fewer bits.


class InvertedFrames(DerivedFrames):
    """Each value of another stack, taken from `white`."""

    def __init__(self, frames: Frames, white: float) -> None:
        super().__init__(frames, frames.shape)
        self.white, self._minuend = None, np.array(white, frames.dtype)

    def _read(self, views: slice, rows: slice) -> NDArray[Any]:
        return self._minuend - self.frames.read(views, rows)


def as_positives(scan: RawScan, inverted: bool | None = None) -> RawScan:
    """The scan with its negatives turned back.

    By default these are the images that their files mark as min-is-white. Some programs set that
    mark only for display, so it is not followed if the values show otherwise. `inverted` is the
    user's own word, for projections, flats and darks alike.
    """
    stacks = scan.stacks
    if inverted is None and scan.values != "line-integrals":
        stacks = {name: frames for name, frames in stacks.items() if frames.white is not None}
    elif not inverted:
        return scan
    if not stacks:
        return scan
    if inverted is None and "frames" in stacks:
        view = _middle_rows(scan.frames)
        if _shows_counts(view, stacks.get("flats")):
            report(
                "polarity",
                "untrusted",
                "The images are marked as min-is-white, but their highest values are in the open "
                "beam, so they are read as stored.",
                "If they are negatives, set inverted = true in a scan.toml.",
            )
            return scan
        if scan.darks is None and view.max() < (white := _white_level(scan.frames)) / _UNUSED_RANGE:
            report(
                "white_level",
                "untrusted",
                f"The inverted images stay far below {white:g}, which is taken to mean no beam.",
                "If the detector has fewer bits, the contrast is far too low: give a dark.",
            )
    turned: dict[str, Any] = {k: InvertedFrames(v, _white_level(v)) for k, v in stacks.items()}
    what = " and ".join(name.replace("frames", "projections") for name in stacks)
    note = f"The {what} are stored inverted (min-is-white), and were turned back."
    report("polarity", "note", note)
    return replace(scan, **turned)


def _white_level(frames: Frames) -> float:
    if frames.white is not None:
        return frames.white
    if frames.dtype.kind != "u":
        raise InputError(
            f"{frames.path} holds {frames.dtype} values, which don't show the level of no beam. "
            "Only unsigned integers can be inverted."
        )
    return np.iinfo(frames.dtype.str).max


def _middle_rows(frames: Frames) -> NDArray[np.float64]:
    """The first image's middle rows."""
    rows = frames.shape[1]
    return frames.read(slice(1), slice(rows // 4, rows - rows // 4))[0].astype(np.float64)


def _shows_counts(view: NDArray[np.float64], flats: Frames | None) -> bool:
    """Whether the open beam has the highest values: in a flat, or else at both ends of the view."""
    if flats is not None:
        return bool(_middle_rows(flats).mean() > view.mean())
    profile = view.mean(axis=0)
    width = max(len(profile) // END_PARTS, 1)
    if len(profile) < 4 * width:
        return False
    bands = np.concatenate([profile[: 2 * width], profile[-2 * width :]]).reshape(4, width)
    levels = np.median(bands, axis=1)
    contrast = levels.min() - np.quantile(profile, 0.1)
    return bool(levels.min() > profile.mean() and np.ptp(levels) < LEVEL * contrast)
