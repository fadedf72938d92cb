"""Estimate a flat field from many fields of view, as what they all have in common.

The idea is that of BaSiC (Peng et al. 2017) and CIDRE (Smith et al. 2015). Here, each plane counts
most where it shows least of the specimen, which serves fluorescence and bright field alike.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import fft, ndimage
from skimage import transform

from napari_kreg.runtime import progress

LEAST_PLANES = 8

_MOST_PLANES = 96  # of more, a random sample is kept
_MOST_PIXELS = 1 << 19  # larger planes are binned
_MOST_SHARED = 0.6  # of the planes' detail
_LEAST_DIFFERENT = 5  # planes
_DARKEST = 0.02  # of a plane's mean: keeps the logarithm of noise finite
_REACH = 16  # over fewer pixels than this, slopes are trusted more than values


def estimate_flat_field(planes: Iterable[np.ndarray]) -> np.ndarray:
    """The flat field of (channels, *spatial) planes from which the dark frame was subtracted.

    It has their shape, and a mean of 1 in each channel. The planes are read once, one at a time.
    """
    kept, shape = _sample(planes)
    if len(kept) < LEAST_PLANES:
        raise ValueError(
            f"A flat field is estimated from at least {LEAST_PLANES} planes that show different "
            f"parts of the specimen, and there are {len(kept)}."
        )
    fields = []
    for channel in range(shape[0]):
        logs = _logarithms([plane[channel] for plane in kept])
        _check_variety(logs)
        field = np.exp(transform.resize(_log_field(logs), shape[1:], order=1, mode="edge"))
        fields.append(field / field.mean())
    return np.array(fields, np.float32)


def _sample(planes: Iterable[np.ndarray]) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """A bounded number of planes of a bounded size, and their shape before binning."""
    rng = np.random.default_rng(0)
    kept: list[np.ndarray] = []
    shape: tuple[int, ...] = ()
    for count, plane in enumerate(planes):
        progress.report()
        if count and plane.shape != shape:
            raise ValueError(
                f"A flat field needs planes of one shape, not {shape} and {plane.shape}."
            )
        shape, place = plane.shape, count if count < _MOST_PLANES else rng.integers(count + 1)
        if place < _MOST_PLANES:
            values = np.array([_without_gaps(channel) for channel in np.asarray(plane, np.float32)])
            factor = (math.prod(shape[1:]) / _MOST_PIXELS) ** (1 / (len(shape) - 1))
            if factor > 1:
                small = [math.ceil(n / factor) for n in shape[1:]]
                values = transform.resize(values, (shape[0], *small), order=1, mode="edge")
            kept[place : place + 1] = [values]
    return kept, shape


def _without_gaps(values: np.ndarray) -> np.ndarray:
    """With the nearest value in place of NaN."""
    gaps = ~np.isfinite(values)
    if gaps.any() and not gaps.all():
        return values[*ndimage.distance_transform_edt(gaps, None, False, return_indices=True)]
    return values


def _logarithms(planes: list[np.ndarray]) -> np.ndarray:
    """Of the planes that hold light."""
    logs = [np.log(np.maximum(p, _DARKEST * p.mean())) for p in planes if p.mean() > 0]
    if len(logs) < LEAST_PLANES:
        raise ValueError(
            f"Only {len(logs)} planes are brighter than the dark level, which is too few to "
            "estimate a flat field. Check the dark level."
        )
    return np.array(logs, np.float32)


def _check_variety(logs: np.ndarray) -> None:
    """Refuse planes that share their specimen, which would be taken for shading."""
    blur, sparsely = ndimage.gaussian_filter, (slice(None, None, 3),) * (logs.ndim - 1)
    detail = np.array([(blur(z, 4) - blur(z, 12))[sparsely].ravel() for z in logs], float)
    shared = _correlations(detail)[np.triu_indices(len(logs), 1)].mean()
    different = len(logs) ** 2 / max((_correlations(detail - detail.mean(axis=0)) ** 2).sum(), 1)
    if shared > _MOST_SHARED or different < _LEAST_DIFFERENT:
        raise ValueError(
            "The planes are too alike to estimate a flat field, as in a time-lapse or z-stack of "
            "one field of view: the specimen would be taken for shading. Give planes of many "
            "different fields. If these show no specimen, give their mean as the flat field."
        )


def _correlations(rows: np.ndarray) -> np.ndarray:
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)
    return rows @ rows.T


def _log_field(logs: np.ndarray) -> np.ndarray:
    """The planes' background, by iteratively reweighted least squares."""
    # A specimen darkens a bright field and brightens a dark one, so the background is an envelope.
    middle = np.median(logs, axis=0)
    skew = sum(np.mean((z - middle - np.median(z - middle)) ** 3) for z in logs)
    envelope = 0.85 if skew < 0 else 0.15
    # The planes differ in exposure as far as their backgrounds differ more than within a plane.
    levels, medians = np.transpose([np.quantile(z - middle, (envelope, 0.5)) for z in logs])
    exposure = 1 - np.median((levels - medians) ** 2) / (levels.var() + 1e-12)
    logs -= max(exposure, 0) * levels.reshape(-1, *[1] * middle.ndim)
    field = np.quantile(logs, envelope, axis=0)
    for _ in range(4):
        halves = [_weighted_residuals(logs[start::2], field) for start in (0, 1)]
        field = field + _integrated(halves[0] + halves[1])
    return _denoised(field, (_integrated(halves[0]) - _integrated(halves[1])) / 2)


def _slopes(z: np.ndarray) -> np.ndarray:
    return np.array([np.diff(z, axis=axis, append=z.take([-1], axis)) for axis in range(z.ndim)])


def _weighted_residuals(logs: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Sums over the planes: of the weights, the weighted residuals, and their weighted slopes."""
    sums = np.zeros((2 + field.ndim, *field.shape))
    for z in logs:
        progress.report()
        residual = z - field
        activity = (_slopes(ndimage.gaussian_filter(residual, 1)) ** 2).sum(axis=0)
        weight = (ndimage.gaussian_filter(activity + 0.01 * residual**2, 2) + 1e-7) ** -1.5
        sums += weight * np.array([np.ones_like(z), residual, *_slopes(residual)])
    return sums


def _integrated(sums: np.ndarray) -> np.ndarray:
    """The field that best has the mean values and slopes: a screened Poisson equation."""
    values, *slopes = sums[1:] / sums[0]
    divergence = sum(np.diff(slope, axis=axis, prepend=0) for axis, slope in enumerate(slopes))
    laplacian = sum(np.ix_(*[2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in values.shape]))
    return fft.idctn(fft.dctn(values / _REACH**2 - divergence) / (laplacian + _REACH**-2))


def _denoised(field: np.ndarray, error: np.ndarray) -> np.ndarray:
    """At each scale, keep only the detail that stands out from a sample of the field's error."""
    detail = np.zeros_like(field)
    for sigma in (0.7, 1.4, 2.8, 5.6, 11):
        smooth, smooth_error = (ndimage.gaussian_filter(x, sigma) for x in (field, error))
        power = ndimage.gaussian_filter((field - smooth) ** 2, 2 * sigma) + 1e-20
        detail += (field - smooth) * (1 - 2 * np.mean((error - smooth_error) ** 2) / power).clip(0)
        field, error = smooth, smooth_error
    return field + detail
