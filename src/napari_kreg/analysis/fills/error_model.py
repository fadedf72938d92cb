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

from napari_kreg.analysis.fills.holes import depth

_FIT_STEPS = 40
_FLOOR = 1e-3  # of the mean variance: no pixel is certain


def error_terms(
    filled: np.ndarray, missing: np.ndarray, at: np.ndarray, spacing: Sequence[float] | None
) -> np.ndarray:
    """The terms for one channel, as a row per pixel of `at`, which are among the `missing`.

    The first term is the brightness, and the last is the error of extrapolating to the frame.
    """
    steps = np.ones(filled.ndim) if spacing is None else np.divide(spacing, min(spacing))
    reach = depth(missing[np.newaxis], spacing)[0][at]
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
    for widening, crowd_radius in ((1, 1), (3, 6)):
        # Close by, this tells a wide hole from a thin one; farther out, it counts other holes.
        crowding = local_mean(missing.astype(float), crowd_radius / steps)[at] ** 2
        position = np.clip(np.log2(widening * reach), 0, len(radii) - 1)
        shares = np.maximum(1 - np.abs(position - np.arange(len(radii))[:, None]), 0)
        variance, slopes, bends = np.maximum(np.einsum("rn,rkn->kn", shares, measures[:, 1:]), 0)
        terms += [variance, slopes * reach, slopes * reach**2, bends, bends * reach**2]
        terms += [variance * crowding, slopes * reach * crowding, bends * crowding**2]
    # Following a slope cannot lead farther than two unrelated pixels are apart.
    extrapolation = _open_to_frame(missing)[at] * np.minimum(slopes * reach**2, 2 * variance)
    return np.stack([*terms, extrapolation], axis=1)


def mean_depth(terms: np.ndarray) -> float:
    """The mean distance to a known pixel, of the pixels that `terms` describe."""
    return float(terms[:, 2].mean()) + 1


def _open_to_frame(missing: np.ndarray) -> np.ndarray:
    """The missing pixels that have known ones on one side only, along the axis of the nearest."""
    nearest = np.full(missing.shape, np.inf)
    one_sided = np.zeros(missing.shape, bool)
    for axis in range(missing.ndim):
        position: np.ndarray = np.indices(missing.shape, sparse=True)[axis]
        before = position - np.maximum.accumulate(np.where(missing, -np.inf, position), axis)
        flipped = np.flip(np.where(missing, np.inf, position), axis)
        after = np.flip(np.minimum.accumulate(flipped, axis), axis) - position
        gap = np.minimum(before, after)
        # An axis with known pixels on both sides, not much farther off, is interpolation too.
        span = np.where(np.isinf(before + after), 3 * gap, np.maximum(before, after))
        one_sided = np.where(span < nearest, np.isinf(before + after), one_sided)
        nearest = np.minimum(nearest, span)
    return one_sided


def local_mean(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """A tent-weighted mean, at a cost that does not grow with the radii."""
    size = 2 * np.rint(radii).astype(int) + 1
    return ndimage.uniform_filter(ndimage.uniform_filter(values, size), size)


@dataclass(frozen=True)
class ErrorModel:
    weights: np.ndarray
    darkest: float
    floor: float

    @classmethod
    def fit(cls, terms: np.ndarray, errors: np.ndarray) -> ErrorModel:
        """Raise the Gaussian likelihood of `errors`, from a start where all terms count alike.

        Stopping early keeps the weights near that start when there are few errors to go by.
        The last term keeps a weight of 1, since copies of a hole rarely reach the frame.
        """
        darkest, mean_square = float(terms[:, 0].min()), float(np.mean(errors**2))
        terms = _above(terms, darkest)
        sizes = terms.mean(axis=0)
        useful = np.flatnonzero(sizes[:-1] > 0)
        weights = np.zeros(len(sizes))
        weights[-1] = 1
        if mean_square > 0:
            fixed = _FLOOR + terms[:, -1] / mean_square
            terms, squares = terms[:, useful] / sizes[useful], errors**2 / mean_square
            shares = np.full(useful.size, 1 / useful.size)
            for _ in range(min(_FIT_STEPS, len(errors) // 20)):
                variances = terms @ shares + fixed
                shares *= np.sqrt((squares / variances**2) @ terms / ((1 / variances) @ terms))
            shares *= np.mean(squares / (terms @ shares + fixed))
            weights[useful] = shares / sizes[useful] * mean_square
        return cls(weights, darkest, _FLOOR * mean_square)

    def variance(self, terms: np.ndarray) -> np.ndarray:
        return _above(terms, self.darkest) @ self.weights + self.floor


def _above(terms: np.ndarray, darkest: float) -> np.ndarray:
    return np.column_stack([np.maximum(terms[:, 0] - darkest, 0), terms[:, 1:]])
