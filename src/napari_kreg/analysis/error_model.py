"""Predict the variance of a fill's error from the fill itself.

The variance is a sum of terms with non-negative weights: noise, photon noise, and the local
variation of the restored image times powers of the distance to the known pixels. The weights are
fitted to the errors made on hidden pixels, so nothing here depends on how the fill was made.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_FIT_STEPS = 40


def error_terms(
    filled: np.ndarray, distance: np.ndarray, at: np.ndarray, spacing: Sequence[float] | None
) -> np.ndarray:
    """The terms for one channel, as a row per pixel of `at`. The first is the brightness."""
    steps = np.ones(filled.ndim) if spacing is None else np.divide(spacing, min(spacing))
    reach = distance[at]
    centre = filled.mean()
    filled = filled - centre  # squares of large offsets would lose the local variance
    slope, bend = np.zeros((2, *filled.shape))
    for axis, step in enumerate(steps):
        slope += (ndimage.correlate1d(filled, [-0.5, 0, 0.5], axis, mode="nearest") / step) ** 2
        bend += (ndimage.correlate1d(filled, [1, -2, 1], axis, mode="nearest") / step**2) ** 2

    # The deeper a pixel lies in its hole, the wider the surroundings that tell about it.
    radii = 2.0 ** np.arange(np.ceil(np.log2(3 * reach.max(initial=1))) + 1)
    measures = np.empty((len(radii), 4, len(reach)))
    for measure, radius in zip(measures, radii, strict=True):
        mean, square, *energies = (
            local_mean(each, radius / steps)[at] for each in (filled, filled**2, slope, bend)
        )
        measure[:] = mean + centre, square - mean**2, *energies

    terms = [measures[0, 0], np.ones_like(reach), reach - 1]
    for widening in (1, 3):
        position = np.clip(np.log2(widening * reach), 0, len(radii) - 1)
        shares = np.maximum(1 - np.abs(position - np.arange(len(radii))[:, None]), 0)
        variance, slopes, bends = np.maximum(np.einsum("rn,rkn->kn", shares, measures[:, 1:]), 0)
        terms += [variance, slopes * reach, slopes * reach**2, bends, bends * reach**2]
    return np.stack(terms, axis=1)


def local_mean(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """A tent-weighted mean, at a cost that does not grow with the radii."""
    size = 2 * np.rint(radii).astype(int) + 1
    return ndimage.uniform_filter(ndimage.uniform_filter(values, size), size)


@dataclass(frozen=True)
class ErrorModel:
    weights: np.ndarray
    darkest: float

    @classmethod
    def fit(cls, terms: np.ndarray, errors: np.ndarray) -> ErrorModel:
        """Raise the Gaussian likelihood of `errors`, from a start where all terms count alike.

        Stopping early keeps the weights near that start when there are few errors to go by.
        """
        darkest = float(terms[:, 0].min())
        terms = _above(terms, darkest)
        squares, sizes = errors**2, terms.mean(axis=0)
        weights = np.zeros(len(sizes))
        if squares.mean() > 0:
            useful = sizes > 0
            terms, squares = terms[:, useful] / sizes[useful], squares / squares.mean()
            shares = np.full(useful.sum(), 1 / useful.sum())
            for _ in range(min(_FIT_STEPS, len(errors) // 20)):
                variances = terms @ shares + 1e-6
                shares *= np.sqrt((squares / variances**2) @ terms / ((1 / variances) @ terms))
            shares *= np.mean(squares / (terms @ shares + 1e-6))
            weights[useful] = shares / sizes[useful] * np.mean(errors**2)
        return cls(weights, darkest)

    def variance(self, terms: np.ndarray) -> np.ndarray:
        return _above(terms, self.darkest) @ self.weights


def _above(terms: np.ndarray, darkest: float) -> np.ndarray:
    return np.column_stack([np.maximum(terms[:, 0] - darkest, 0), terms[:, 1:]])
