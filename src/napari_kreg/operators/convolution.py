"""Periodic convolution: direct, separable or by FFT, whichever is cheapest for the PSF.

`(psf ∗ x)[s] = Σₜ psf[t] · x[s − (t − centre)]`, with `centre = psf.shape // 2`.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from napari_kreg.operators import fourier
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.lattice import Triple
from napari_kreg.runtime.simd import LANES, fma, load, peek, poke, splat, store

Method = Literal["direct", "separable", "fft"]
_Taps = tuple[Indices, Array]

_TAPS_WORTH_AN_FFT = 120
_NEGLIGIBLE = 1e-7  # of the peak: below float32's precision


class Convolution:
    """Convolution with one (z, y, x) PSF, on images of one spatial shape."""

    def __init__(self, psf: NDArray[Any], shape: Triple, method: Method | None = None) -> None:
        profiles = _profiles(psf)
        passes = [_taps(part) for part in ([psf] if method == "direct" else profiles or [psf])]
        if method is None:
            narrow = sum(len(values) for _, values in passes) <= _TAPS_WORTH_AN_FFT
            method = "fft" if not narrow else "separable" if profiles else "direct"
        self.method = method
        if method == "fft":
            steps, values = _taps(psf)
            wrapped = np.zeros((1, *shape), np.float32)
            np.add.at(wrapped[0], tuple((steps % shape).T), values)
            self._response = fourier.spectrum(wrapped)
        else:
            self._passes = passes

    def __call__(self, image: Array, *, adjoint: bool = False) -> Array:
        if self.method == "fft":
            return fourier.filtered(image, self._response.conj() if adjoint else self._response)
        image = np.ascontiguousarray(image)
        for steps, values in self._passes:
            out = np.empty_like(image)
            width = image.shape[3]
            threads.run(
                _correlate, image.size // width, 2_000_000 // (width * (len(values) + 8)),
                image, steps if adjoint else -steps, values, out,
            )  # fmt: skip
            image = out
        return image


def _taps(psf: NDArray[Any]) -> _Taps:
    """The offsets from the centre, and the values, of the entries that matter."""
    kept = np.abs(psf) > _NEGLIGIBLE * np.abs(psf).max()
    steps = np.argwhere(kept) - np.array(psf.shape) // 2
    return np.ascontiguousarray(steps, np.int64), psf[kept].astype(np.float32)


def _profiles(psf: NDArray[Any]) -> list[NDArray[Any]]:
    """The 1D PSFs whose product is this one; an empty list if it is no such product."""
    z, y, x = (psf.sum(axis=others, keepdims=True) for others in ((1, 2), (0, 2), (0, 1)))
    if np.abs(z * y * x - psf).max() > 10 * _NEGLIGIBLE * np.abs(psf).max():
        return []
    return [profile for profile in (z, y, x) if profile.size > 1]


@compiled
def _correlate(
    start: int, stop: int, image: Array, steps: Indices, values: Array, out: Array
) -> None:
    """`out[s] = Σ values[k] · image[s + steps[k]]` on rows `start` to `stop`, periodically."""
    _, depth, height, width = image.shape
    reach = 0
    for k in range(len(values)):
        reach = max(reach, abs(steps[k, 2]))
    block = 4 * LANES
    line = np.zeros(width + 2 * reach + block, np.float32)
    sums = np.zeros(width + block, np.float32)
    for row in range(start, stop):
        y, z, channel = row % height, row // height % depth, row // (height * depth)
        for x in range(width):
            poke(sums, x, 0.0)
        first = 0
        while first < len(values):
            last = first + 1  # the taps from first to last read the same row
            while (
                last < len(values)
                and steps[last, 0] == steps[first, 0]
                and steps[last, 1] == steps[first, 1]
            ):
                last += 1
            source = channel * depth + (z + steps[first, 0]) % depth
            source = (source * height + (y + steps[first, 1]) % height) * width
            if reach == 0:
                value = values[first]
                for x in range(width):
                    poke(sums, x, peek(sums, x) + value * peek(image, source + x))
                first = last
                continue
            for x in range(width):
                poke(line, reach + x, peek(image, source + x))
            for x in range(reach):
                poke(line, reach + width + x, peek(line, reach + x))
                poke(line, reach - 1 - x, peek(line, reach - 1 - x + width))
            for x in range(0, width, block):
                a, b = load(sums, x), load(sums, x + LANES)
                c, d = load(sums, x + 2 * LANES), load(sums, x + 3 * LANES)
                for k in range(first, last):
                    tap, at = splat(peek(values, k)), reach + x + peek(steps, 3 * k + 2)
                    a = fma(tap, load(line, at), a)
                    b = fma(tap, load(line, at + LANES), b)
                    c = fma(tap, load(line, at + 2 * LANES), c)
                    d = fma(tap, load(line, at + 3 * LANES), d)
                store(sums, x, a)
                store(sums, x + LANES, b)
                store(sums, x + 2 * LANES, c)
                store(sums, x + 3 * LANES, d)
            first = last
        for x in range(width):
            poke(out, row * width + x, peek(sums, x))
