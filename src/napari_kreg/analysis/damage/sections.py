"""Spoilt sections: those that lack the structure which the sections on both sides share.

The measure is the covariance of band-passed planes, to which noise adds nothing. It falls alike
for a section that is empty, dim or out of place, and not for one in which something lights up.
"""

from __future__ import annotations

import itertools
from collections import deque

import numpy as np

from napari_kreg.analysis.filters import decimate, smoothed
from napari_kreg.image.windows import cuts
from napari_kreg.instrument.sheet import Sheet

_SIDE = 128  # of a thumbnail
_BAND = (1.5, 6.0)  # the σ of two Gaussians, in its pixels
_LONGEST_RUN = 3
_LEAST_CORRELATION = 0.3  # of the sections on both sides
_CHANCE = 24  # unrelated thumbnails do not reach this correlation, over the root of their area
_LEAST_SHARE = 0.6  # of their covariance, that a sound section has with one of them


class Sections:
    """Is shown the planes of one channel in turn. Each `length` of them are one stack."""

    def __init__(self, length: int) -> None:
        self._length, self._agreement = length, 1.0
        self._recent: deque[tuple[int, np.ndarray]] = deque(maxlen=_LONGEST_RUN + 2)
        self._covariances: dict[tuple[int, int], float] = {}

    def add(self, number: int, sheet: Sheet) -> None:
        if self._length < 4 or min(sheet.shape) < 2 * _BAND[1]:
            return
        self._recent.append((number, structure := _structure(sheet)))
        self._agreement = max(_LEAST_CORRELATION, _CHANCE / structure.size**0.5)
        for other, earlier in self._recent:
            if other // self._length == number // self._length:
                self._covariances[other, number] = float(np.vdot(earlier, structure))

    def spoilt(self) -> set[int]:
        """The first and the last section of a stack have nothing to be compared with."""
        found: set[int] = set()
        for (before, after), shared in self._covariances.items():
            sizes = self._covariance(before, before) ** 0.5 * self._covariance(after, after) ** 0.5
            between, least = range(before + 1, after), _LEAST_SHARE * shared
            pairs = itertools.product(between, (before, after))
            # Channels that take turns in a stack also differ from both their neighbours.
            goes_on = max(self._covariance(before - 1, before), self._covariance(after, after + 1))
            if (
                shared > self._agreement * sizes
                and goes_on > least
                and all(self._covariance(*pair) < least for pair in pairs)
            ):
                found.update(n for n in between if (n, n) in self._covariances)
        return found

    def _covariance(self, one: int, other: int) -> float:
        return self._covariances.get((min(one, other), max(one, other)), 0.0)


def _structure(sheet: Sheet) -> np.ndarray:
    steps = [-(-length // _SIDE) for length in sheet.shape]
    blocks = []
    for rows in cuts(sheet.shape[0] // steps[0] * steps[0], 8 * steps[0]):
        values = sheet.rows(rows)
        shares = decimate(~np.isnan(values), steps)
        blocks.append(decimate(np.nan_to_num(values), steps) / np.where(shares, shares, np.nan))
    small = np.concatenate(blocks)
    known = ~np.isnan(small)
    fine, coarse = (smoothed(small, known, sigma) for sigma in _BAND)
    return np.where(known, fine - coarse, 0)
