"""How much of the raw image's light a result has kept."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from napari_kreg.analysis.evidence import Part
from napari_kreg.analysis.matching import block_means

_DARKEST = 0.02  # the quantile of small blocks that stands for the background
_UNITS = 1.9  # a larger factor is one of units, and no loss or gain of light


@dataclass(frozen=True)
class Light:
    """Sums over the measured pixels, in the raw image's units.

    An object's are taken above the raw image's background, and the frame's above its dark level.
    """

    raw: float
    result: float
    noise: float
    """The standard deviation that noise gives `raw`."""
    pixels: int

    @property
    def kept(self) -> float:
        """The result's light as a share of the raw image's. NaN if that is lost in the noise."""
        return self.result / self.raw if abs(self.raw) > 3 * self.noise else math.nan


class LightSums:
    """Of one channel, for the frame and for each label."""

    def __init__(self) -> None:
        self._sums: dict[int, np.ndarray] = {}
        self._frame = np.zeros(4)
        self._background = self._dark = math.inf

    def add(self, part: Part, labels: np.ndarray | None) -> None:
        """`labels` are those of the part's own pixels."""
        measured = np.isfinite(part.measured[part.inner])
        raw, result = part.measured[part.inner][measured], part.unscaled[part.inner][measured]
        means = block_means(part.measured[part.inner])
        if (means := means[np.isfinite(means)]).size or raw.size:
            darkest = float(np.quantile(means if means.size else raw, _DARKEST))
            self._background, dark = min(self._background, darkest), part.noise.model.dark
            self._dark = min(self._dark, darkest, math.inf if dark is None else dark)
        spectrum = part.noise.spectrum(8)[0, 0] / part.noise.model.depth_share
        variance = spectrum * part.variance(part.raw)[part.inner][measured]
        terms = raw, np.nan_to_num(result), variance, np.ones(raw.size)
        self._frame += [term.sum() for term in terms]
        if labels is not None:
            names, places = np.unique(labels.reshape(measured.shape)[measured], return_inverse=True)
            sums = np.array([np.bincount(places, term) for term in terms]).T
            for name, row in zip(names.tolist(), sums, strict=True):
                self._sums[int(name)] = self._sums.get(int(name), 0) + row

    def totals(self, scale: tuple[float, float]) -> tuple[Light | None, dict[int, Light]]:
        """The frame's and the objects'.

        A result in quite other units has none for the frame, and is given `scale` for its objects.
        """
        frame = _light(self._frame, self._dark, (1, 0))
        is_alike = scale == (1, 0) or (
            min(scale[0], frame.kept) > 1 / _UNITS and max(scale[0], frame.kept) < _UNITS
        )
        scale = (1, 0) if is_alike else scale
        named = sorted(filter(None, self._sums))
        objects = {name: _light(self._sums[name], self._background, scale) for name in named}
        return frame if is_alike else None, objects


def _light(sums: np.ndarray, level: float, scale: tuple[float, float]) -> Light:
    raw, result, variance, count = sums.tolist()
    result = scale[0] * result + scale[1] * count
    return Light(raw - count * level, result - count * level, variance**0.5, int(count))
