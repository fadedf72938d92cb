"""Sheets in units of their noise, so that nothing depends on the image's own units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import Window
from napari_kreg.instrument.sheet import Sheet

_FEWEST_PIXELS = 128
_LEAST_NOISE = 0.05  # of the values' spread, so that the weights stay within reach of each other
_FARTHEST = 1e9  # so that float32 can hold the squares


@dataclass(frozen=True)
class Scaled:
    """Sheets that share their patterns. They hold `(value − middle) / unit`."""

    sheets: Sequence[Sheet]
    middle: float
    unit: float

    @classmethod
    def of(cls, sheets: Sequence[Sheet]) -> Scaled | None:
        """None if there is next to nothing to see."""
        tiles = [values for values, _ in sheets[0].samples()]
        values = np.concatenate([tile[~np.isnan(tile)] for tile in tiles] or [[]])
        if len(values) < _FEWEST_PIXELS or not np.ptp(values):
            return None
        middle = float(np.median(values))
        details = np.concatenate([finest(tile - middle).ravel() for tile in tiles])
        details, distances = details[~np.isnan(details)], np.abs(values - middle)
        noise = 1.4826 * np.median(np.abs(details)) if details.size else 0.0
        unit = float(max(noise, _LEAST_NOISE * (np.median(distances) or distances.mean())))
        return cls((), middle, unit).holding(sheets)

    def holding(self, sheets: Sequence[Sheet]) -> Scaled:
        """Other sheets, on this scale."""
        middle, unit = self.middle, self.unit  # or the new sheets would keep the old ones alive

        def scaled(values: np.ndarray, _: Window) -> np.ndarray:
            return ((values - middle) / unit).clip(-_FARTHEST, _FARTHEST).astype(np.float32)

        return replace(self, sheets=[sheet.changed(scaled).held() for sheet in sheets])

    @property
    def shape(self) -> tuple[int, int]:
        return self.sheets[0].shape

    def part(self, rows: slice, columns: slice) -> Scaled:
        return replace(self, sheets=tuple(sheet.part(rows, columns) for sheet in self.sheets))


def finest(image: np.ndarray) -> np.ndarray:
    """Second differences along both axes: as strong as white noise, and blind to stripes."""
    return np.diff(np.diff(np.pad(image, 1, "reflect"), 2, axis=0), 2, axis=1) / 6


def local_mean(values: np.ndarray, known: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian mean of the known values. Far from any, it is the mean of all."""
    if known.all():
        return ndimage.gaussian_filter(values, width)
    overall = values[known].mean() if known.any() else 0.0
    total = ndimage.gaussian_filter(np.where(known, values, 0), width) + 1e-6 * overall
    return total / (ndimage.gaussian_filter(known.astype(values.dtype), width) + 1e-6)
