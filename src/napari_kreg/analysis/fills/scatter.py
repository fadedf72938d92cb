"""The one model of a fill's error: the scatter of simulations, calibrated on hidden pixels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse

from napari_kreg.analysis.fills.sightings import Seen
from napari_kreg.analysis.fills.simulation import BATCH, simulate
from napari_kreg.image.windows import bounds

_LEVELS, _FEWEST_PER_LEVEL = 3, 100
_OUTLIER = 9  # variances
_COVERED = 0.75  # the quantile of the errors that a calibration gets right


@dataclass(frozen=True)
class Scatter:
    """Simulations of some pixels of one channel, as their mean and their deviations from it."""

    mean: np.ndarray
    deviations: np.ndarray
    averaging: Any
    """The matrix that averages each pixel with those of them that it touches."""

    def smoothed(self, values: np.ndarray, times: int = 3) -> np.ndarray:
        for _ in range(times):
            values = self.averaging @ values
        return values

    def fine(self, values: np.ndarray) -> np.ndarray:
        return values - self.smoothed(values)

    @cached_property
    def variance(self) -> np.ndarray:
        return self.smoothed(np.mean(self.deviations**2, axis=1, dtype=float), 2)

    def errors(self, fill: np.ndarray, tried: Tried, seen: Seen | None, rng: Generator) -> Any:
        """Likely errors of `fill`, a column for each. They bring the fine detail that it lacks."""
        fine = self.fine(self.deviations)
        needed = self.smoothed(np.mean(fine**2, axis=1))
        # Capped, or one edge that the fill places better would count for all pixels around it.
        present = _OUTLIER * _share(self.fine(fill - self.mean) ** 2, _OUTLIER * needed)
        lacking = np.clip(1 + 1 / BATCH - self.smoothed(present, 24), 0, 1)
        # The coarsest errors are those that add up in a sum.
        gain = np.sqrt(Calibration.fit(tried, smoothing=8).gain(self))
        errors = gain[:, None] * (self.deviations - fine) + np.sqrt(lacking)[:, None] * fine
        if seen is None:
            return errors
        # What other frames saw is no guess, but the pixel's own noise is still unknown.
        variance = np.mean(errors**2, axis=1)
        guessed = _share(seen.error, variance - seen.noise)
        noise = np.maximum(seen.beside(variance) - guessed * variance, 0)
        white = rng.standard_normal(errors.shape)
        return np.sqrt(guessed)[:, None] * errors + np.sqrt(noise)[:, None] * white


Tried = Sequence[tuple[Scatter, np.ndarray]]
"""Simulations of hidden pixels, and in two columns the errors of the fill and of their mean."""


def scatters(
    values: np.ndarray, missing: np.ndarray, wanted: np.ndarray, rng: Generator
) -> dict[int, Scatter]:
    """For each channel that has `wanted` pixels. Channels with the same holes vary together."""
    groups: dict[bytes, list[int]] = {}
    for channel in range(len(values)):
        if wanted[channel].any():
            key = missing[channel].tobytes() + wanted[channel].tobytes()
            groups.setdefault(key, []).append(channel)
    found = {}
    for group in groups.values():
        pixels = wanted[group[0]]
        drawn = simulate(values[group], missing[group[0]], pixels, rng)
        averaging = _touching(pixels)
        for channel, each in zip(group, np.moveaxis(drawn, -1, 0), strict=True):
            mean = each.mean(axis=1)
            deviations = (each - mean[:, None]) * np.sqrt(BATCH / (BATCH - 1))
            found[channel] = Scatter(mean, deviations, averaging)
    return found


@dataclass(frozen=True)
class Calibration:
    """The fill's variance over the simulations', at some levels of theirs. Both are logarithms."""

    levels: Sequence[float] = (0.0,)
    gains: Sequence[float] = (0.0,)

    @classmethod
    def fit(cls, tried: Tried, smoothing: int = 0) -> Calibration:
        """Of the errors that are left after `smoothing`. A gain within chance is dropped."""
        if not any(scatter.variance.any() for scatter, _ in tried):
            return cls()
        variance = np.concatenate([scatter.variance for scatter, _ in tried])
        both = np.concatenate(
            [s.smoothed(np.c_[errors, s.deviations], smoothing) for s, errors in tried]
        )
        order = np.argsort(variance, kind="stable")[np.sum(variance == 0) :]
        levels, gains = [], []
        for rows in np.array_split(order, np.clip(len(order) // _FEWEST_PER_LEVEL, 1, _LEVELS)):
            squares = np.quantile(both[rows] ** 2 / variance[rows, None], _COVERED, axis=0)
            ours, theirs, *simulated = np.log(squares + 1e-3)
            # Two fills of the same pixels are lucky together, so their ratio needs less evidence.
            ratios = np.array([ours - theirs, theirs - np.mean(simulated)])
            chance = np.var(simulated) * np.array([0.25, 4])
            levels.append(float(np.log(np.median(variance[rows]))))
            gains.append(float(ratios @ (1 - _share(chance, ratios**2))))
        return cls(levels, gains)

    def gain(self, scatter: Scatter) -> np.ndarray:
        return np.exp(np.interp(np.log(scatter.variance + 1e-300), self.levels, self.gains))

    def variance(self, scatter: Scatter) -> np.ndarray:
        return self.gain(scatter) * scatter.variance


def _share(part: Any, whole: Any) -> Any:
    """At most 1, and 1 of nothing."""
    return np.where(part < whole, part, 1) / np.where(part < whole, whole, 1)


def _touching(pixels: np.ndarray) -> Any:
    pixels = np.pad(pixels[bounds(pixels)], 1)
    at, number = np.flatnonzero(pixels), np.cumsum(pixels) - 1
    steps = np.cumprod([1, *pixels.shape[:0:-1]])
    beside = at[:, None] + np.r_[0, steps, -steps]
    # A pixel stands in for each neighbour that it lacks.
    columns = number[np.where(pixels.take(beside), beside, at[:, None])].ravel()
    weights = np.full(beside.size, 1 / beside.shape[1])
    return sparse.csr_array((weights, columns, np.arange(0, beside.size + 1, beside.shape[1])))
