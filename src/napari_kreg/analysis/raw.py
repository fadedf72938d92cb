"""A raw image and its noise, measured as the tasks measure it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_kreg.analysis.filters import as_stack
from napari_kreg.analysis.layout import Layout
from napari_kreg.image.windows import Window, start_of
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.noise import NoiseModel
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.saturation import saturated_pixels
from napari_kreg.options.values import budget
from napari_kreg.resolve import Scene
from napari_kreg.resolve.measuring import read_job
from napari_kreg.tiling.sampling import survey_planes

_LAZY_PIXELS = 1 << 23  # the most that are read of a lazy frame, to measure its noise
_LEAST_BEND = 0.25  # where clipping hides the noise, the intensity is no surer
_LEAST_SIGMA = 3e-4  # of the range: below it, an image has no noise to speak of


def centres(window: Window, shape: Sequence[int]) -> list[np.ndarray]:
    """Of a window's rows and columns, as the shares of the plane that a noise model takes."""
    sides = zip(window[-2:], shape[-2:], strict=True)
    return [(np.arange(part.start, part.stop) + 0.5) / n for part, n in sides]


@dataclass(frozen=True)
class Noise:
    """Of one channel of a frame of this (z, y, x) `shape`."""

    model: NoiseModel
    no_data: frozenset[float]
    span: float
    shape: tuple[int, ...]

    @property
    def is_absent(self) -> bool:
        return not self.model.sigma > _LEAST_SIGMA * self.span

    def variance(self, level: np.ndarray, window: Window) -> np.ndarray:
        """Of one pixel."""
        model = self.model
        variance = model.line(level) * self.shares(1).item() * model.depth_share
        if model.bend is not None:
            variance *= np.interp(level, *model.bend).clip(_LEAST_BEND)
        if model.field is not None:
            y, x = centres(window, self.shape)
            variance *= model.field_at(y[:, None], x)
        return np.maximum(variance, (_LEAST_SIGMA * self.span or 1e-30) ** 2)

    def shares(self, side: int) -> np.ndarray:
        """The model's spectrum at the frequencies of `rfft2`; for a side of 1, its mean."""
        if side == 1:
            middles = (np.arange(16) + 0.5) / 32
            return np.mean(self.model.spectrum_at(middles[:, None], middles), keepdims=True)
        return self.model.spectrum_at(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))

    def spectrum(self, side: int) -> np.ndarray:
        """The power at those frequencies, for a variance of 1."""
        return self.shares(side) / self.shares(1)

    def measurements(self, values: np.ndarray) -> np.ndarray:
        """With NaN also for padding and saturated pixels."""
        stack = as_stack(values)
        known = np.isfinite(stack)
        if self.no_data:
            known &= ~find_no_data(stack, known, self.no_data)[0]
        if known.any():
            full = saturated_pixels(np.nan_to_num(stack)[None], known[None], [self.model])
            known &= True if full is None else ~full[0]
        return np.where(known.reshape(values.shape), values, np.nan)


class RawImage:
    """An image with its missing pixels. The noise of each channel of a frame is measured once."""

    def __init__(self, scene: Scene, noise: Any, memory: Any) -> None:
        self.image, self.mask = scene.image, scene.whole_mask
        self.layout, self.memory = Layout.of(scene.axes), budget(memory, 0)
        self.shape = self.layout.spatial_shape
        with warnings.catch_warnings(action="ignore"):
            job = read_job(
                "denoise", self.image, None, channel_axis=scene.axes.channel,
                spatial_axes=scene.axes.spatial, noise=noise,
            )  # fmt: skip
        if job.sigmas is not None:
            raise ValueError("noise is a map: give a σ or a PoissonGaussian, or leave it out.")
        self._plan = job.plan
        self._found: dict[tuple[tuple[int, ...], int], Noise | None] = {}

    def values(self, frame: Window, channel: int, window: Window) -> np.ndarray:
        """With NaN where they are missing."""
        index = self.layout.within(frame, window, channel)
        values, missing = self.layout.read(self.image, self.mask, index)
        values[missing] = np.nan
        return values[0]

    def noise(self, frame: Window, channel: int) -> Noise | None:
        """None if the channel has no known pixel."""
        if (key := (start_of(frame), channel)) not in self._found:
            self._found[key] = self._measure_noise(frame, channel)
        return self._found[key]

    def _measure_noise(self, frame: Window, channel: int) -> Noise | None:
        def read(windows: Sequence[Window]) -> list[Plane]:
            parts = (self.values(frame, channel, window[-len(self.shape) :]) for window in windows)
            return [Plane(as_stack(part)[np.newaxis]) for part in parts]

        instrument = self._plan.instrument
        own = replace(instrument, noise=instrument.noise[channel : channel + 1])
        most = np.inf if isinstance(self.image, np.ndarray) else _LAZY_PIXELS
        plan = replace(self._plan, instrument=own)
        if (found := survey_planes([read], self.layout.size, plan, None, most)) is None:
            return None
        span = float(found.units.scale.flat[0])
        return Noise(found.in_user_units()[0], found.no_data, span, self.shape)
