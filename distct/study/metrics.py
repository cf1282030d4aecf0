"""How near an image is to a reference. Both may be one slice or a stack."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.metrics import structural_similarity

Array = NDArray[Any]


def rmse(image: Array, truth: Array) -> float:
    """The root of the mean squared difference."""
    return float(np.sqrt(np.mean(np.square(image - truth, dtype=np.float64))))


def psnr(image: Array, truth: Array) -> float:
    """The peak signal-to-noise ratio in dB, with the reference's range as the peak."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(20 * np.log10(np.ptp(truth) / np.float64(rmse(image, truth))))


def ssim(image: Array, truth: Array) -> float:
    """scikit-image's structural similarity over the reference's range, averaged over the slices."""
    if min(truth.shape[-2:]) < 7 or not np.ptp(truth):
        return np.nan
    slice_axis = 0 if truth.ndim == 3 else None
    score = structural_similarity(image, truth, data_range=np.ptp(truth), channel_axis=slice_axis)
    return float(score)


def correlation(image: Array, truth: Array) -> float:
    """Pearson's correlation over all voxels."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.corrcoef(image.ravel(), truth.ravel())[0, 1])


def distance(image: Array, truth: Array) -> float:
    """|image - truth| / |truth|"""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.float64(rmse(image, truth)) / rmse(0 * truth, truth))


def compare(image: Array, truth: Array) -> dict[str, float]:
    """Every metric, by its name."""
    metrics = (rmse, psnr, ssim, correlation, distance)
    return {metric.__name__: metric(image, truth) for metric in metrics}
