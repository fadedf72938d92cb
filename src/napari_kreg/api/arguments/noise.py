"""From the forms of `noise=` to one `StatedNoise` for each channel."""

from typing import Any

from napari_kreg.api.arguments import values
from napari_kreg.instrument.camera import PoissonGaussian, StatedNoise
from napari_kreg.tiling.axes import Axes


def by_channel(noise: Any, axes: Axes) -> tuple[StatedNoise, ...]:
    """`noise` was checked by its option."""
    if isinstance(noise, tuple):
        sigmas = values.each("noise", noise, values.NOT_NEGATIVE, axes.channels, "channels")
        return tuple(StatedNoise("white", read_noise=sigma) for sigma in sigmas)
    if isinstance(noise, PoissonGaussian):
        return (StatedNoise("photon", **vars(noise)),) * axes.channels
    return (StatedNoise(noise),) * axes.channels
