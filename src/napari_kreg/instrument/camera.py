"""What the user says of the noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

Figure = float | Sequence[float | None] | None
Shape = Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None


@dataclass(frozen=True)
class PoissonGaussian:
    """Photon noise: `variance = gain · (value − offset) + read_noise²`, in the image's units.

    Each entry is one figure, or a list with one for each channel. Whatever is left as None is
    estimated. `PoissonGaussian(**result.settings["noise_model"])` repeats a run's model.

    Attributes
    ----------
    dark_level
        The result stays at or above it. By default it is the offset.
    shape
        How the noise departs from that formula, as an earlier run reported it.
    """

    gain: Figure = None
    offset: Figure = None
    read_noise: Figure = None
    dark_level: Figure = None
    shape: Shape = None


@dataclass(frozen=True)
class StatedNoise:
    """What is known of one channel's `NoiseModel` beforehand. None is to be measured.

    White noise has no gain, and its `read_noise` is its standard deviation.
    """

    kind: Literal["white", "photon"] | None = None
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    dark: float | None = None
    shape: Mapping[str, Any] = field(default_factory=dict)
    is_needed: bool = True  # a fill keeps the known pixels, and can do without

    @property
    def sigma(self) -> float | None:
        """Of white noise, if it was given."""
        return self.read_noise if self.kind == "white" else None

    def normalised(self, centre: float, scale: float) -> "StatedNoise":
        """The noise of `(value − centre) / scale`."""
        origins = {"gain": 0, "offset": centre, "read_noise": 0, "dark": centre}
        given = {name: value for name in origins if (value := getattr(self, name)) is not None}
        shape = dict(self.shape)
        if "bend" in shape:
            shape["bend"] = (shape["bend"] - [[centre], [0]]) / [[scale], [1]]
        figures = {name: (value - origins[name]) / scale for name, value in given.items()}
        return replace(self, shape=shape, **figures)
