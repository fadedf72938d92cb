"""One channel's noise: against brightness, frequency and position."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Values = NDArray[np.float64]

LEAST_PHOTONS = 0.2  # the variance of photon noise is never taken for less than that of so many
FREQUENCIES = np.linspace(0, 0.5, 9)  # of a spectrum's entries, in cycles for each pixel


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """`variance = (gain · (value − offset)₊ + read_noise²) · bend(value) · field(y, x)`.

    That is the variance of white noise which is as strong as this is in coarse detail, where a
    restoration keeps it. `spectrum` is the share of it in finer detail, by frequency along y and x.
    Each of `bend`, `field` and `spectrum` is None if it is 1 throughout.
    """

    sigma: float  # the typical standard deviation
    gain: float = 0.0
    offset: float = 0.0
    read_noise: float = 0.0
    dark: float | None = None  # no light is darker than this
    bend: Values | None = None  # rising values, and the factor at each
    field: Values | None = None  # for equal cells of the plane
    spectrum: Values | None = None
    depth_share: float = 1.0  # the mean of the spectrum along z
    is_guess: bool = False  # whether too few pixels were known to measure it

    @classmethod
    def white(cls, sigma: float) -> "NoiseModel":
        return cls(sigma, read_noise=sigma)

    @property
    def is_correlated(self) -> bool:
        return self.spectrum is not None or self.depth_share < 1

    def shape(self) -> dict[str, Any] | None:
        """Whatever is not a line of white noise, fit for JSON."""
        parts = {name: getattr(self, name) for name in ("bend", "field", "spectrum")}
        listed = {name: part.tolist() for name, part in parts.items() if part is not None}
        return (
            listed | ({"depth_share": self.depth_share} if self.depth_share < 1 else {})
        ) or None

    def line(self, value: Any) -> Any:
        variance = self.gain * np.maximum(value - self.offset, 0) + self.read_noise**2
        return np.maximum(variance, LEAST_PHOTONS * self.gain**2)

    def variance(self, value: Any) -> Any:
        """Where the field is 1."""
        return self.line(value) * (1.0 if self.bend is None else np.interp(value, *self.bend))

    def field_at(self, y: Any, x: Any) -> Any:
        """Places are shares of the plane's height and width."""
        if self.field is None:
            return 1.0
        places = np.broadcast_arrays(y * len(self.field) - 0.5, x * self.field.shape[1] - 0.5)
        return ndimage.map_coordinates(self.field, places, order=1, mode="nearest")

    def spectrum_at(self, down: Any, across: Any) -> Any:
        if self.spectrum is None:
            return np.ones(np.broadcast_shapes(np.shape(down), np.shape(across)))
        places = np.abs(np.broadcast_arrays(down, across)) / FREQUENCIES[1]
        return np.exp(
            ndimage.map_coordinates(np.log(self.spectrum), places, order=1, mode="nearest")
        )

    def in_units(self, centre: float, scale: float) -> "NoiseModel":
        """The model of `centre + scale · value`."""
        return replace(
            self,
            sigma=scale * self.sigma,
            gain=scale * self.gain,
            offset=centre + scale * self.offset,
            read_noise=scale * self.read_noise,
            dark=None if self.dark is None else centre + scale * self.dark,
            bend=None if self.bend is None else self.bend * [[scale], [1]] + [[centre], [0]],
        )

    def in_words(self) -> str:
        remarks = {
            "uneven with the brightness as after clipping or a gamma": self.bend is not None,
            "uneven across the frame": self.field is not None,
            "correlated between neighbouring pixels": self.is_correlated,
        }
        said = [words for words, holds in remarks.items() if holds]
        if self.gain:
            words = f"photon noise with a gain of {self.gain:.3g}"
            words += "" if self.dark is None else f" and a dark level of {self._rounded_dark():g}"
        else:
            words = "white " * (not said) + f"noise of σ = {self.sigma:.3g}"
        if self.is_guess:
            return "noise that could not be measured"
        return ", ".join([words, *said]) if self.sigma else "no noise"

    def _rounded_dark(self) -> float:
        """To about a tenth of a photon."""
        step = float(f"1e{f'{self.gain:e}'.split('e')[1]}") / 10
        return round((self.dark or 0) / step) * step + 0.0
