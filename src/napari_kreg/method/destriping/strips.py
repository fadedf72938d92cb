"""A plane whose stripes run down the columns, averaged over strips of a few rows.

Stripes change little within a strip, so all else works on these means, and not on the pixels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import cuts
from napari_kreg.instrument.sheet import BAND_PIXELS, Sheet
from napari_kreg.runtime import progress

Weights = dict[int, np.ndarray]  # of the steps between columns, by their lag

_ROWS, _FEWEST_STRIPS, _MOST_STRIPS = 8, 16, 256
_BYTES_PER_CELL = 100  # at the peak of a solve
_LINEAR_RANGE = 3.0  # near the zero of gains, in units of the noise
_REPEATS = 1.3  # over 1, since the steps in a large structure repeat each other's evidence
_EDGE = 0.15  # the share of its square that counts against an edge
_WIDEST = 15  # columns; the sides of a wider band are edges


@dataclass(frozen=True)
class Strips:
    """Arrays of (sheet, strip, column), in units of the noise. The sheets share their stripes."""

    levels: np.ndarray
    variance: np.ndarray  # of a level, from the detail within its strip; infinite if it is unknown
    response: np.ndarray  # how much a level changes with its stripe
    rows: int  # of each strip

    @classmethod
    def of(cls, sheets: Sequence[Sheet], memory: float) -> Strips:
        height, width = sheets[0].shape
        room = memory / (_BYTES_PER_CELL * width * len(sheets))
        most = int(np.clip(room, _FEWEST_STRIPS / 2, _MOST_STRIPS))
        rows = max(min(_ROWS, height // _FEWEST_STRIPS), 2, -(-height // most))
        levels, variance = np.zeros((2, len(sheets), -(-height // rows), width), np.float32)
        for number, sheet in enumerate(sheets):
            for band in cuts(height, rows * max(BAND_PIXELS // (rows * width), 1)):
                progress.report()
                own = number, slice(band.start // rows, -(-band.stop // rows))
                levels[own], variance[own] = _binned(sheet.rows(band), rows)
        return cls(levels, variance, np.broadcast_to(np.float32(1), levels.shape), rows)

    def weights(self, lags: Sequence[int], stripes: np.ndarray | float = 0.0) -> Weights:
        """The precision of the steps between columns: low at edges and in texture.

        The specimen shows in its slope down the columns, in how a step differs from those above
        and below it, and in the steps that the next columns do not take back.
        """
        rest, weights = self.levels - self.response * stripes, {}
        padded = np.pad(rest, ((0, 0), (0, 0), (_WIDEST, _WIDEST)), "reflect")
        # In one line, for which SciPy's median is far quicker.
        edges = ndimage.median_filter(padded.ravel(), 2 * _WIDEST + 1).reshape(padded.shape)
        slope = _change(rest, np.isfinite(self.variance)) / self.rows**2
        for lag in lags:
            variance = self.variance[..., lag:] + self.variance[..., :-lag]
            known = np.isfinite(variance)
            step, edge = (steps(a, lag) * known for a in (rest, edges[..., _WIDEST:-_WIDEST]))
            specimen = _change(step, known) / 2 + _EDGE * edge**2
            specimen += lag**2 * (slope[..., lag:] + slope[..., :-lag]) / 2
            weights[lag] = (variance + ndimage.correlate1d(specimen, np.full(5, 0.2))) ** -_REPEATS
        return weights

    def with_gains(self, zero: float | None) -> Strips:
        """On a logarithmic scale, where gains add. Near their zero, they change nothing."""
        if zero is None:
            return self
        light = (self.levels - zero) / _LINEAR_RANGE
        smooth = np.maximum(ndimage.uniform_filter1d(light, 3), 0)
        slope = 1 / np.sqrt(1 + smooth**2)
        variance = self.variance * (slope / _LINEAR_RANGE) ** 2
        return Strips(np.arcsinh(light), variance, smooth * slope, self.rows)


def steps(values: np.ndarray, lag: int = 1) -> np.ndarray:
    return values[..., lag:] - values[..., :-lag]


def summed(values: np.ndarray, parts: int) -> np.ndarray:
    """Over the sheets, and over the strips in each of so many parts: (part, column)."""
    count = values.shape[1]
    return np.add.reduceat(values.sum(axis=0), np.unique(np.arange(parts) * count // parts))


def _change(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The mean square of the differences from the strips above and below."""
    squares = np.diff(values, axis=1) ** 2 * (known[:, 1:] & known[:, :-1])
    squares = np.concatenate([squares[:, :1], squares, squares[:, -1:]], axis=1)
    return (squares[:, 1:] + squares[:, :-1]) / 2


def _binned(values: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    cells = np.full((-(-len(values) // rows), rows, values.shape[1]), np.nan, np.float32)
    cells.reshape(-1, values.shape[1])[: len(values)] = values

    def mean(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = ~np.isnan(cells)
        count = known.sum(axis=1, dtype=np.float32)
        return np.where(known, cells, 0).sum(axis=1) / np.maximum(count, 1), count

    (levels, count), across = mean(cells), steps(cells)
    spread, pairs = mean((across - mean(across)[0][:, None]) ** 2)
    sides = (np.pad(a, ((0, 0), (1, 1))) for a in (spread * pairs, np.maximum(pairs - 1, 0)))
    squares, freedom = (a[:, 1:] + a[:, :-1] for a in sides)
    # One more sample of the typical noise, so that no cell is certain by chance.
    variance = (squares / 2 + 1) / (freedom + 1) / np.maximum(count, 1)
    return levels, np.where(count > 0, variance, np.inf)
