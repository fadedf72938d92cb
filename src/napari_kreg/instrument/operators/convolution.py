"""Periodic convolution: direct, separable or by FFT, whichever is cheapest for the PSF.

`(psf ∗ x)[s] = Σₜ psf[t] · x[s − (t − centre)]`, with `centre = psf.shape // 2`.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_kreg.instrument.operators import fourier
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, Mask, compiled_loop, helper
from napari_kreg.runtime.lattice import Triple
from napari_kreg.runtime.simd import (
    LANES,
    WIDE,
    flat,
    fma,
    index_scratch,
    load,
    load_wide,
    peek,
    poke,
    release,
    scratch,
    splat,
    splat_wide,
    store,
)

Method = Literal["direct", "separable", "fft"]
_Taps = tuple[Indices, Array]

_TAPS_WORTH_AN_FFT = (120, 24)  # in a plane, and in a volume, which takes a second pass
_PRODUCTS_PER_CHUNK = 500_000
_NEGLIGIBLE = 1e-7  # of the peak: below float32's precision


class Convolution:
    """Convolution with one (z, y, x) PSF, on images of one spatial shape.

    With `mirror`, which the FFT does not offer, the border reflects.
    """

    def __init__(
        self, psf: np.ndarray, shape: Triple, method: Method | None = None, mirror: bool = False
    ) -> None:
        separated = [] if method == "direct" else _separated(psf)
        if method is None:
            taps = sum(len(p.values) for p in separated) or np.count_nonzero(_kept(psf))
            deep = len(psf) > 1 and fourier.is_quick(shape)
            by_taps: Method = "separable" if separated else "direct"
            method = "fft" if taps > _TAPS_WORTH_AN_FFT[deep] else by_taps
        self.method, self._mirror = method, mirror
        if method == "fft":
            self._filter = fourier.Filter(*_taps(psf), shape)
        else:
            self._passes = separated or [_row_by_row(psf)]

    def __call__(self, image: Array, *, adjoint: bool = False, out: Array | None = None) -> Array:
        """`out` is contiguous, and not the image."""
        image = np.ascontiguousarray(image, np.float32)
        out = np.empty_like(image) if out is None else out
        if self.method == "fft":
            self._filter(image, out, adjoint=adjoint)
            return out
        for each in self._passes:
            target = out if each is self._passes[-1] else np.empty_like(image)
            rows = image.size // image.shape[3]
            threads.run(
                _correlate, rows, _PRODUCTS_PER_CHUNK // (image.shape[3] * (len(each.values) + 8)),
                image, each.bounds, each.steps if adjoint else -each.steps, each.values,
                self._mirror, target,
            )  # fmt: skip
            image = target
        return out


def separable_filter(z: ArrayLike = (1,), y: ArrayLike = (1,), x: ArrayLike = (1,)) -> Convolution:
    """With these taps along each axis, for images of any shape. The border is a mirror."""
    taps = np.einsum("i,j,k->ijk", *(np.asarray(one, float) for one in (z, y, x)))
    return Convolution(taps, (0, 0, 0), "separable", mirror=True)


class _Pass(NamedTuple):
    """A sum of terms, each of which mixes some rows and then filters the mixture along x.

    `bounds` says where each term's taps across rows start, where those along x start, and so on.
    """

    bounds: Indices
    steps: Indices
    values: Array

    @classmethod
    def of(cls, *parts: _Taps) -> "_Pass":
        steps, values = zip(*parts, strict=True)
        bounds = np.cumsum([0, *map(len, values)], dtype=np.int64)
        return cls(bounds, np.concatenate(steps), np.concatenate(values))


def _kept(psf: np.ndarray) -> Mask:
    return np.abs(psf) > _NEGLIGIBLE * np.abs(psf).max()


def _taps(psf: np.ndarray) -> _Taps:
    """The offsets from the centre, and the values, of the entries that matter."""
    kept = _kept(psf)
    steps = np.argwhere(kept) - np.array(psf.shape) // 2
    return np.ascontiguousarray(steps, np.int64), psf[kept].astype(np.float32)


def _separated(psf: np.ndarray) -> list[_Pass]:
    """The passes of a PSF that is a product of 1D ones; an empty list if it is not."""
    z, y, x = (psf.sum(axis=others, keepdims=True) for others in ((1, 2), (0, 2), (0, 1)))
    if not (light := psf.sum()):
        return []
    z, y = z / light, y / light
    if np.abs(z * y * x - psf).max() > 10 * _NEGLIGIBLE * np.abs(psf).max():
        return []
    axial = [_Pass.of(_taps(z), _taps(np.ones((1, 1, 1))))] if z.size > 1 else []
    return [*axial, _Pass.of(_taps(y), _taps(x))]


def _row_by_row(psf: np.ndarray) -> _Pass:
    steps, values = _taps(psf)
    parts = []
    for first in np.unique(steps[:, :2], axis=0, return_index=True)[1]:
        in_row = (steps[:, :2] == steps[first, :2]).all(axis=1)
        parts += [(steps[[first]], np.ones(1, np.float32)), (steps[in_row], values[in_row])]
    return _Pass.of(*parts)


@compiled_loop
def _correlate(
    start: int,
    stop: int,
    image: Array,
    bounds: Indices,
    steps: Indices,
    values: Array,
    mirror: bool,
    out: Array,
) -> None:
    """One `_Pass` on rows `start` to `stop`."""
    _, depth, height, width = image.shape
    reach = 0
    for k in range(len(values)):
        reach = max(reach, abs(steps[k, 2]))
    line = scratch(width + 2 * reach)
    sources = index_scratch(len(values))
    pixels, results = flat(image), flat(out)
    for row in range(start, stop):
        y, z, channel = row % height, row // height % depth, row // (height * depth)
        for term in range(0, len(bounds) - 1, 2):
            first, middle, last = bounds[term], bounds[term + 1], bounds[term + 2]
            for k in range(first, middle):
                plane = channel * depth + _wrapped(z + steps[k, 0], depth, mirror)
                sources[k] = (plane * height + _wrapped(y + steps[k, 1], height, mirror)) * width
            _mix(pixels, sources, values, first, middle, width, line, reach, np.int64(0))
            for x in range(reach):
                poke(line, reach + width + x, peek(line, reach + (width - 1 - x if mirror else x)))
                poke(line, reach - 1 - x, peek(line, reach + (x if mirror else width - 1 - x)))
            for k in range(middle, last):
                sources[k] = reach + steps[k, 2]
            _mix(line, sources, values, middle, last, width, results, row * width, term)
    release((line, sources))


@helper
def _wrapped(index: int, size: int, mirror: bool) -> int:
    if 0 <= index < size:  # division is slow
        return index
    return size - 1 - index % size if mirror and index // size % 2 else index % size


@helper
def _mix(
    source: Array,
    starts: Indices,
    values: Array,
    first: int,
    last: int,
    width: int,
    out: Array,
    at: int,
    add: int,
) -> None:
    """`Σ values[k] · source[starts[k] + x]` over k from first to last, into `out[at + x]`."""
    x, zero = 0, splat(0.0)
    while x < width and width >= 4 * WIDE and not (add and x + 4 * WIDE > width):
        x = min(x, width - 4 * WIDE)  # the last turn repeats some pixels
        here = at + x
        a = b = c = d = splat_wide(0.0)
        if add:
            a, b = load_wide(out, here), load_wide(out, here + WIDE)
            c, d = load_wide(out, here + 2 * WIDE), load_wide(out, here + 3 * WIDE)
        for k in range(first, last):
            tap, read = splat_wide(peek(values, k)), peek(starts, k) + x
            a = fma(tap, load_wide(source, read), a)
            b = fma(tap, load_wide(source, read + WIDE), b)
            c = fma(tap, load_wide(source, read + 2 * WIDE), c)
            d = fma(tap, load_wide(source, read + 3 * WIDE), d)
        store(out, here, a)
        store(out, here + WIDE, b)
        store(out, here + 2 * WIDE, c)
        store(out, here + 3 * WIDE, d)
        x += 4 * WIDE
    while x + LANES <= width:
        a = load(out, at + x) if add else zero
        for k in range(first, last):
            a = fma(splat(peek(values, k)), load(source, peek(starts, k) + x), a)
        store(out, at + x, a)
        x += LANES
    while x < width:
        value = peek(out, at + x) if add else np.float32(0)
        for k in range(first, last):
            value += peek(values, k) * peek(source, peek(starts, k) + x)
        poke(out, at + x, value)
        x += 1
