"""The model: stripes are a long, thin random field, and the specimen has few large steps.

With `y` the strips' levels and `D` the steps across the columns, the stripes `s = a · Cu` minimise

    Σ w (D(y − s))² + ‖u‖².

`C` is a convolution, as in VSNR (Fehrenbach, Weiss and Lorenzo 2012), but its spectrum is measured.
The weights `w` spare the specimen's edges, and the amplitude `a` lets stripes be few, strong or
one-sided. All three are measured anew from each solution.
"""

from itertools import pairwise

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from napari_kreg.method.destriping.strips import Strips, Weights, steps
from napari_kreg.runtime import progress

_FAN = 0.2  # the tangent of the widest angle between stripes and their common direction
_LAGS = (1, 2, 4, 8)
_ROUNDS, _MOST_ITERATIONS, _TOLERANCE = 4, 40, 1e-4
_BROAD = 32  # pixels; what has a longer period across the columns may be shading
_SURE = 2.5  # standard errors
_UNEVEN = 2.0  # so many times stronger a specimen may be in one direction than in the next
_WEAK = 0.2  # of the mean weight
_CERTAIN = 1e4  # a signal-to-noise ratio
_LONG = 33  # strips, over which the amplitude is measured
_LEAST_POWER = 0.1  # of the mean


def estimate(strips: Strips, wanders: bool, strength: float) -> np.ndarray:
    """The offset, or the logarithm of the gain, in each (strip, column)."""
    stripes = np.zeros(strips.levels.shape[1:], np.float32)
    for done in progress.counted(range(_ROUNDS)):
        stripes = _improved(stripes, done, strips, wanders, strength)
    return stripes


def _improved(
    stripes: np.ndarray, done: int, strips: Strips, wanders: bool, strength: float
) -> np.ndarray:
    response, (count, width) = strips.response, stripes.shape
    weights = strips.weights(_LAGS, stripes)
    pull = np.sum(response * _pull(weights, strips.levels - response * stripes), axis=0)
    for lag in _LAGS:
        weights[lag] = np.sum(weights[lag] * response[..., lag:] * response[..., :-lag], axis=0)
    # What each cosine's precision would be if the weights were even.
    angles = np.pi * np.arange(width, dtype=np.float32) / (2 * width)
    precision = sum(w.mean() * 4 * np.sin(lag * angles) ** 2 for lag, w in weights.items())
    precision = np.where(precision > 0, precision, np.inf)
    # Where little holds the stripes, their size says little.
    held = stripes * _evidence(weights[1])
    power = (fft.dctn(held, norm="ortho") + fft.dctn(pull, norm="ortho") / precision) ** 2
    ratio = _signal_to_noise(power, count * strips.rows, strength)
    if wanders:
        ratio[0] = _CERTAIN
    # Uneven weights make even stripes seem to fade, so those are taken out first.
    ratio = ratio[: 1 + np.flatnonzero(ratio.any(axis=1)).max(initial=0) * bool(done)]
    amplitude = _amplitude(held) if done > 1 and not wanders else np.float32(1)
    pull += _pull(weights, stripes)
    return solve(weights, pull, ratio / precision, amplitude, 1 + ratio, stripes)


def solve(
    weights: Weights,
    right: np.ndarray,
    spectrum: np.ndarray,
    amplitude: np.ndarray | np.float32,
    diagonal: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """The stripes, given `DᵀWD y`. `spectrum` is `C²`, for the first cosines down the columns.

    Conjugate gradients begin at `start`, and are preconditioned by the system's rough `diagonal`.
    """
    cosines = fft.idct(np.eye(len(right), len(spectrum), dtype=np.float32), axis=0, norm="ortho")
    spread = np.sqrt(spectrum / diagonal)

    def field(u: np.ndarray) -> np.ndarray:
        return amplitude * (cosines @ fft.idct(spread * u.reshape(spread.shape), norm="ortho"))

    def waves(values: np.ndarray) -> np.ndarray:
        return fft.dct(cosines.T @ values, norm="ortho")

    def product(u: np.ndarray) -> np.ndarray:
        progress.report()
        return (spread * waves(amplitude * _pull(weights, field(u)))).ravel() + u / diagonal.ravel()

    system = LinearOperator((spread.size,) * 2, product, dtype=np.float32)
    target = spread * waves(amplitude * right)
    first = waves(start / amplitude) / np.where(spread > 0, spread, np.inf)
    u, _ = cg(system, target.ravel(), first.ravel(), rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
    return field(u)


def _pull(weights: Weights, values: np.ndarray) -> np.ndarray:
    """`DᵀWD values`."""
    total = np.zeros_like(values)
    for lag, weight in weights.items():
        weighted = weight * steps(values, lag)
        total[..., lag:] += weighted
        total[..., :-lag] -= weighted
    return total


def _evidence(weights: np.ndarray) -> np.ndarray:
    """From 0 to 1 for each cell, given the weights of the steps between them."""
    sides = np.pad(weights, ((0, 0), (1, 1)), "edge")
    own = sides[:, 1:] + sides[:, :-1]
    around = np.maximum(ndimage.uniform_filter(own, (_LONG, 5)), 0) * own.any(axis=0)
    return around / (around + _WEAK * around.mean() + 1e-30)


def _amplitude(stripes: np.ndarray) -> np.ndarray:
    power = np.maximum(ndimage.uniform_filter1d(stripes**2, _LONG, axis=0), 0)
    return np.sqrt(_LEAST_POWER + (1 - _LEAST_POWER) * power / (power.mean() + 1e-30))


def _signal_to_noise(power: np.ndarray, height: int, strength: float) -> np.ndarray:
    """The stripes' power over the specimen's, for each cosine down and across the columns.

    Stripes are what a narrow fan of directions has more than those beside it. Where that is not
    sure, as in broad waves, they are taken for no stronger than in the next finer band.
    """
    count, width = power.shape
    bands = _octaves(5, width, 2)
    groups = np.append(0, _octaves(1, count // 2, 2))
    sizes = np.diff(groups)
    ratio, stripes = np.zeros((count // 2, width), np.float32), np.zeros(len(sizes))
    for low, high in reversed(list(pairwise([1, *bands]))):
        band = power[:, low:high].mean(axis=1, dtype=float)
        rim = int(np.clip(_FAN * (low + high) / 2 * height / width, 1, count // 2))
        beside = band[rim : 2 * rim + 2]
        specimen, seen = beside.mean() + 1e-30, np.add.reduceat(band[: groups[-1]], groups[:-1])
        seen /= sizes
        chance = _SURE * np.sqrt(2 / (high - low) / sizes)
        doubt = _UNEVEN + np.hypot(chance, _SURE * np.sqrt(2 / (high - low) / len(beside)))
        sure = (groups[1:] <= rim) & (high * _BROAD * strength > 2 * width)
        sure &= (seen - specimen) * strength > specimen * (doubt - 1)
        stripes = np.where(sure, seen - specimen, np.minimum(stripes, seen * (1 + chance)))
        noise = np.maximum(specimen, seen / (1 + chance) - stripes)
        found = np.minimum(strength**2 * stripes / noise, _CERTAIN)
        ratio[:, low:high] = np.repeat(found, sizes)[:, None]
    return ratio


def _octaves(first: int, last: int, parts: int) -> np.ndarray:
    """Whole numbers from the first to the last, with so many to each doubling."""
    count = int(parts * np.log2(last / first)) + 2
    return np.unique(np.geomspace(first, last, count).round().astype(int))
