"""The image's own spectrum as its prior, where groups of patches have nothing better to offer.

In a dim, even texture, such as crowded puncta, similar patches are alike by chance, and their
groups draw streaks. Such a texture is nearly a Gaussian field, for which the best estimate is a
Wiener filter. That is made here band by band, from the power that the data have nearby.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.noise.law import BAND_FREQUENCIES
from napari_kreg.instrument.operators import Problem
from napari_kreg.instrument.operators.convolution import Convolution, separable_filter
from napari_kreg.method.scales import local_mean
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing

_BANDS = (0.75, 1.125, 1.7, 2.5, 3.8)  # σ of the low-pass filters between them
_WINDOW = 12.0
_MOST = 0.8  # of the result
_EXPLAINED = 0.9  # of the signal's power: patches that account for so much need no help
_SPARSE = 3.0  # times a Gaussian's kurtosis, at which the Wiener filter counts half as much


def towards_wiener(problem: Problem, image: Array, spacing: Spacing) -> Array:
    """The problem's noise must be white, and its measurements on the image's pixels."""

    def around(values: Array) -> Array:
        return local_mean(values, _WINDOW, spacing)

    expected = problem.operator.forward(image)
    data = np.where(problem.weights > 0, problem.data, expected)
    variance = problem.law.variance(expected) + 0 * expected
    noise, result = around(variance), image.copy()
    above = data, expected, np.ones(1)
    for sigma in _BANDS:
        smooth, passed = low_pass(sigma)
        below = smooth(data), smooth(expected), passed
        seen, found, band = (upper - lower for upper, lower in zip(above, below, strict=True))
        above, in_band = below, noise * np.float32(np.mean(np.square(band)))
        signal = np.maximum(around(np.square(seen)) - in_band, np.float32(0.02) * in_band)
        explained = around(np.square(found)) + np.float32(0.01) * in_band
        kurtosis = around(np.square(np.square(found) / explained)) / 3
        share = np.clip(1 - explained / (_EXPLAINED * signal), 0, 1) / (
            1 + (kurtosis / _SPARSE) ** 4
        )
        result += np.minimum(1.5 * share, _MOST) * (signal / (signal + in_band) * seen - found)
    return problem.bounded(result)


@cache
def low_pass(sigma: float) -> tuple[Convolution, NDArray[np.float64]]:
    """In the plane: a Gaussian with a flattened top; and what it passes at `BAND_FREQUENCIES`."""
    steps = np.arange(-round(3.5 * sigma), round(3.5 * sigma) + 1)
    bell = np.exp(-0.5 * np.square(steps / sigma))
    taps = bell * (bell @ steps**4 - bell @ steps**2 * steps**2)
    taps /= taps.sum()
    passed = np.cos(2 * np.pi * np.outer(BAND_FREQUENCIES, steps)) @ taps
    return separable_filter(y=taps, x=taps), np.outer(passed, passed)
