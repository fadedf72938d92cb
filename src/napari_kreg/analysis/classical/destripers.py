"""The usual ways to remove stripes. Each finds them in a plane sheared until they are columns."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, ndimage

_WIDEST = 31  # pixels across: anything wider is the specimen's
_SAMPLE = 512
_CLEAR_LEAN = 1.2  # times the power that upright stripes would have
_MOST_PATTERNS = 4
_CLEAR = 0.1  # of a plane's power: more than means along lines take from noise


def line_medians(plane: np.ndarray) -> np.ndarray:
    """The typical step from each line to the next, less its slow part."""
    profile = np.cumsum(np.median(np.diff(plane, prepend=plane[:, :1]), axis=0))
    slow = ndimage.gaussian_filter1d(profile, _WIDEST / 4)
    return np.broadcast_to(profile - slow, plane.shape)


def fourier_filter(plane: np.ndarray) -> np.ndarray:
    """What is almost constant along the lines, and not slow across them."""
    along, across = np.arange(len(plane))[:, None], np.arange(plane.shape[1]) / (2 * plane.shape[1])
    notch = np.exp(-0.5 * along**2) * (1 - 1 / (1 + (across * _WIDEST) ** 4))
    return fft.idctn(fft.dctn(plane) * notch)


def destriped(
    plane: np.ndarray, along: int | None, stripes: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The stripes may lean. Without `along`, their axis is found too."""
    axis, slope = _direction(plane, along)
    return plane - _along_lines(plane, axis, slope, stripes, "reflect")


def stripes_in(difference: np.ndarray, level: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The part of a plane that is offsets and gains of lines, in up to a few directions."""
    stripes, level = np.zeros(difference.shape), np.where(known, level - level.mean(), 0)
    for done in range(_MOST_PATTERNS if min(difference.shape) >= 8 else 0):
        left = np.where(known, difference - stripes, 0)
        found = _one_pattern(left, level, known)
        if done and np.sum(found**2) <= _CLEAR * np.sum(left**2):
            break
        stripes += found
    return stripes


def _one_pattern(difference: np.ndarray, level: np.ndarray, known: np.ndarray) -> np.ndarray:
    axis, slope = _direction(difference)

    def fading(straight: np.ndarray) -> np.ndarray:
        for _ in range(2):
            straight = ndimage.uniform_filter1d(straight, len(straight) // 6 | 1, 0)
        return straight

    def mean(plane: np.ndarray) -> np.ndarray:
        return _along_lines(plane, axis, slope, fading, "constant")

    shares = np.maximum(mean(known * 1.0), 0.05)
    offset, usual = mean(difference) / shares, mean(level) / shares
    spread = np.maximum(mean(level**2) / shares - usual**2, 0) + 0.01 * level.var() + 1e-300
    return offset + (mean(difference * level) / shares - offset * usual) / spread * (level - usual)


def _direction(plane: np.ndarray, along: int | None = None) -> tuple[int, float]:
    """The axis nearest to the plane's strongest stripes, and their slope against it."""

    def strongest(axis: int) -> tuple[float, int, float]:
        steps = np.diff((plane.T if axis else plane)[:_SAMPLE, :_SAMPLE])
        if not steps.size:
            return 0.0, axis, 0.0
        spectra, frequencies = fft.rfft(steps), fft.rfftfreq(steps.shape[1])
        power = np.abs(fft.fft(spectra, 8 * len(steps), axis=0)) ** 2
        slopes = np.linspace(-1, 1, 8 * len(steps) + 1)
        places = np.rint(-np.outer(slopes, frequencies) * len(power)).astype(int) % len(power)
        sums = power[places, np.arange(len(frequencies))].sum(axis=1) / len(steps) / steps.size
        sums[len(sums) // 2] *= _CLEAR_LEAN
        return float(sums.max()), axis, float(slopes[np.argmax(sums)])

    return max(map(strongest, (0, 1) if along is None else (along,)))[1:]


def _along_lines(
    plane: np.ndarray,
    axis: int,
    slope: float,
    change: Callable[[np.ndarray], np.ndarray],
    mode: Any,
) -> np.ndarray:
    """`change` gets the plane with its stripes as columns, padded in this `mode` if they lean."""
    turned = plane.T if axis else plane
    if slope:
        margin = int(abs(slope) * len(turned) / 2) + 8
        straight = _sheared(np.pad(turned, [(0, 0), (margin, margin)], mode), slope)
        changed = _sheared(change(straight), -slope)[:, margin:-margin]
    else:
        changed = change(turned)
    return changed.T if axis else changed


def _sheared(plane: np.ndarray, slope: float) -> np.ndarray:
    rows, width = np.arange(len(plane)) - len(plane) // 2, plane.shape[1]
    turns = np.exp(2j * np.pi * np.outer(rows * slope, fft.rfftfreq(width)))
    return fft.irfft(fft.rfft(plane) * turns, width)
