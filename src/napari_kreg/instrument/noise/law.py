"""The noise models of a tile's channels, in the form that compiled formulas take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_kreg.instrument.noise.model import LEAST_PHOTONS, NoiseModel
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import finer
from napari_kreg.runtime.tables import interpolated

_ONE = np.ones(1, np.float32)
_LEAST_SIGMA = 2e-5  # of the range: float32 sums hold no finer detail
_LEAST_BEND = 0.25  # where clipping hides the noise, the light is no surer


class NoiseLaw(NamedTuple):
    """`variance = max(gain · (brightness − zero), least) · factor(brightness)`, by channel."""

    least: Array
    gain: Array
    zero: Array
    model_error: Array  # a standard deviation, as a share of the local contrast
    models: tuple[NoiseModel, ...] = ()  # for their bends and spectra
    field: Array | None = None  # the variance's factor at each measurement

    @classmethod
    def white(cls, noise: float) -> "NoiseLaw":
        """The same for all channels, and for measurements of any shape."""
        least, gain, zero, error = np.array([noise**2, 0, 0, 0], np.float32).reshape(4, 1)
        return cls(least, gain, zero, error)

    @classmethod
    def of(cls, models: Sequence[NoiseModel], errors: Sequence[float]) -> "NoiseLaw":
        rows = [
            (
                max(m.read_noise**2, LEAST_PHOTONS * m.gain**2) + _LEAST_SIGMA**2,
                m.gain,
                m.offset - m.read_noise**2 / m.gain if m.gain else 0.0,
                error,
            )
            for m, error in zip(models, errors, strict=True)
        ]
        least, gain, zero, error = np.array(rows, np.float32).T.reshape(4, -1, 1, 1, 1)
        return cls(least, gain, zero, error, tuple(models))

    @property
    def line(self) -> tuple[Array, Array, Array]:
        """The arguments of `variance_at`."""
        return self.least, self.gain, self.zero

    @property
    def is_bent(self) -> bool:
        return any(model.bend is not None for model in self.models)

    def of_channels(self, part: slice) -> "NoiseLaw":
        least, gain, zero, error = (array[part] for array in self[:4])
        field = None if self.field is None else self.field[part]
        return NoiseLaw(least, gain, zero, error, self.models[part], field)

    def times(self, factor: Array | float) -> "NoiseLaw":
        """With a variance so many times as large."""
        return self._replace(
            least=np.float32(factor) * self.least, gain=np.float32(factor) * self.gain
        )

    def bend(self, brightness: Array) -> Array:
        if not self.is_bent:
            return _ONE
        factors = np.ones((len(self.models), *brightness.shape[1:]), np.float32)
        for channel, model in enumerate(self.models):
            if model.bend is not None:
                knots, values = model.bend
                seen = brightness[channel % len(brightness)]
                factors[channel] = interpolated(seen, knots, values.clip(_LEAST_BEND))
        return factors

    def factor(self, brightness: Array) -> Array:
        """`brightness` is on the pixels of the measurements, or on finer ones."""
        if self.field is None:
            return self.bend(brightness)
        factor = np.floor_divide(brightness.shape, self.field.shape)[1:]
        return self.bend(brightness) * finer(self.field, factor)

    def variance(self, brightness: Array) -> Array:
        line = variance_at(brightness, *self.line) if self.gain.any() else self.least
        return line * self.factor(brightness)

    def band_share(self, passed: Array) -> Array:
        """The share of the variance that a filter passes, given its power at `BAND_FREQUENCIES`."""
        down, across = np.meshgrid(BAND_FREQUENCIES, BAND_FREQUENCIES, indexing="ij")
        shares = [
            np.mean(passed * m.spectrum_at(down, across)) * m.depth_share for m in self.models
        ]
        return np.reshape(shares or [passed.mean()], (-1, 1, 1, 1)).astype(np.float32)


BAND_FREQUENCIES = (np.arange(32) + 0.5) / 64


def variance_at(brightness: Array, least: Array, gain: Array, zero: Array) -> Array:
    """The line of a `NoiseLaw`."""
    return np.maximum(gain * (brightness - zero), least)
