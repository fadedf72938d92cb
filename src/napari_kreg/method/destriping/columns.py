"""Sheets whose stripes run down the columns, on the scale on which stripes add."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import equal_cuts, widened
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.method.destriping import penalties
from napari_kreg.method.destriping.patterns import less
from napari_kreg.runtime import progress

STRIPS = 8  # in which the stripes' profile is taken
_FEWEST_PIXELS = 128
_LINEAR_RANGE = 3.0  # near the zero of gains, in units of the noise
_FARTHEST = 1e9  # in units of the noise, so that float32 can hold the squares


class Band(NamedTuple):
    """Some rows. `response` is how much each pixel changes with its stripe."""

    image: np.ndarray
    known: np.ndarray
    noise: np.ndarray
    response: np.ndarray


class Steps(NamedTuple):
    """Robust means of the steps between neighbouring columns: (strip, step)."""

    means: np.ndarray
    precision: np.ndarray

    def pooled(self, which: slice | np.ndarray = slice(None)) -> Steps:
        """Along the first axis."""
        total = self.precision[which].sum(axis=0)
        return Steps((self.means * self.precision)[which].sum(axis=0) / (total + 1e-30), total)


@dataclass(frozen=True)
class Columns:
    """Several sheets share their stripes. Values are `(value − middle) / unit`."""

    sheets: tuple[Sheet, ...]
    middle: float
    unit: float  # the typical noise
    least: float  # the noise is never taken for less
    zero: float | None = None  # of gains; None for offsets

    @classmethod
    def of(cls, sheets: Sequence[Sheet]) -> Columns | None:
        """None if there is next to nothing to see."""
        tiles = [values for values, _ in sheets[0].samples()]
        values = np.concatenate([tile[~np.isnan(tile)] for tile in tiles] or [[]])
        if len(values) < _FEWEST_PIXELS or not np.ptp(values):
            return None
        middle = float(np.median(values))
        extent = float(np.abs(values - middle).max())
        typical, least = penalties.typical_noise([(tile - middle) / extent for tile in tiles])
        return cls(tuple(sheets), middle, typical * extent, least / typical)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sheets[0].shape

    def with_gains(self, zero: float | None) -> Columns:
        if zero is None:
            return self
        gains = replace(self, zero=zero)
        tiles = [gains.scaled(values) for values, _ in self.sheets[0].samples()]
        return replace(gains, least=penalties.typical_noise(tiles)[1])

    def part(self, rows: slice, columns: slice) -> Columns:
        return replace(self, sheets=tuple(sheet.part(rows, columns) for sheet in self.sheets))

    def band(self, sheet: Sheet, rows: slice, field: np.ndarray | None = None) -> Band:
        """Less the stripes in `field`, and with a smooth guess at the missing pixels."""
        image = self.scaled(sheet.rows(rows), field)
        known = ~np.isnan(image)
        if not known.all():
            image = np.where(known, image, penalties.local_mean(image, known, 2.0))
        response = np.broadcast_to(np.float32(1), image.shape)
        if self.zero is not None:
            response = np.tanh(np.maximum(ndimage.gaussian_filter(image, 2.0), 0))
        return Band(image, known, penalties.noise_levels(image, known, self.least), response)

    def bands(self) -> Iterator[tuple[int, slice, Band]]:
        """With the number of their sheet."""
        for number, sheet in enumerate(self.sheets):
            for rows in sheet.bands():
                progress.report()
                yield number, rows, self.band(sheet, rows)

    def steps(self, strips: int = STRIPS) -> Steps:
        """With a first axis for the sheets."""
        height, width = self.shape
        strip_of = (np.arange(height) + 0.5) * strips // height
        sums, precision = np.zeros((2, len(self.sheets), strips, width - 1))
        for number, rows, band in self.bands():
            which, starts = np.unique(strip_of[rows].astype(int), return_index=True)
            means, weights = _mean_steps(band, starts)
            sums[number, which] += weights * means
            precision[number, which] += weights
        return Steps(sums / (precision + 1e-30), precision)

    def windows(self, most: int, margin: int) -> Iterator[slice]:
        """Runs of at most so many columns, which overlap by twice the margin."""
        width = self.shape[1]
        for core in equal_cuts(width, width if width <= most else most - 2 * margin):
            yield from widened((core,), margin, (width,))

    def scaled(self, values: np.ndarray, field: np.ndarray | None = None) -> np.ndarray:
        """Gains go on a logarithmic scale. On a linear one, lowering the gains wherever there is
        detail would pass for an improvement."""
        values = (values - self.middle) / self.unit
        values = values if field is None else less(values, field, self.zero)
        if self.zero is not None:
            values = np.arcsinh((values - self.zero) / _LINEAR_RANGE)
        return values.clip(-_FARTHEST, _FARTHEST).astype(np.float32)


def _mean_steps(band: Band, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps, response = np.diff(band.image), (band.response[:, 1:] + band.response[:, :-1]) / 2
    rest = np.gradient(steps, axis=0)
    for _ in range(3):
        weights = penalties.step_weights(rest, band.noise, band.known) * response
        precision = np.add.reduceat(weights * response, starts, dtype=float)
        means = np.add.reduceat(weights * steps, starts) / np.maximum(precision, 1e-30)
        counts = np.diff(starts, append=len(steps))
        rest = steps - response * np.repeat(means.astype(np.float32), counts, axis=0)
    return means, precision
