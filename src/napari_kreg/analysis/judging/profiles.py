"""The brightness along a line, and the width of what it crosses."""

import math
import warnings

import numpy as np
from scipy import ndimage, optimize

from napari_kreg.analysis.filters import fill_nearest, robust_std

_FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
_QUIET = 0.02  # noise over the peak's height, below which the profile itself is measured
_CLEAR = 4.0  # standard errors by which a fitted peak must stand out


def sampled(plane: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The mean of the lines, given `places` as (2, lines, points). NaN outside the plane."""
    lost = ~np.isfinite(plane)
    if lost.all():
        return np.full(places.shape[-1], np.nan)
    values = ndimage.map_coordinates(fill_nearest(plane, lost), places, order=3, mode="nearest")
    nearest = np.floor(places + 0.5)
    unknown = ndimage.map_coordinates(lost * 1, nearest, order=0, cval=1) > 0
    counts = np.sum(~unknown, axis=0)
    return np.where(counts, np.sum(values * ~unknown, axis=0) / np.maximum(counts, 1), np.nan)


def full_width(distances: np.ndarray, values: np.ndarray, pixel: float) -> float:
    """At half the height of the strongest peak or dip. NaN if the line does not cross one.

    Noise would cut a profile short, so a noisy one gives the width of the Gaussian that fits it.
    """
    distances, values = distances[np.isfinite(values)], values[np.isfinite(values)]
    if len(values) < 7 or not np.ptp(values) > 1e-9 * np.abs(values).max():
        return math.nan
    step = max(round(pixel / np.median(np.diff(distances))), 1)
    soft, end = ndimage.gaussian_filter1d(values, step, mode="nearest"), max(len(values) // 8, 1)

    ends = float(np.median(soft[:end])), float(np.median(soft[-end:]))
    is_dip = min(ends) - soft.min() > soft.max() - max(ends)
    sign = -1 if is_dip else 1
    heights, soft = (sign * (a - (max(ends) if is_dip else min(ends))) for a in (values, soft))
    noise = robust_std(np.diff(heights[::step], 3)) / math.sqrt(20)
    if noise < _QUIET * heights.max():
        return _at_half_height(distances, heights)
    if math.isnan(rough := _at_half_height(distances, soft)):
        return math.nan

    start = 1.0, distances[np.argmax(soft)] / pixel, rough / pixel / _FWHM_PER_SIGMA, 0.0
    try:
        with warnings.catch_warnings(action="ignore"):
            fit, spread = optimize.curve_fit(_bell, distances / pixel, heights / soft.max(), start)
    except RuntimeError:
        return math.nan
    width = abs(fit[2]) * _FWHM_PER_SIGMA * pixel
    is_clear = fit[0] > _CLEAR * math.sqrt(abs(spread[0, 0]) * step) and width < np.ptp(distances)
    return float(width) if is_clear else math.nan


def _bell(x: np.ndarray, height: float, centre: float, sigma: float, base: float) -> np.ndarray:
    return base + height * np.exp(-0.5 * ((x - centre) / sigma) ** 2)


def _at_half_height(distances: np.ndarray, heights: np.ndarray) -> float:
    top = int(np.argmax(heights))
    half, edges = heights[top] / 2, []
    for side in (slice(top, None, -1), slice(top, None)):
        x, y = distances[side], heights[side]
        if not (out := int(np.argmax(y < half))):
            return math.nan
        edges.append(np.interp(half, [y[out], y[out - 1]], [x[out], x[out - 1]]))
    return float(edges[1] - edges[0])
