"""From the PSFs that users give to one `PointSpread` for each channel."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg import psf as tools
from napari_kreg.image.arrays import real_array
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.options import values
from napari_kreg.psf.optics import coarse_sampling
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.axes import Axes

SAME_STEP = "The z step is not known, and is taken to equal the pixel size, which it seldom does."


def given_psfs(psf: Any) -> dict[Any, Any]:
    """By channel. The key None stands for every channel."""
    if isinstance(psf, Mapping):
        if not psf:
            raise ValueError("psf is an empty dict: give a PSF for each channel.")
        return dict(psf)
    return {} if psf is None else {None: psf}


def dimensions(given: dict[Any, Any], spacing: Any = None, most: int = 3) -> int | None:
    """How many spatial axes the PSFs imply, if they say. Optics have as many as `spacing`."""
    of_optics = min(len(spacing), most, 3) if values.is_sequence(spacing) else None
    counts = (of_optics if isinstance(p, tools.Optics) else _dimensions(p) for p in given.values())
    return max(filter(None, counts), default=None)


def on_pixels(given: dict[Any, Any], spacing: tuple[float, ...] | None) -> dict[Any, Any]:
    """With optics sampled on the result's pixels."""
    if spacing is None and any(isinstance(psf, tools.Optics) for psf in given.values()):
        raise ValueError(
            "psf is an Optics, which needs the pixel size: give spacing as (y, x) or (z, y, x), "
            "in the unit of the wavelength."
        )
    return {
        channel: PointSpread.of_optics(psf, spacing or ()) if isinstance(psf, tools.Optics) else psf
        for channel, psf in given.items()
    }


def warn_of_unknown_depth(given: dict[Any, Any], spacing: Any, axes: Axes) -> None:
    """If one number stands for the planes' distance as well as for the pixels' size."""
    if len(axes.spatial) < 3 or min(axes.size) == 1 or values.is_sequence(spacing):
        return
    if any(isinstance(psf, tools.Optics) for psf in given.values()):
        warn(f"{SAME_STEP} Give spacing as (z, y, x).")
    elif spacing is None and any(isinstance(psf, numbers.Real) and psf for psf in given.values()):
        warn(f'{SAME_STEP} Give a σ for each axis, or psf="estimate".')


def warn_of_coarse_pixels(psfs: tuple[PointSpread, ...], factor: tuple[int, ...]) -> None:
    """Once, for the channel whose optics pass the finest detail."""
    sampled = [
        (psf.optics, np.multiply(psf.spacing or (), factor).tolist()) for psf in psfs if psf.optics
    ]
    if sampled and (message := coarse_sampling(*min(sampled, key=lambda s: s[0].nyquist()[1]))):
        warn(message)


def point_spreads(given: dict[Any, Any], axes: Axes) -> tuple[PointSpread, ...]:
    """None, or one for each channel. Channels that share a PSF share the object."""
    if None in given:
        return (point_spread(given[None], axes),) * axes.channels
    if given and set(given) != set(range(axes.channels)):
        raise ValueError(
            f"psf has entries for {list(given)}, but the channels are 0 to "
            f"{axes.channels - 1}: give one for each, and set channel_axis."
        )
    return tuple(point_spread(given[channel], axes) for channel in sorted(given))


def point_spread(psf: Any, axes: Axes) -> PointSpread:
    """With an axis for each spatial one."""
    count = len(axes.spatial)
    if isinstance(psf, PointSpread):
        spread = psf
    elif isinstance(psf, str):
        raise TypeError(f'psf is {psf!r}: give an array, a σ, Optics, or "estimate".')
    elif psf is None:
        spread = PointSpread.none()
    elif _is_sigma(psf):
        given = psf[()] if hasattr(psf, "ndim") else psf
        sigma = values.each("psf", given, values.NOT_NEGATIVE, count, "spatial axes")
        if max(sigma) > 10 * max(axes.size) + 100:
            raise ValueError(f"psf is a Gaussian of σ = {max(sigma):g}: give σ in pixels.")
        spread = PointSpread(tools.gaussian(sigma), sigma=given)
    else:
        spread = PointSpread(np.array(real_array("psf", psf), np.float64))
    light = spread.values
    if light.ndim > count:
        raise ValueError(
            f"psf has {light.ndim} axes, but {count} axes of the image are restored: "
            "give a psf with as many, or set spatial_axes."
        )
    if not np.isfinite(light).all():
        raise ValueError("psf holds NaN or infinite values: replace them, with zero if unsure.")
    if light.sum() <= 1e-6 * np.abs(light).sum():
        problem = "is all zero" if not light.any() else "does not have a positive sum"
        raise ValueError(f"psf {problem}: give an image of a point of light.")
    shape = (1,) * (count - light.ndim) + light.shape
    return replace(spread, values=light.reshape(shape) / light.sum())


def _is_sigma(psf: Any) -> bool:
    if isinstance(psf, list | tuple):
        return all(np.ndim(item) == 0 for item in psf)
    return np.ndim(psf) == 0


def _dimensions(psf: Any) -> int | None:
    if isinstance(psf, PointSpread):
        return None if psf.is_copied else psf.values.ndim
    if _is_sigma(psf):
        return len(psf) if isinstance(psf, list | tuple) else None
    return len(real_array("psf", psf).shape)
