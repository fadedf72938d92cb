"""Means and spreads of pixels, of which some may be unknown."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_kreg.image import windows

_MAD_TO_STD = 1.4826


def robust_std(samples: np.ndarray) -> float:
    """The standard deviation about 0 of the finite samples, ignoring outliers; 0 if none."""
    samples = samples[np.isfinite(samples)]
    return float(_MAD_TO_STD * np.median(np.abs(samples))) if samples.size else 0.0


def fill_nearest(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """A copy in which each missing pixel has the value of the nearest known one."""
    if not missing.any():
        return values.copy()
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def smoothed(values: np.ndarray, known: np.ndarray, sigma: float | Sequence[float]) -> np.ndarray:
    """A Gaussian mean of the known values."""
    if known.all():
        return ndimage.gaussian_filter(values, sigma)
    mean = values.mean(where=known) if known.any() else 0.0
    sums = ndimage.gaussian_filter(np.where(known, values - mean, 0), sigma)
    return mean + sums / (ndimage.gaussian_filter(known.astype(values.dtype), sigma) + 1e-9)


def decimate(values: np.ndarray, steps: Sequence[int], align: str = "center") -> np.ndarray:
    """Average whole blocks ("center"), or keep the first pixel of each ("corner")."""
    if align == "corner":
        return values[tuple(slice(None, None, step) for step in steps)]
    counts = np.floor_divide(values.shape, steps)
    blocks = values[windows.whole(counts * steps)].reshape(np.c_[counts, steps].ravel())
    return blocks.mean(axis=tuple(range(1, blocks.ndim, 2)))


def block_means(values: np.ndarray) -> np.ndarray:
    """Of up to 8 × 8 pixels within planes. A block that holds a NaN is NaN."""
    sides = [min(8, max(n // 8, 1)) for n in values.shape[-2:]]
    return decimate(as_stack(values), [1, *sides])


def as_stack(values: np.ndarray) -> np.ndarray:
    """A plane or a volume as (z, y, x)."""
    return values.reshape(-1, *values.shape[-2:])
