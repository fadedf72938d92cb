"""Denoising by thresholding the cosine transforms of overlapping blocks, plane by plane."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_kreg.guides.matrices import multiply
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.lattice import Lattice, Triple
from napari_kreg.runtime.simd import LANES, fma, if_less, load, peek, poke, splat, store, total
from napari_kreg.runtime.vectors import weighted_mean


@cache
def _tables(size: int) -> tuple[Array, Array]:
    """The transform's matrix with its transpose, and the taper of a block."""
    basis = fft.dct(np.eye(size), axis=0, norm="ortho")
    bell = np.sin(np.pi * (np.arange(size) + 0.5) / size)
    return np.r_[basis, basis.T].astype(np.float32).ravel(), np.outer(bell, bell).astype(np.float32)


def threshold_blocks(
    image: Array,
    level: ArrayLike,
    size: int,
    stride: int,
    phase: Triple,
) -> Array:
    """Zero the coefficients below `level`, which may vary over the image.

    `size` is a multiple of 8, and `phase` moves the grid of blocks. Blocks are left out where
    the level at their centre is negative.
    """
    lattice = Lattice(image.shape[1:], (0, size, size))
    padded = lattice.pad(image, "reflect")
    sums, weights = lattice.zeros(len(image)), lattice.zeros(len(image))
    height, width = image.shape[2:]
    tops = np.arange(1 + phase[1] % stride, size + height, stride, dtype=np.int64)
    lefts = np.arange(1 + phase[2] % stride, size + width, stride, dtype=np.int64)
    levels = np.array(level, np.float32, ndmin=4)
    for axis, starts in ((2, tops), (3, lefts)):
        levels = levels.take(starts - size // 2, axis, mode="clip")
    levels = np.broadcast_to(levels, (*image.shape[:2], len(tops), len(lefts))).copy()

    # Bands of block rows so high that every second band never writes to the same pixels.
    band = max(64 // stride, 1)
    for first in (0, band):
        bands = [
            (plane, top, min(top + band, len(tops)))
            for plane in range(image.shape[0] * image.shape[1])
            for top in range(first, len(tops), 2 * band)
        ]
        threads.run(
            _threshold, len(bands), 1,
            np.array(bands, np.int64).reshape(-1, 3), tops, lefts, padded, *_tables(size), levels,
            sums, weights,
        )  # fmt: skip
    return np.ascontiguousarray(lattice.inside(weighted_mean(sums, weights, padded)))


@compiled
def _threshold(
    start: int,
    stop: int,
    bands: Indices,
    tops: Indices,
    lefts: Indices,
    image: Array,
    basis: Array,
    taper: Array,
    levels: Array,
    sums: Array,
    weights: Array,
) -> None:
    size, row, pixels = len(taper), image.shape[3], image.ravel()
    area, zero, one = size * size, np.int64(0), np.int64(1)
    half, block = np.zeros(area, np.float32), np.zeros(area, np.float32)
    for band in range(start, stop):
        plane = bands[band, 0]
        for i in range(bands[band, 1], bands[band, 2]):
            for j in range(len(lefts)):
                level = peek(levels, (plane * len(tops) + i) * len(lefts) + j)
                if level < 0:
                    continue
                corner = (plane * image.shape[2] + tops[i]) * row + lefts[j]
                multiply(basis, zero, size, one, pixels, corner, row, half, size, size, size)
                multiply(half, zero, size, one, basis, area, size, block, size, size, size)
                brightness, kept = peek(block, 0), splat(0.0)
                for k in range(0, area, LANES):
                    value = load(block, k)
                    keep = if_less(value * value, splat(level * level), splat(0.0), splat(1.0))
                    store(block, k, value * keep)
                    kept = kept + keep
                poke(block, 0, brightness)
                multiply(basis, area, size, one, block, zero, size, half, size, size, size)
                multiply(half, zero, size, one, basis, zero, size, block, size, size, size)
                weight = splat(1 / (total(kept) + (abs(brightness) < level)))
                for y in range(size):
                    for x in range(0, size, LANES):
                        at, share = corner + y * row + x, load(taper, y * size + x) * weight
                        store(sums, at, fma(share, load(block, y * size + x), load(sums, at)))
                        store(weights, at, load(weights, at) + share)
