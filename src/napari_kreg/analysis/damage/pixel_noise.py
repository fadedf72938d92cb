"""How far a sound pixel strays, by the noise model that the restorations use."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.filters import decimate, robust_std
from napari_kreg.analysis.raw import centres
from napari_kreg.image.windows import Window, whole, window_at
from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.noise import NoiseModel, Sample, find_model
from napari_kreg.instrument.noise.law import BAND_FREQUENCIES
from napari_kreg.instrument.sheet import Sheet

Sigmas = Callable[[np.ndarray], np.ndarray]  # from the brightness of each pixel of a window

_SIDE, _WINDOWS = 96, 4  # of the sample, along each axis
_BLOCKS = 1500
_LONE = 4.0  # standard deviations of the dark pixels
_FEWEST_PHOTONS, _CELL = 50, 16


@dataclass(frozen=True)
class PixelNoise:
    model: NoiseModel
    step: float  # the smallest difference that the values can express
    level: float  # a typical brightness

    @classmethod
    def of(cls, sheet: Sheet, like: PixelNoise | None = None) -> PixelNoise:
        """The model of a plane `like` this one is kept, unless the data contradict it."""
        samples = [_sample(sheet, box) for box in _windows(sheet)]
        values = np.concatenate([s.values[~np.isnan(s.values)] for s in samples])
        step, level = _least_step(values), float(np.median(values)) if values.size else 0.0
        if values.size < 16 or not np.ptp(values):
            return cls(NoiseModel.white(0.0), step, level)
        scale = float(np.ptp(np.quantile(values, [0.001, 0.999])) or np.ptp(values))
        samples = [s._replace(values=((s.values - level) / scale).clip(-1e9, 1e9)) for s in samples]
        shared = like.model.in_units(-level / scale, 1 / scale) if like else None
        model = find_model(samples, StatedNoise(), most=_BLOCKS, shared=shared)
        model = _with_single_photons(model, [sample.values[0] for sample in samples])
        return cls(model.in_units(level, scale), step, level)

    @property
    def typical(self) -> float:
        return float(self.sigma(self.level))

    def sigma(self, brightness: np.ndarray | float, field: np.ndarray | float = 1.0) -> np.ndarray:
        share = self.model.spectrum_at(*np.meshgrid(BAND_FREQUENCIES, BAND_FREQUENCIES)).mean()
        # Where clipping hides the noise, a sound pixel can still stray back into the range.
        variance = np.maximum(self.model.variance(brightness), 0.5 * self.model.line(brightness))
        return np.sqrt(variance * field * share)

    def within(self, box: Window, shape: tuple[int, int], threshold: float) -> Sigmas:
        """The σ of a normal variable that strays beyond `threshold` as seldom as these pixels.

        Photons come whole, so that a few of them stray further than their variance says. The
        term for that is the first of Cornish and Fisher's expansion.
        """
        down, across = centres(box, shape)
        field = self.model.field_at(down[:, None], across)
        skew = self.model.gain * max(threshold**2 - 1, 0) / (6 * threshold)
        # Where most pixels are equal, a step of one or two is still only noise.
        return lambda level: np.maximum(self.sigma(level, field) + skew, 0.7 * self.step)


def _least_step(values: np.ndarray) -> float:
    """The smallest difference that the values can express: one count, or rounding error."""
    levels = np.unique(values[np.isfinite(values)])
    if not levels.size:
        return 1.0
    # A handful of levels may be a flat field and its defects, not the steps of a converter.
    step = np.diff(levels).min() if levels.size > 3 else float((levels % 1 == 0).all())
    return float(max(step, 1e-6 * np.abs(levels).max(), 1e-100))


def _with_single_photons(model: NoiseModel, windows: list[np.ndarray]) -> NoiseModel:
    """The model leaves out lone pixels, which in the dimmest images are all the light there is.

    Unlike hot pixels, photons crowd together where the specimen is.
    """
    values = np.array(windows)
    known = ~np.isnan(values)
    dark = float(np.median(values[known]))
    flux = np.nan_to_num(values - dark)
    lone = flux > _LONE * robust_std(flux[known])
    if not _FEWEST_PHOTONS <= lone.sum() < known.sum() / 4 or flux[lone].sum() < flux.sum() / 2:
        return model
    counts = decimate(lone, (1, _CELL, _CELL)).ravel() * _CELL**2
    crowding = counts.var() / counts.mean() - 1 if counts.any() else 0
    apart = lone & (ndimage.uniform_filter(lone * 1.0, (1, 3, 3)) < 2.5 / 9)
    if crowding * len(counts) ** 0.5 < 6 or apart.sum() < lone.sum() / 2:
        return model
    gain = 1.3 * float(np.median(flux[apart]))  # since the pulses differ in height
    if gain < 2 * model.gain:
        return model
    return NoiseModel(model.sigma, gain, dark, float(model.variance(dark)) ** 0.5)


def _windows(sheet: Sheet) -> list[Window]:
    """All of a small plane, or windows of one shape from all over a large one."""
    if sheet.shape[0] * sheet.shape[1] <= (_SIDE * _WINDOWS) ** 2:
        return [whole(sheet.shape)]
    sides = [min(_SIDE, n) for n in sheet.shape]
    starts = [
        np.linspace(0, max(n - _SIDE, 0), min(-(-n // _SIDE), _WINDOWS), dtype=int)
        for n in sheet.shape
    ]
    return [window_at(corner, sides) for corner in itertools.product(*starts)]


def _sample(sheet: Sheet, box: Window) -> Sample:
    values = sheet.read(*box)[None]
    blank, _ = find_no_data(values, ~np.isnan(values))
    return Sample(np.where(blank, np.nan, values), *centres(box, sheet.shape))
