"""PSNR, SSIM and RMSE against a reference."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.metrics import structural_similarity

from napari_kreg.analysis.layout import Layout
from napari_kreg.api.arguments import entry, read_scene
from napari_kreg.api.arguments.values import POSITIVE
from napari_kreg.runtime.progress import Callback, report

_SSIM_WINDOW = 7


@dataclass(frozen=True)
class Scores:
    """PSNR in dB, SSIM, and RMSE in the image's units. NaN where there is nothing to score."""

    psnr: float
    ssim: float
    rmse: float


@dataclass(frozen=True)
class Metrics:
    whole: Scores
    region: Scores | None
    data_range: float
    """The peak that PSNR and SSIM were measured against."""


@entry
def metrics(
    reference: Any,
    image: Any,
    region: Any = None,
    *,
    data_range: float | None = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    progress: Callback = None,
) -> Metrics:
    """Score `image` against `reference`, over the whole frame and inside `region`.

    Nothing is clipped or rescaled, and pixels that are NaN or infinite in either image are left
    out. SSIM is scikit-image's, with its 7 px window along the spatial axes.

    Parameters
    ----------
    reference
        The truth, with the image's shape.
    region
        Nonzero inside, in any shape that a mask may have.
    data_range
        The peak for PSNR and SSIM. By default, the reference's maximum less its minimum.
    $options

    Returns
    -------
    Metrics
        The scores of the whole image, and of the region.

    References
    ----------
    Z. Wang, A. C. Bovik, H. R. Sheikh and E. P. Simoncelli, "Image quality assessment: from error
    visibility to structural similarity", IEEE Transactions on Image Processing 13, 600 (2004).

    Examples
    --------
    >>> truth = np.linspace(0, 10, 100).reshape(10, 10)
    >>> round(metrics(truth, truth + 1).whole.psnr, 1)
    20.0
    """
    truths = read_scene(
        reference,
        region,
        channel_axis=channel_axis,
        spatial_axes=spatial_axes,
        names=("reference", "region"),
    )
    scene = read_scene(image, channel_axis=channel_axis, spatial_axes=spatial_axes)
    if truths.axes != scene.axes:
        raise ValueError(
            f"image has shape {scene.axes.shape}, but reference has {truths.axes.shape}."
        )
    truths, image = truths.in_planes(), scene.in_planes().image
    reference, region, layout = truths.image, truths.whole_mask, Layout.of(truths.axes)
    if data_range is None:
        data_range = _range_of(reference, layout)
    data_range = float(POSITIVE("data_range", data_range))

    whole, inside = _Totals(), _Totals()
    frames = list(layout.frames())
    for done, index in enumerate(frames):
        truth, lost = layout.read(reference, None, index)
        seen, also_lost = layout.read(image, None, index)
        valid = ~(lost | also_lost)
        truth[~valid] = seen[~valid] = 0
        marked = None if region is None else layout.frame(region, index) != 0
        for channel in range(layout.channels):
            report((done + channel / layout.channels) / len(frames), "Scoring")
            squares = (truth[channel] - seen[channel]) ** 2
            similarity, clear, interior = _similarity(
                truth[channel], seen[channel], valid[channel], data_range
            )
            whole.add(squares[valid[channel]], similarity[clear & interior])
            if marked is not None:
                inside.add(
                    squares[valid[channel] & marked[channel]], similarity[clear & marked[channel]]
                )
    in_region = None if region is None else inside.scores(data_range)
    return Metrics(whole.scores(data_range), in_region, float(data_range))


class _Totals:
    def __init__(self) -> None:
        self._sums = np.zeros(2)
        self._counts = np.zeros(2)

    def add(self, squares: np.ndarray, similarities: np.ndarray) -> None:
        self._sums += squares.sum(), similarities.sum()
        self._counts += squares.size, similarities.size

    def scores(self, data_range: float) -> Scores:
        with np.errstate(divide="ignore", invalid="ignore"):
            mse, ssim = self._sums / self._counts
            psnr = 10 * np.log10(data_range**2 / mse)
        return Scores(float(psnr), float(ssim), math.sqrt(mse))


def _range_of(reference: Any, layout: Layout) -> float:
    low, high = math.inf, -math.inf
    for index in layout.frames():
        report()
        values, lost = layout.read(reference, None, index)
        low, high = values.min(where=~lost, initial=low), values.max(where=~lost, initial=high)
    if low > high:
        raise ValueError("reference has no finite value to compare with.")
    return float(high - low or abs(high) or 1)


def _similarity(
    truth: np.ndarray, seen: np.ndarray, valid: np.ndarray, data_range: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The SSIM map, where its window holds only valid pixels, and where it is inside the frame."""
    window = min(_SSIM_WINDOW, (min(truth.shape) - 1) // 2 * 2 + 1)
    interior = np.zeros(truth.shape, bool)
    if window < 3:
        return np.zeros(truth.shape), interior, interior
    _, similarity = structural_similarity(
        truth, seen, win_size=window, data_range=data_range, full=True
    )
    interior[(slice(window // 2, -(window // 2)),) * truth.ndim] = True
    return similarity, valid if valid.all() else ndimage.minimum_filter(valid, window), interior
