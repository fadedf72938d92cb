"""The usual denoisers, each set from the image's own noise."""

import numpy as np
from scipy import fft, ndimage
from skimage import restoration

from napari_kreg.analysis.filters import as_stack
from napari_kreg.analysis.raw import Noise
from napari_kreg.image import windows
from napari_kreg.runtime.progress import report

_WIDTHS = np.geomspace(0.3, 8, 36)
_STRIP = 256  # rows that are filtered between two chances to cancel
_PATCH, _SEARCH = 9, 7
_SOFTNESS = (0.25, 0.35, 0.5, 0.7, 1.0)
_TRIAL, _NUDGE = 192, 0.1


def gaussian(values: np.ndarray, noise: Noise) -> np.ndarray:
    return ndimage.gaussian_filter(values, _best_width(values, noise))


def median(values: np.ndarray, noise: Noise) -> np.ndarray:
    """Within planes, over a disc that smooths about as much as the best Gaussian."""
    radius = float(np.clip(1.8 * _best_width(values, noise), 1, 5))
    steps = np.arange(-int(radius), int(radius) + 1)
    disc = np.hypot(steps[:, None], steps) <= radius
    return ndimage.median_filter(as_stack(values), footprint=disc[None]).reshape(values.shape)


def non_local_means(values: np.ndarray, noise: Noise) -> np.ndarray:
    """Within planes, on values that are stretched until their noise is the same everywhere."""
    levels = np.linspace(values.min(), values.max() + 1e-9 * noise.span, 512)
    variances = noise.model.line(levels) * noise.shares(1).item()
    stretched = np.cumsum(variances**-0.5) * (levels[1] - levels[0])
    even = as_stack(np.interp(values, levels, stretched))
    smooth, reach = np.empty_like(even), _PATCH + _SEARCH
    softness = _best_softness(even[len(even) // 2], noise)
    for plane, out in zip(even, smooth, strict=True):
        for strip in windows.tiles(plane.shape, (_STRIP, plane.shape[1])):
            report()
            piece = windows.Piece.of(strip, reach, plane.shape)
            out[strip] = _means(plane[piece.around], softness)[piece.inner]
    result = np.interp(smooth, stretched, levels).reshape(values.shape)
    # A mean of stretched values is too low, by an amount that changes slowly.
    return result + ndimage.gaussian_filter(values - result, (0, 12, 12)[-values.ndim :])


def _means(plane: np.ndarray, softness: float) -> np.ndarray:
    done = restoration.denoise_nl_means(
        plane, _PATCH, _SEARCH, h=softness, sigma=1.0, preserve_range=True
    )
    return np.reshape(done, plane.shape)


def _best_softness(plane: np.ndarray, noise: Noise) -> float:
    """By Stein's estimate on the middle of the plane, with a probe that is like the noise."""
    plane = plane[windows.middle(plane.shape, _TRIAL)]
    white = np.random.default_rng(0).normal(size=(_TRIAL, _TRIAL))
    probe = fft.irfft2(fft.rfft2(white) * noise.spectrum(_TRIAL) ** 0.5)[windows.whole(plane.shape)]

    def risk(softness: float) -> float:
        report()
        done, moved = _means(plane, softness), _means(plane + _NUDGE * probe, softness)
        return float(np.mean((plane - done) ** 2 + 2 * probe * (moved - done) / _NUDGE))

    return min(_SOFTNESS, key=risk)


def _best_width(values: np.ndarray, noise: Noise) -> float:
    """By Stein's unbiased estimate of the squared error."""
    level = ndimage.gaussian_filter(values, 1.5)
    variance = noise.variance(level, windows.whole(values.shape)).mean()
    frequencies = np.ix_(*(np.arange(n) / (2 * n) for n in values.shape))
    colour = noise.model.spectrum_at(*frequencies[-2:]) / noise.shares(1).item()
    power = np.square(fft.dctn(values, norm="ortho"))

    def risk(width: float) -> float:
        report()
        steps = np.arange(-int(4 * width + 0.5), int(4 * width + 0.5) + 1)
        taps = np.exp(-0.5 * (steps / width) ** 2)
        passed = np.ones(())
        for along in frequencies:
            passed = passed * (np.cos(2 * np.pi * along[..., None] * steps) @ taps / taps.sum())
        return float(np.sum((1 - passed) ** 2 * power + 2 * variance * colour * passed))

    return float(min(_WIDTHS, key=risk))
