"""Coarser and finer grids, and local means. Arrays end in (z, y, x)."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.image.windows import Window, bounds, widened
from napari_kreg.instrument.operators.convolution import Convolution, separable_filter
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import Triple, finer, triple

Widths = tuple[float, ...]
SPACE = (-3, -2, -1)


def binned(values: np.ndarray, cell: Triple) -> Array:
    """The means of cells. The last along an axis is completed with copies of the edge."""
    values = values.astype(np.float32, copy=False)
    for axis, side in zip(SPACE, cell, strict=True):
        if side > 1:
            moved = values.swapaxes(0, axis)
            sums = moved[::side].copy(order="K")
            for first in range(1, side):
                part = moved[first::side]
                sums[: len(part)] += part
                sums[len(part) :] += moved[-1]
            sums *= np.float32(1 / side)
            values = sums.swapaxes(0, axis)
    return values


def repeated(values: np.ndarray, cell: Triple, size: tuple[int, ...]) -> np.ndarray:
    """Each value over its whole cell."""
    return finer(values, cell)[..., : size[-3], : size[-2], : size[-1]]


def interpolated(values: Array, ratio: Any, size: tuple[int, ...]) -> Array:
    """On a grid whose cells are `1 / ratio` as wide, linearly, also beyond the outer centres."""
    for axis in SPACE:
        count = values.shape[axis]
        if ratio[axis] != 1 or size[axis] != count:
            place = (np.arange(size[axis]) + 0.5) / ratio[axis] - 0.5
            left = np.clip(np.floor(place), 0, max(count - 2, 0)).astype(int)
            share = (place - left).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
            low, high = values.take(left, axis), values.take(np.minimum(left + 1, count - 1), axis)
            values = low + share * (high - low)
    return values


def box_around(pixels: Mask, margin: Triple) -> Window:
    """Of the true entries of a (channel, z, y, x) mask, which must have some."""
    return widened(bounds(pixels)[1:], margin, pixels.shape[1:])


def smoothed(values: Array, widths: Widths) -> Array:
    """By a Gaussian with these standard deviations."""
    size = values.shape[-3:]
    used = tuple(w if w > 0.25 and n > 1 else 0.0 for w, n in zip(widths, size, strict=True))
    return _smoother(used)(values.reshape(-1, *size)).reshape(values.shape) if any(used) else values


def noise_gain(widths: Widths, size: tuple[int, ...]) -> Array:
    """The share of white noise's variance that `smoothed` leaves. It is larger at the borders."""
    z, y, x = (_gains(width, n) for width, n in zip(widths, size[-3:], strict=True))
    return z[:, None, None] * y[:, None] * x


def spread(values: Array, weights: Array, widths: Widths) -> Array:
    """A weighted local mean. Where the weights are zero, it comes from ever farther away."""
    if weights.min() == 1:
        return smoothed(values, widths)
    return _pulled(smoothed(values * weights, widths), smoothed(weights, widths))


def _pulled(sums: Array, weights: Array) -> Array:
    enough, size = np.float32(0.3), sums.shape[-3:]
    if weights.min() >= enough or max(size) == 1:
        return sums / np.maximum(weights, np.float32(1e-12))
    cell = triple(np.minimum(size, 2))
    coarse = _pulled(*(smoothed(binned(a, cell), (0.7,) * 3) for a in (sums, weights)))
    lacking = np.maximum(enough - weights, 0)
    return (sums + lacking * repeated(coarse, cell, size)) / (weights + lacking)


@cache
def _smoother(widths: Widths) -> Convolution:
    return separable_filter(*(_taps(width) if width else np.ones(1) for width in widths))


@cache
def _taps(width: float) -> NDArray[np.float64]:
    reach = int(2.5 * width + 0.6)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return np.asarray(taps / taps.sum())


@cache
def _gains(width: float, length: int) -> Array:
    if width <= 0.25 or length == 1:
        return np.ones(length, np.float32)
    short = min(length, 2 * len(_taps(width)) + 1)
    ends = np.square(ndimage.correlate1d(np.eye(short), _taps(width), 0)).sum(axis=1)
    return np.insert(ends, short // 2, [ends[short // 2]] * (length - short)).astype(np.float32)
