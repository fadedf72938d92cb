"""From the forms of `noise=` to one `StatedNoise` for each channel, and perhaps a map of σ."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from napari_kreg.image import arrays
from napari_kreg.instrument.camera import PoissonGaussian, StatedNoise
from napari_kreg.instrument.noise.model import FREQUENCIES
from napari_kreg.options import values
from napari_kreg.tiling.axes import Axes

FIGURES = {
    "gain": values.NOT_NEGATIVE,
    "offset": values.ANY_NUMBER,
    "read_noise": values.NOT_NEGATIVE,
    "dark_level": values.ANY_NUMBER,
}
_NAMES = [field.name for field in fields(PoissonGaussian)]


def checked(name: str, value: Any) -> Any:
    """As "white", a `PoissonGaussian`, a tuple of standard deviations, or an array of them."""
    if isinstance(value, str):
        white = values.OneOf(("white", "poisson"))(name, value) == "white"
        return value if white else PoissonGaussian()
    if isinstance(value, Mapping):
        for key in value:
            values.OneOf(_NAMES)(f"A key of {name}", key)
        value = PoissonGaussian(**value)
    if isinstance(value, PoissonGaussian):
        kinds: dict[str, Any] = {**FIGURES, "shape": _shape}
        for key, kind in kinds.items():
            for one in values.as_list(getattr(value, key)):
                if one is not None:
                    kind(f"{name}.{key}", one)
        return value
    if len(getattr(value, "shape", ())) > 1:
        return arrays.real_array(name, value)
    return tuple(values.NOT_NEGATIVE(name, sigma) for sigma in values.as_list(value))


def by_channel(noise: Any, axes: Axes) -> tuple[StatedNoise, ...]:
    """`noise` is `checked`."""
    if isinstance(noise, tuple):
        sigmas = values.each("noise", noise, values.NOT_NEGATIVE, axes.channels, "channels")
        return tuple(StatedNoise("white", read_noise=sigma) for sigma in sigmas)
    if not isinstance(noise, PoissonGaussian):
        return (StatedNoise("white" if is_map(noise) else noise),) * axes.channels
    columns = [
        values.each(
            f"noise.{key}", getattr(noise, key), lambda _, one: one, axes.channels, "channels"
        )
        for key in _NAMES
    ]
    stated = []
    for *figures, shape in zip(*columns, strict=True):
        # A run reports None for the gain of a channel without photon noise.
        is_open = values.is_sequence(noise.gain) and figures == [None] * len(figures)
        gain, offset, read_noise, dark = (None if one is None else float(one) for one in figures)
        kind: Any = None if is_open else "photon"
        parts = _shape("noise.shape", shape or {})
        stated.append(StatedNoise(kind, gain, offset, read_noise, dark, parts))
    return tuple(stated)


def is_map(noise: Any) -> bool:
    return hasattr(noise, "dtype")


def _shape(name: str, shape: Any) -> dict[str, Any]:
    """With arrays for its lists."""
    try:
        parts = {key: np.array(part, float) for key, part in shape.items()}
        fits = {
            "bend": lambda part: part.ndim == 2 and len(part) == 2 and part[1].min() > 0,
            "field": lambda part: part.ndim == 2 and part.min() > 0,
            "spectrum": lambda part: part.shape == FREQUENCIES.shape * 2 and part.min() > 0,
            "depth_share": lambda part: part.ndim == 0 and 0 < part <= 1,
        }
        if all(np.isfinite(part).all() and fits[key](part) for key, part in parts.items()):
            return {key: part if part.ndim else float(part) for key, part in parts.items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        pass
    raise ValueError(f'{name} is not what a run reports: copy it from settings["noise_model"].')
