"""What was found out about one channel's noise."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class NoiseModel:
    """White noise if `gain` is None. Else `variance = gain · (value − offset) + read_noise²`."""

    sigma: float  # the typical standard deviation
    gain: float | None = None
    offset: float = 0.0
    read_noise: float = 0.0
    dark: float | None = None  # no light is darker than this
    # How many times stronger the noise is in coarse detail than in the finest, as a variance.
    # The figures above are those of coarse detail, which is what a restoration amplifies.
    correlation: float = 1.0
    # Whether grain finer than the PSF passes was taken for noise. Real texture under too wide a
    # PSF looks just the same.
    doubtful_grain: bool = False
    # Detail that the PSF cannot have passed, as a share of the local contrast.
    model_error: float = 0.0
    # The widths that fit the data, as shares of the PSF's own: in depth, and in the plane.
    fitting_widths: tuple[float, float] = (1.0, 1.0)

    def variance(self, brightness: float) -> float:
        if self.gain is None:
            return self.sigma**2
        return self.gain * max(brightness - self.offset, 0) + self.read_noise**2

    def in_units(self, centre: float, scale: float) -> "NoiseModel":
        """The model of `centre + scale · value`."""
        return replace(
            self,
            sigma=scale * self.sigma,
            gain=None if self.gain is None else scale * self.gain,
            offset=centre + scale * self.offset,
            read_noise=scale * self.read_noise,
            dark=None if self.dark is None else centre + scale * self.dark,
        )

    def in_words(self) -> str:
        words = f"white noise of σ = {self.sigma:.3g}"
        if self.gain is not None:
            words = f"photon noise with a gain of {self.gain:.3g}"
            words += "" if self.dark is None else f" and a dark level of {self._rounded_dark():g}"
        elif self.sigma == 0:
            words = "no noise"
        if self.correlation > 1:
            words = words.removeprefix("white ") + ", correlated as after resampling"
        return words

    def _rounded_dark(self) -> float:
        """To about a tenth of a photon."""
        step = float(f"1e{f'{self.gain or self.sigma or 1:e}'.split('e')[1]}") / 10
        return round((self.dark or 0) / step) * step + 0.0
