"""Periodic convolution with a large PSF: by FFTs in each plane, and tap by tap across planes.

Eight columns or rows are transformed at once, in cache. That is several times as fast as SciPy's
FFT, which serves the sizes that have a prime factor above 7.
"""

import itertools
from functools import cache

import numpy as np
from scipy import fft

from napari_kreg.runtime import progress, threads
from napari_kreg.runtime.butterflies import COMPLEX, RADICES, fourier_pass
from napari_kreg.runtime.jit import Array, Indices, compiled_loop, helper
from napari_kreg.runtime.lattice import Triple
from napari_kreg.runtime.simd import (
    LANES,
    aligned_zeros,
    flat,
    fma,
    load,
    peek,
    poke,
    prefetch,
    release,
    scratch,
    splat,
    store,
    transpose_block,
)

_VALUES_PER_CHUNK = 20_000
_BLOCK = LANES * LANES


def fast_length(least: int) -> int:
    """The shortest length, from `least` on, that is quick to transform."""
    return next(n for n in itertools.count(least) if _radices(n) is not None)


def is_quick(shape: Triple) -> bool:
    return all(_radices(length) is not None for length in shape[1:])


class Filter:
    """Convolution with the `values` at these (z, y, x) `steps`, on images of one spatial shape."""

    def __init__(self, steps: Indices, values: Array, shape: Triple) -> None:
        depth, height, width = shape
        self._first = int(steps[:, 0].min())
        planes = np.zeros((min(int(np.ptp(steps[:, 0])) + 1, depth), height, width), np.float32)
        np.add.at(planes, tuple(((steps - (self._first, 0, 0)) % shape).T), values)
        self._own = is_quick(shape)
        if not self._own:
            whole = np.pad(planes, [(0, depth - len(planes)), (0, 0), (0, 0)])
            self._response = fft.rfftn(np.roll(whole, self._first, axis=0))
            return
        self._plans, self._blocks = (_plan(height), _plan(width)), height // 2 // LANES + 1
        # As [block of frequencies along y, frequency along x, plane, real or imaginary, lane].
        half = np.zeros((len(planes), self._blocks * LANES, width), np.complex64)
        half[:, : height // 2 + 1] = fft.rfftn(planes, axes=(2, 1)) / (2 * height * width)
        parts = half.view(np.float32).reshape(len(planes), self._blocks, LANES, width, 2)
        self._response = np.ascontiguousarray(parts.transpose(1, 3, 0, 4, 2))
        self._spectrum = aligned_zeros((0, 0, 0, 0))

    def __call__(self, image: Array, out: Array, *, adjoint: bool) -> None:
        """Both are contiguous (channel, z, y, x) arrays, and may be the same one."""
        if not self._own:
            out[...] = _by_scipy(image, self._response.conj() if adjoint else self._response)
            return
        channels, depth, height, width = image.shape
        strips = -(-width // COMPLEX)
        # One more column keeps the planes from sharing the cache's sets.
        shape = channels * self._blocks, depth, strips * COMPLEX + 1, COMPLEX
        if self._spectrum.shape != shape:
            self._spectrum = aligned_zeros(shape)
        spectrum, (down, across) = self._spectrum, self._plans
        items, chunk = channels * depth * strips, _VALUES_PER_CHUNK // (height * COMPLEX)
        threads.run(_down_columns, items, chunk, image, spectrum, *down)
        threads.run(
            _filter_rows, len(spectrum), _VALUES_PER_CHUNK // spectrum[0].size,
            spectrum, self._response, self._first, -1 if adjoint else 1, *across,
        )  # fmt: skip
        threads.run(_up_columns, items, chunk, spectrum, out, *down)


def _by_scipy(image: Array, response: np.ndarray) -> Array:
    progress.report()
    product = fft.rfftn(image, axes=(1, 2, 3), workers=threads.count())
    product *= response
    return fft.irfftn(product, image.shape[1:], overwrite_x=True, workers=threads.count())


@cache
def _radices(length: int) -> tuple[int, ...] | None:
    """The fewest whose product is this length."""
    if length in RADICES:
        return (length,)
    ways = ((radix, _radices(length // radix)) for radix in RADICES if length % radix == 0 < length)
    return min(((radix, *rest) for radix, rest in ways if rest), key=len, default=None)


@cache
def _plan(length: int) -> tuple[Indices, Array]:
    """For each pass its first twiddle factor, radix, rows and columns; and those factors."""
    turns: list[Array] = []
    passes, columns = [], 1
    for radix in _radices(length) or ():
        rows = length // (radix * columns)
        passes.append((2 * sum(len(turn) for turn in turns), radix, rows, columns))
        turns.append(np.outer(range(rows), range(radix)).ravel() / (rows * radix))
        columns *= radix
    factors = np.exp(-2j * np.pi * np.concatenate(turns)).astype(np.complex64)
    return np.array(passes, np.int64), factors.view(np.float32)


@helper
def _transform(line: Array, at: int, work: Array, passes: Indices, twiddles: Array) -> None:
    """The DFT, in place. It is the inverse one of vectors whose two halves are exchanged."""
    source, start = line, at
    for index in range(len(passes)):
        last = index == len(passes) - 1
        target, place = (line, at) if last else (work, index % 2 * (len(work) // 2))
        fourier_pass(
            source, start, target, place, twiddles, peek(passes, 4 * index),
            peek(passes, 4 * index + 1), peek(passes, 4 * index + 2), peek(passes, 4 * index + 3),
        )  # fmt: skip
        source, start = target, place


@compiled_loop
def _down_columns(
    start: int, stop: int, image: Array, spectrum: Array, passes: Indices, twiddles: Array
) -> None:
    """Transform strips of 16 real columns, as 8 complex ones, and lay their halves across."""
    channels, depth, height, width = image.shape
    strips, blocks = spectrum.shape[2] // COMPLEX, len(spectrum) // channels
    line, work, tile = scratch(height * COMPLEX), scratch(2 * height * COMPLEX), scratch(4 * _BLOCK)
    for item in range(start, stop):
        plane, x = item // strips, item % strips * COMPLEX
        for y in range(height):
            here = (plane * height + y) * width + x
            prefetch(image, (item + strips) * height * width // strips + y * COMPLEX)
            if x + COMPLEX <= width:
                store(line, y * COMPLEX, load(image, here))
                store(line, y * COMPLEX + LANES, load(image, here + LANES))
            else:
                for k in range(COMPLEX):
                    poke(line, y * COMPLEX + k, peek(image, here + k) if x + k < width else 0.0)
        _transform(line, start - start, work, passes, twiddles)
        for block in range(blocks):
            row = (plane // depth * blocks + block) * depth + plane % depth
            for lane in range(LANES):
                prefetch(spectrum, (row * spectrum.shape[2] + x + COMPLEX + 2 * lane) * COMPLEX)
                prefetch(spectrum, (row * spectrum.shape[2] + x + COMPLEX + 2 * lane + 1) * COMPLEX)
                y = min(block * LANES + lane, height // 2)
                here, mirror = y * COMPLEX, (height - y if y else 0) * COMPLEX
                a, b = load(line, here), load(line, here + LANES)
                c, d = load(line, mirror), load(line, mirror + LANES)
                store(tile, lane * LANES, a + c)
                store(tile, _BLOCK + lane * LANES, b - d)
                store(tile, 2 * _BLOCK + lane * LANES, b + d)
                store(tile, 3 * _BLOCK + lane * LANES, c - a)
            for part in range(4):
                at = (row * spectrum.shape[2] + x + part // 2 * LANES) * COMPLEX + part % 2 * LANES
                transpose_block(tile, part * _BLOCK, LANES, spectrum, at, COMPLEX)
    release((line, work, tile))


@compiled_loop
def _filter_rows(
    start: int,
    stop: int,
    spectrum: Array,
    response: Array,
    first: int,
    sign: int,
    passes: Indices,
    twiddles: Array,
) -> None:
    """Transform along x, convolve along z, and transform back. The halves end up exchanged."""
    depth, row = spectrum.shape[1], spectrum.shape[2] * COMPLEX
    blocks, width, taps = response.shape[0], response.shape[1], response.shape[2]
    work, column = scratch(2 * width * COMPLEX), scratch((depth + taps + 1) * COMPLEX)
    # The column starts with the first plane that plane 0 needs.
    lead, conjugate = (-first - taps + 1 if sign > 0 else first) % depth, splat(sign)
    for block in range(start, stop):
        base = block * depth * row
        for z in range(depth):
            for at in range(base + (z + 1) * row, base + (z + 2) * row, COMPLEX):
                prefetch(spectrum, at)
            _transform(flat(spectrum), base + z * row, work, passes, twiddles)
        for x in range(width):
            top, z = base + x * COMPLEX, lead
            for k in range(depth + taps - 1):
                prefetch(spectrum, top + z * row + 2 * COMPLEX)
                store(column, k * COMPLEX, load(spectrum, top + z * row))
                store(column, k * COMPLEX + LANES, load(spectrum, top + z * row + LANES))
                z = z + 1 if z + 1 < depth else 0
            factors = ((block % blocks * width + x) * taps + (taps - 1) * (sign > 0)) * COMPLEX
            for z in range(0, depth, 2):
                aa = ab = ba = bb = next_aa = next_ab = next_ba = next_bb = splat(0.0)
                a, b = load(column, z * COMPLEX), load(column, z * COMPLEX + LANES)
                for k in range(taps):
                    tap, at = factors - sign * k * COMPLEX, (z + k + 1) * COMPLEX
                    c, d = load(response, tap), load(response, tap + LANES)
                    aa, ab, ba, bb = fma(a, c, aa), fma(a, d, ab), fma(b, c, ba), fma(b, d, bb)
                    a, b = load(column, at), load(column, at + LANES)
                    next_aa, next_ab = fma(a, c, next_aa), fma(a, d, next_ab)
                    next_ba, next_bb = fma(b, c, next_ba), fma(b, d, next_bb)
                at = top + z * row
                store(spectrum, at, fma(conjugate, ab, ba))
                store(spectrum, at + LANES, aa - conjugate * bb)
                if z + 1 < depth:
                    store(spectrum, at + row, fma(conjugate, next_ab, next_ba))
                    store(spectrum, at + row + LANES, next_aa - conjugate * next_bb)
        for z in range(depth):
            _transform(flat(spectrum), base + z * row, work, passes, twiddles)
    release((work, column))


@compiled_loop
def _up_columns(
    start: int, stop: int, spectrum: Array, image: Array, passes: Indices, twiddles: Array
) -> None:
    """Undo `_down_columns`, from a spectrum whose halves are exchanged."""
    channels, depth, height, width = image.shape
    strips, blocks = spectrum.shape[2] // COMPLEX, len(spectrum) // channels
    line, work, tile = scratch(height * COMPLEX), scratch(2 * height * COMPLEX), scratch(4 * _BLOCK)
    for item in range(start, stop):
        plane, x = item // strips, item % strips * COMPLEX
        for block in range(blocks):
            row = (plane // depth * blocks + block) * depth + plane % depth
            for part in range(4):
                at = (row * spectrum.shape[2] + x + part // 2 * LANES) * COMPLEX + part % 2 * LANES
                transpose_block(spectrum, at, COMPLEX, tile, part * _BLOCK, LANES)
            for lane in range(min(LANES, height // 2 + 1 - block * LANES)):
                prefetch(spectrum, (row * spectrum.shape[2] + x + COMPLEX + 2 * lane) * COMPLEX)
                prefetch(spectrum, (row * spectrum.shape[2] + x + COMPLEX + 2 * lane + 1) * COMPLEX)
                y, at = block * LANES + lane, lane * LANES
                here, mirror = y * COMPLEX, (height - y if y else 0) * COMPLEX
                b, a = load(tile, at), load(tile, _BLOCK + at)
                d, c = load(tile, 2 * _BLOCK + at), load(tile, 3 * _BLOCK + at)
                store(line, mirror, c - b)
                store(line, mirror + LANES, a + d)
                store(line, here, c + b)
                store(line, here + LANES, a - d)
        _transform(line, start - start, work, passes, twiddles)
        for y in range(height):
            here = (plane * height + y) * width + x
            prefetch(image, (item + strips) * height * width // strips + y * COMPLEX)
            if x + COMPLEX <= width:
                store(image, here, load(line, y * COMPLEX + LANES))
                store(image, here + LANES, load(line, y * COMPLEX))
            else:
                for k in range(width - x):
                    poke(image, here + k, peek(line, y * COMPLEX + (k ^ LANES)))
    release((line, work, tile))
