"""Padded, flat storage of (channel, z, y, x) images, in which a neighbour is a fixed offset."""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_kreg.runtime.jit import Array, Indices, Mask
from napari_kreg.runtime.simd import LANES, whole_vectors

Triple = tuple[int, int, int]
# Pixel sizes along z, y and x, relative to the finest. Infinite on an axis that has one pixel.
Spacing = tuple[float, float, float]


def triple(values: Any) -> Triple:
    """Three Python integers."""
    z, y, x = (int(value) for value in values)
    return z, y, x


def radii(radius: float, spacing: ArrayLike, least: int = 0) -> Triple:
    """A radius in pixels of the finest axis, in pixels of each axis. Flat axes get zero."""
    steps = np.asarray(spacing, float).tolist()
    return triple(max(round(radius / step), least) if math.isfinite(step) else 0 for step in steps)


def offsets_within(radius: ArrayLike) -> Indices:
    """Every (dz, dy, dx) up to `radius` away on each axis, in raster order."""
    reach = np.asarray(radius, dtype=np.int64)
    return np.indices(triple(2 * reach + 1), dtype=np.int64).reshape(3, -1).T - reach


def window_sums(values: np.ndarray, patch: Triple) -> np.ndarray:
    """The sum of a (z, y, x) array over the patch at each corner at which one fits."""
    for axis, size in enumerate(patch):
        if size > 1:
            count, lines = values.shape[axis] - size + 1, values.swapaxes(0, axis)
            sums = lines[:count] + lines[1 : count + 1]
            for shift in range(2, size):
                sums += lines[shift : shift + count]
            values = sums.swapaxes(0, axis)
    return values


def grown(pixels: Mask, radius: Triple) -> Mask:
    """The pixels of a (z, y, x) mask that have a true one within `radius` on each axis."""
    padded = np.zeros([n + 2 * r for n, r in zip(pixels.shape, radius, strict=True)], bool)
    padded[tuple(slice(r, r + n) for n, r in zip(pixels.shape, radius, strict=True))] = pixels
    return window_sums(padded, triple(2 * np.array(radius) + 1))


def finer(array: np.ndarray, factor: ArrayLike) -> np.ndarray:
    """With each pixel repeated so many times along the last three axes, z, y and x."""
    for axis, times in zip((-1, -2, -3), triple(factor)[::-1], strict=True):
        array = array.repeat(times, axis) if times > 1 else array
    return array


class Lattice:
    """A spatial shape with a margin all round, and room for a whole vector past it."""

    def __init__(self, shape: ArrayLike, margin: ArrayLike) -> None:
        self.shape, self.margin = triple(shape), triple(margin)
        depth, height, width = (n + 2 * m for n, m in zip(self.shape, self.margin, strict=True))
        self.padded_shape = depth, height, whole_vectors(width) + LANES
        self.row = self.padded_shape[2]
        self.plane = height * self.row
        self.volume = depth * self.plane
        self.origin = int(self.offset(self.margin))

    def offset(self, steps: ArrayLike) -> Indices:
        """The flat distance of each (dz, dy, dx)."""
        return np.asarray(steps, dtype=np.int64) @ np.array([self.plane, self.row, 1], np.int64)

    def zeros(self, channels: int = 1) -> Array:
        return np.zeros((channels, *self.padded_shape), np.float32)

    def inside(self, padded: np.ndarray) -> np.ndarray:
        """A view of the image without its margin."""
        z, y, x = (slice(m, m + n) for n, m in zip(self.shape, self.margin, strict=True))
        return padded[..., z, y, x]

    def pad(self, image: np.ndarray, mode: Literal["zero", "reflect", "edge"] = "zero") -> Array:
        """A float32 copy of a (channel, z, y, x) image, with its margin."""
        if mode == "zero":
            padded = self.zeros(len(image))
            self.inside(padded)[...] = image
            return padded
        sizes = zip(self.shape, self.margin, self.padded_shape, strict=True)
        widths = [(0, 0), *((m, full - n - m) for n, m, full in sizes)]
        return np.pad(np.ascontiguousarray(image, np.float32), widths, mode)
