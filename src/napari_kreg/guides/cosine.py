"""Denoising by thresholding the cosine transforms of overlapping blocks, plane by plane."""

from functools import cache

import numpy as np
from scipy import fft

from napari_kreg.guides.matrices import multiply
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.lattice import Lattice, Triple
from napari_kreg.runtime.simd import LANES, fma, if_less, load, peek, splat, store, total


@cache
def _tables(size: int) -> tuple[Array, Array]:
    """The transform's matrix with its transpose, and the taper of a block."""
    basis = fft.dct(np.eye(size), axis=0, norm="ortho")
    bell = np.sin(np.pi * (np.arange(size) + 0.5) / size)
    return np.stack([basis, basis.T]).astype(np.float32), np.outer(bell, bell).astype(np.float32)


def threshold_blocks(image: Array, level: float, size: int, stride: int, phase: Triple) -> Array:
    """Zero the coefficients below `level`. `size` is a multiple of 8; `phase` moves the grid."""
    lattice = Lattice(image.shape[1:], (0, size, size))
    padded = lattice.pad(image, "reflect")
    sums, weights = np.zeros_like(padded), np.zeros_like(padded)
    height, width = image.shape[2:]
    tops = np.arange(1 + phase[1] % stride, size + height, stride, dtype=np.int64)
    lefts = np.arange(1 + phase[2] % stride, size + width, stride, dtype=np.int64)
    planes = np.arange(image.shape[0] * image.shape[1], dtype=np.int64) * lattice.plane
    for parity in (0, 1):  # every second band, so that threads never write to the same rows
        bands = [(plane, top) for plane in planes for top in range(parity * 64, tops[-1] + 1, 128)]
        threads.run(
            _threshold, len(bands), 1,
            np.array(bands, np.int64).reshape(-1, 2), tops, lefts, padded, *_tables(size),
            float(level), sums, weights,
        )  # fmt: skip
    return lattice.inside(sums) / lattice.inside(weights)


@compiled
def _threshold(
    start: int,
    stop: int,
    bands: Indices,
    tops: Indices,
    lefts: Indices,
    image: Array,
    bases: Array,
    taper: Array,
    level: float,
    sums: Array,
    weights: Array,
) -> None:
    size, row = len(taper), image.shape[3]
    area, pixels, basis = size * size, image.ravel(), bases.ravel()
    half, block = np.zeros(area, np.float32), np.zeros(area, np.float32)
    zero, one, bound = splat(0.0), splat(1.0), splat(level * level)
    for band in range(start, stop):
        for top in tops:
            if not bands[band, 1] <= top < bands[band, 1] + 64:
                continue
            for left in lefts:
                corner = bands[band, 0] + top * row + left
                multiply(basis, 0, size, 1, pixels, corner, row, half, size, size, size)
                multiply(half, 0, size, 1, basis, area, size, block, size, size, size)
                brightness, kept = peek(block, 0), zero
                block[0] = np.float32(2 * level)
                for i in range(0, area, LANES):
                    value = load(block, i)
                    keep = if_less(value * value, bound, zero, one)
                    store(block, i, value * keep)
                    kept = kept + keep
                block[0] = brightness
                multiply(basis, area, size, 1, block, 0, size, half, size, size, size)
                multiply(half, 0, size, 1, basis, 0, size, block, size, size, size)
                weight = splat(1 / total(kept))
                for y in range(size):
                    for x in range(0, size, LANES):
                        at, share = corner + y * row + x, load(taper, y * size + x) * weight
                        store(sums, at, fma(share, load(block, y * size + x), load(sums, at)))
                        store(weights, at, load(weights, at) + share)
