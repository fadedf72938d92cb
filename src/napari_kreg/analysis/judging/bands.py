"""How much of each size of detail a result has kept, against what the noise calls for.

For the truth, and for the best estimate of it, the residual `r` and the raw image `y` have a
covariance of just the noise's power `N`, in every band of frequencies and every part of the frame.
More means that signal was removed, and less that noise was left. Adding the right share of `y`
would lower the squared error by `(cov(r, y) − N)² / var(y)`, which is what is summed here.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_kreg.analysis.judging.evidence import Part

SIDE, _HOP = 32, 16
_EDGES = np.array([1.2, 2.5, 4, 5.7, 8, 11.3, 16, 23]) / SIDE  # cycles for each pixel
_TAPER = np.outer(*[np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE) ** 2] * 2)
_GROUPS = (0.25, 0.5, 0.75, 0.93)  # quantiles of the blocks' detail
_SLACK = 0.08  # how far off the noise's power may be
_SURE = 2.0  # standard errors
_EMPTY = 1.25  # the power of a band without signal, at most, over that of the noise


class Powers(NamedTuple):
    """[block, band], as shares of a pixel's variance."""

    raw: np.ndarray
    noise: np.ndarray
    removed: np.ndarray  # cov(r, y)
    residual: np.ndarray
    passed: np.ndarray  # cov(result, y), before any re-blurring
    result: np.ndarray

    @classmethod
    def of(cls, part: Part) -> Powers:
        starts = [
            np.arange(p.start, max(p.stop - _HOP // 2, p.start + 1), _HOP) for p in part.inner[1:]
        ]

        def blocks(plane: np.ndarray) -> np.ndarray:
            padded = np.pad(plane, [(_HOP // 2, SIDE)] * 2, "symmetric")
            chosen = sliding_window_view(padded, (SIDE, SIDE))[np.ix_(*starts)]
            return chosen.reshape(-1, SIDE, SIDE)

        def spectra(plane: np.ndarray) -> np.ndarray:
            values = blocks(plane)
            values -= np.tensordot(values, _TAPER / _TAPER.sum())[:, None, None]
            return fft.rfft2((values * _TAPER).astype(np.float32) / unit).reshape(len(values), -1)

        unit = np.float32(part.noise.model.sigma or part.noise.span or 1)
        members, rows = _members(), []
        colour = part.noise.spectrum(SIDE).ravel() @ members
        variance = part.variance(ndimage.gaussian_filter(part.raw, (0, 1.5, 1.5))) * part.known
        for plane in range(len(part.raw)):
            y, x = spectra(part.raw[plane]), spectra(part.result[plane])
            r = spectra(part.raw[plane] - part.expected[plane])
            noise = np.tensordot(blocks(variance[plane]), _TAPER**2) / float(unit) ** 2
            pairs = (y, y), (r, y), (r, r), (x, y), (x, x)
            raw, *others = ((a.real * b.real + a.imag * b.imag) @ members for a, b in pairs)
            seen = np.tensordot(blocks(part.known[plane] * 1.0), _TAPER**2)
            used = seen > 0.1 * np.sum(_TAPER**2)
            rows.append(np.array([raw, np.outer(noise, colour), *others])[:, used])
        return cls(*np.concatenate(rows, axis=1) * float(unit) ** 2)


class Errors(NamedTuple):
    """Squared errors that could be avoided, over that which the noise makes unavoidable."""

    smoothed: float = 0.0
    noisy: float = 0.0
    sharpened: float = 0.0
    foreign: float = 0.0
    grain: float = 0.0


def errors(parts: list[Powers], transfer: np.ndarray) -> Errors:
    """`transfer` is the PSF's, at the frequencies of a block."""
    powers = Powers(*np.concatenate(parts, axis=1))
    if not len(powers.raw):
        return Errors()
    detail = (powers.raw[:, :3] / powers.noise[:, :3]).mean(axis=1)
    order = np.argsort(detail, kind="stable")
    groups = np.split(order, [int(q * len(order)) for q in _GROUPS] if len(order) > 40 else [])
    weights = 1 / np.sqrt(powers.noise.sum(axis=1))
    y, n, removed, residual, passed, result = (
        np.array([weights[group] @ values[group] for group in groups]) for values in powers
    )
    # Overlapping, tapered blocks hold about a third as many independent values as they have.
    counts = np.array(
        [(w := weights[g] * powers.noise[g].sum(axis=1)).sum() ** 2 / (w @ w) for g in groups]
    )
    freedom = np.outer(counts, _members().sum(axis=0) * SIDE**2 * np.sum(_TAPER**2)) / 4
    chance = _SURE * np.sqrt(2 / freedom)
    # An image cannot hold less than its noise, so where it does, the noise was overrated.
    n = n * (y[:, 2:].sum(axis=1) / n[:, 2:].sum(axis=1)).clip(0.5, 1)[:, None]
    y = np.maximum(y, 1e-9 * n)
    slack = n * np.hypot(_SLACK, chance)
    signal = np.maximum(y - n, 0)
    unavoidable = np.sum(n * signal / y) + 0.01 * n.sum()

    too_much = np.maximum(removed - n - slack, 0)
    too_little = np.maximum(np.minimum(n, y) - slack - removed, 0)
    added = np.maximum(-removed - chance * np.sqrt(residual * y / 2), 0)
    # What is left of the residual, once all that is like the raw image is taken out of it.
    unrelated = residual - removed**2 / y
    foreign = np.maximum(unrelated * (1 - chance) - n * np.minimum((signal + slack) / y, 1), 0)

    # A band that the PSF has stopped holds no more of the scene than the coarser ones before it.
    sizes = _members().sum(axis=0)
    passing = transfer.ravel() ** 2 @ _members() / sizes + 1e-12
    scene = sizes * np.minimum.accumulate((signal + slack) / passing / sizes, axis=1)
    excess = np.abs(passed) - np.sqrt(passing) * scene - chance * np.sqrt(result * y)
    grain = np.maximum(excess, 0) ** 2 / y * (y < _EMPTY * n + slack)
    sums = too_much**2 / y, too_little**2 / y, added**2 / y, foreign, grain
    return Errors(*(float(values.sum() / unavoidable) for values in sums))


@cache
def _members() -> np.ndarray:
    """[frequency, band]: what each entry of `rfft2` counts towards a pixel's variance."""
    across = fft.rfftfreq(SIDE)
    radius = np.hypot(fft.fftfreq(SIDE)[:, None], across)
    twice = np.where((across > 0) & (across < 0.5), 2, 1) * np.ones_like(radius)
    bands = np.digitize(radius.ravel(), _EDGES)[:, None] == np.arange(1, len(_EDGES))
    return bands * twice.reshape(-1, 1) / SIDE**2 / np.sum(_TAPER**2)
