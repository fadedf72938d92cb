"""Measure the pixel-to-pixel noise of a plane, and how it grows with brightness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

MAD_TO_STD = 1.4826
_MOST_SAMPLES = 250_000
_SAMPLES_PER_LEVEL = 200
_MOST_LEVELS = 24


def fine_detail(plane: np.ndarray) -> np.ndarray:
    """Second differences along both axes: blind to ramps and stripes, unit gain on white noise.

    The result is NaN on the rim and next to a NaN.
    """
    for axis in (-2, -1):
        plane = ndimage.correlate1d(plane, [1, -2, 1], axis, mode="constant", cval=np.nan)
    return plane / 6


def robust_std(samples: np.ndarray) -> float:
    """The standard deviation about 0 of the finite samples, ignoring outliers; 0 if none."""
    samples = samples[np.isfinite(samples)]
    return float(MAD_TO_STD * np.median(np.abs(samples))) if samples.size else 0.0


def resolution(plane: np.ndarray) -> float:
    """The smallest difference that the values can express: one count, or rounding error."""
    levels = np.unique(plane[np.isfinite(plane)])
    if not levels.size:
        return 1.0
    # A handful of levels may be a flat field and its defects, not the steps of a converter.
    step = np.diff(levels).min() if levels.size > 3 else float((levels % 1 == 0).all())
    return float(max(step, 1e-6 * np.abs(levels).max(), 1e-100))


def fill_nearest(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A copy in which each missing pixel has the value of the nearest known one."""
    if not missing.any():
        return values.copy()
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


@dataclass(frozen=True)
class NoiseCurve:
    """The noise's standard deviation at several levels of brightness, and over all of them."""

    levels: np.ndarray
    stds: np.ndarray
    overall: float

    @classmethod
    def fit(cls, brightness: np.ndarray, noise: np.ndarray) -> NoiseCurve:
        """Fit to samples of the noise, each with the brightness around it. NaN is skipped."""
        usable = np.flatnonzero(np.isfinite(noise) & np.isfinite(brightness))
        if not usable.size:
            return cls(np.zeros(1), np.zeros(1), 0.0)
        usable = usable[:: usable.size // _MOST_SAMPLES + 1]
        brightness, noise = brightness.ravel()[usable], noise.ravel()[usable]
        count = int(np.clip(usable.size // _SAMPLES_PER_LEVEL, 1, _MOST_LEVELS))
        groups = np.array_split(np.argsort(brightness, kind="stable"), count)
        levels = np.array([brightness[group].mean() for group in groups])
        stds = np.array([robust_std(noise[group]) for group in groups])
        return cls(levels, stds, robust_std(noise))

    def __call__(self, brightness: np.ndarray) -> np.ndarray:
        return np.interp(brightness, self.levels, self.stds)
