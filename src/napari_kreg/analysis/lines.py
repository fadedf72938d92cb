"""Planes seen along their stripes, which may lean."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage


def upright(plane: np.ndarray, slope: float) -> np.ndarray:
    """With each row moved, around the ends, so that lines `x = slope · y` become columns."""
    if not slope:
        return plane
    rows, width = np.arange(len(plane)) - len(plane) // 2, plane.shape[1]
    turns = np.exp(2j * np.pi * np.outer(rows * slope, fft.rfftfreq(width)))
    return fft.irfft(fft.rfft(plane) * turns, width)


def direction(plane: np.ndarray) -> tuple[int, float]:
    """The axis nearest to the plane's strongest stripes, and their slope against it."""

    def strongest(values: np.ndarray) -> tuple[float, float]:
        values = values[:512, :512]
        spectra, frequencies = fft.rfft(np.diff(values)), fft.rfftfreq(values.shape[1] - 1)
        along = np.abs(fft.fft(spectra, 8 * len(values), axis=0)) ** 2
        columns = np.arange(len(frequencies))

        def best(slopes: np.ndarray) -> tuple[float, float]:
            places = np.rint(-np.outer(slopes, frequencies) * len(along)).astype(int) % len(along)
            power = along[places, columns].sum(axis=1) / (along.mean(axis=0).sum() + 1e-300)
            return float(power.max() / len(values)), float(slopes[np.argmax(power)])

        return best(np.linspace(-1, 1, 8 * len(values) + 1))

    found = [strongest(plane), strongest(plane.T)]
    axis = int(found[1][0] > found[0][0])
    return axis, found[axis][1]


def stripes_in(difference: np.ndarray, level: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The part of a plane that is an offset and a gain for each line, fading along it."""
    difference = np.where(known, difference, 0)
    if min(difference.shape) < 8 or not difference.any():
        return np.zeros(difference.shape)
    axis, slope = direction(difference)
    margin = int(abs(slope) * difference.shape[axis] / 2) + 1

    def turned(plane: np.ndarray) -> np.ndarray:
        return upright(np.pad(plane.T if axis else plane, [(0, 0), (margin, margin)]), slope)

    def along(plane: np.ndarray) -> np.ndarray:
        """A mean along each line."""
        straight = turned(plane)
        for _ in range(2):
            straight = ndimage.uniform_filter1d(straight, len(straight) // 6 | 1, 0)
        back = upright(straight, -slope)[:, margin:-margin]
        return back.T if axis else back

    level = np.where(known, level - level.mean(), 0)
    shares = np.maximum(along(known * 1.0), 0.05)
    mean, usual = along(difference) / shares, along(level) / shares
    spread = np.maximum(along(level**2) / shares - usual**2, 0)
    gain = (along(difference * level) / shares - mean * usual) / (
        spread + 0.01 * level.var() + 1e-300
    )
    return mean + gain * (level - usual)
