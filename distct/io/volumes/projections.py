"""Tell a scan's projections from a volume's slices, since both come as stacks of images."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distct.errors import DistctError, InputError
from distct.io.formats import files
from distct.io.formats.registry import describing_files, read_raw
from distct.io.volumes.foreign import Slices
from distct.sampling import regular_sample, stratified_sample

_SAMPLED_IMAGES, _SAMPLED_SIDE = 8, 128
_OPEN_BEAM = 0.15  # Without a flat field, the open beam varies by up to this share.
_LEAST_SHADOW = 0.05  # of each image
_MOST_DISAGREEMENT = 0.15  # between the views' sums. A cone and beam hardening cause some.


def refusal_of_scan(path: object, advice: str = "") -> InputError:
    return InputError(
        f"{path} holds a scan's projections, not a volume's slices. Make the volume with distct "
        f"reconstruct first.{advice}"
    )


def scan_headers(entries: Sequence[Path]) -> list[Path]:
    return describing_files([entry for entry in entries if entry.is_file()])


def are_described_as_scan(paths: Sequence[Path]) -> bool:
    """Whether a header beside them takes them for its views. Slices may lie beside one too."""
    others = set(files.visible_entries(paths[0].parent)) - set(paths)
    for header in scan_headers(sorted(others)):
        with contextlib.suppress(DistctError):
            if set(read_raw(header).frames.files) & set(map(str, paths)):
                return True
    return False


def look_like_projections(slices: Slices) -> bool:
    """Whether the images show a shadow in an open beam, whose rows each keep their sum.

    The line integrals along a row add up to the same in every view of an object that turns.
    """
    count, rows, columns = slices.shape
    if count < _SAMPLED_IMAGES:
        return False
    some = regular_sample(rows, _SAMPLED_SIDE), regular_sample(columns, _SAMPLED_SIDE)
    picked = stratified_sample(np.arange(count), _SAMPLED_IMAGES).tolist()
    images = np.stack([slices[k, *some] for k in picked])
    edges = images[:, :, [0, -1]]
    if not (np.isfinite(images).all() and (open_beam := np.median(edges)) > 0):
        return False
    transmission = images / open_beam
    sums = -np.log(transmission.clip(1e-3)).sum(axis=2)
    return bool(
        np.mean(abs(edges / open_beam - 1) < _OPEN_BEAM) > 0.9
        and np.quantile(transmission, 0.999) < 1 + 2 * _OPEN_BEAM
        and np.mean(transmission < 1 - _OPEN_BEAM, axis=(1, 2)).min() > _LEAST_SHADOW
        and abs(sums - sums.mean(axis=0)).mean() < _MOST_DISAGREEMENT * sums.mean()
    )
