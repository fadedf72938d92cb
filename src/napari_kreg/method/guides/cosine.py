"""Denoising by thresholding the cosine transforms of overlapping blocks, plane by plane."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_kreg.method.patches.matrices import multiply
from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.runtime.jit import Array, Indices, compiled_loop
from napari_kreg.runtime.lattice import Lattice, Triple
from napari_kreg.runtime.simd import (
    LANES,
    flat,
    fma,
    if_less,
    load,
    peek,
    poke,
    release,
    scratch,
    splat,
    store,
    total,
)


class CosineDenoiser:
    """Blocks of a `size` that is a multiple of 8, which overlap by half, on images of one shape."""

    def __init__(self, shape: tuple[int, ...], size: int) -> None:
        self.lattice = Lattice(shape[1:], (0, size, size))
        self._sheets = Sheets((shape[0], *self.lattice.padded_shape))
        basis = fft.dct(np.eye(size), axis=0, norm="ortho")
        self._basis = np.r_[basis, basis.T].astype(np.float32).ravel()
        bell = np.sin(np.pi * (np.arange(size) + 0.5) / size)
        self._taper = np.outer(bell, bell).astype(np.float32)

    def __call__(self, padded: Array, level: ArrayLike, phase: Triple, cell: int = 1) -> Array:
        """Zero the coefficients below `level`, in an image that is padded for `lattice`.

        The level may vary, with one value for each `cell` of pixels. Blocks are left out where it
        is negative at their centre. `phase` moves the grid of blocks.
        """
        size, stride = len(self._taper), len(self._taper) // 2
        tops, lefts = (
            np.arange(1 + shift % stride, size + length, stride, dtype=np.int64)
            for shift, length in zip(phase[1:], self.lattice.shape[1:], strict=True)
        )
        levels = np.array(level, np.float32, ndmin=4)
        for axis, starts in ((2, tops), (3, lefts)):
            levels = levels.take((starts - stride) // cell, axis, mode="clip")
        levels = np.broadcast_to(levels, (*padded.shape[:2], len(tops), len(lefts))).copy()
        return self._sheets.average(
            _threshold, tops, size, padded, tops, lefts, padded, self._basis, self._taper, levels
        )


@compiled_loop
def _threshold(
    start: int,
    stop: int,
    bands: Indices,
    sheets: Array,
    tops: Indices,
    lefts: Indices,
    image: Array,
    basis: Array,
    taper: Array,
    levels: Array,
) -> None:
    size, row, pixels = len(taper), image.shape[3], flat(image)
    area, zero, one = size * size, np.int64(0), np.int64(1)
    half, block = scratch(area), scratch(area)
    for band in range(start, stop):
        sums, weights = sheets[bands[band, 2], 0], sheets[bands[band, 2], 1]
        for plane, i in np.ndindex(len(image) * image.shape[1], bands[band, 1] - bands[band, 0]):
            i += bands[band, 0]
            for j in range(len(lefts)):
                level = peek(levels, (plane * len(tops) + i) * len(lefts) + j)
                if level < 0:
                    continue
                corner = (plane * image.shape[2] + tops[i]) * row + lefts[j]
                multiply(basis, zero, size, one, pixels, corner, row, half, size, size, size, zero)
                multiply(half, zero, size, one, basis, area, size, block, size, size, size, zero)
                brightness, kept = peek(block, 0), splat(0.0)
                for k in range(0, area, LANES):
                    value = load(block, k)
                    keep = if_less(value * value, splat(level * level), splat(0.0), splat(1.0))
                    store(block, k, value * keep)
                    kept = kept + keep
                poke(block, 0, brightness)
                multiply(basis, area, size, one, block, zero, size, half, size, size, size, zero)
                multiply(half, zero, size, one, basis, zero, size, block, size, size, size, zero)
                weight = splat(1 / ((total(kept) + (abs(brightness) < level)) * (level + 1e-12)))
                for y in range(size):
                    for x in range(0, size, LANES):
                        at, share = corner + y * row + x, load(taper, y * size + x) * weight
                        store(sums, at, fma(share, load(block, y * size + x), load(sums, at)))
                        store(weights, at, load(weights, at) + share)
    release((half, block))
