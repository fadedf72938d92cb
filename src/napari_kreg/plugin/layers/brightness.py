"""Contrast limits in which a result can be seen, and a warning of light that was not there."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

_SAMPLE = 2**20
_MORE_CLIPPED = 0.005  # the share of pixels that may newly exceed the contrast limits
_HIGHER_PEAK = 1.5  # how much further than before the highest peak may rise above them
_MORE_LIGHT = 1.25
_FAINT = 1 / 3  # of the contrast that the image had on the screen


def sample(pixels: Any) -> np.ndarray:
    """Finite values, spread evenly over the array, and its lowest and highest."""
    pixels = np.asarray(pixels)
    values = pixels.flat[:: pixels.size // _SAMPLE | 1]
    if len(values) < pixels.size:
        values = np.append(values, [end.reduce(pixels, axis=None) for end in (np.fmin, np.fmax)])
    return values[np.isfinite(values)]


def upper_limit(before: np.ndarray, after: np.ndarray, low: float, limit: float) -> float:
    """The source's contrast `limit`, unless that would flatten the result's peaks.

    They may be many, or few and high, as those of beads in a large stack are.
    """
    if not before.size or not after.size:
        return limit
    clipped, wanted = float(np.mean(before > limit)), limit
    if np.mean(after > limit) > clipped + _MORE_CLIPPED:
        wanted = float(np.quantile(after, 1 - max(clipped, 1e-4)))
    growth = (float(after.max()) - low) / (max(float(before.max()), limit) - low)
    return max(wanted, low + (limit - low) * growth / _HIGHER_PEAK)


def without_outliers(
    before: np.ndarray, after: np.ndarray, low: float, high: float
) -> tuple[float, float]:
    """The source's limits, unless they were set by pixels that are gone, such as a hot one."""
    if not before.size or not after.size:
        return low, high
    old, new = (np.clip([float(x.min()), float(x.max())], low, high) for x in (before, after))
    return (float(new[0]), float(new[1])) if 0 < np.ptp(new) < _FAINT * np.ptp(old) else (low, high)


def warn_of_added_light(before: np.ndarray, after: np.ndarray, name: str) -> None:
    if not before.size or not after.size or before.min() < 0 or not before.any():
        return
    ratio = after.mean(dtype=float) / before.mean(dtype=float)
    if ratio > _MORE_LIGHT:
        warnings.warn(
            f"The result is on average {ratio:.1f} times as bright as “{name}”, so do not compare "
            "their intensities. The stack may be thinner than the blur, or already deblurred.",
            stacklevel=2,
        )
