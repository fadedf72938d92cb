"""What the user says of the noise."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class PoissonGaussian:
    """Photon noise: `variance = gain · (value − offset) + read_noise²`, in the image's units.

    Whatever is left as None is estimated, for each channel.
    """

    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None


@dataclass(frozen=True)
class StatedNoise:
    """One channel's `variance = gain · (value − offset) + read_noise²`. None is to be measured.

    White noise has no gain, and its `read_noise` is its standard deviation.
    """

    kind: Literal["white", "photon"] | None = None
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None

    @property
    def sigma(self) -> float | None:
        """Of white noise, if it was given."""
        return self.read_noise if self.kind == "white" else None

    def normalised(self, centre: float, scale: float) -> "StatedNoise":
        """The noise of `(value − centre) / scale`."""
        return StatedNoise(
            self.kind,
            None if self.gain is None else self.gain / scale,
            None if self.offset is None else (self.offset - centre) / scale,
            None if self.read_noise is None else self.read_noise / scale,
        )
