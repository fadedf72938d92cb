"""A PSF that is a file or an xarray, or that the image's own file describes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_kreg import psf as tools
from napari_kreg.image import Image
from napari_kreg.image.acquisition import PER_CHANNEL
from napari_kreg.options import values
from napari_kreg.resolve import psfs
from napari_kreg.resolve.inputs import is_path, says_more_than_pixels
from napari_kreg.runtime.warning import warn

_LONGEST_LIGHT = 20  # µm


class Point(NamedTuple):
    """An image of a point of light, with its pixel size in µm if that is known."""

    light: np.ndarray
    micrometers: tuple[Any, ...] | None


def opened(psf: Any, image: Image | None, read: Callable[[Any], Image]) -> dict[Any, Any]:
    """By channel number, as `psfs.given_psfs` gives them, with a `Point` for each image."""
    found: dict[Any, Any] = {}
    for key, one in psfs.given_psfs(psf).items():
        channel = _channel_number(key, image)
        is_word = isinstance(one, str) and "." not in one  # "estimate", or a slip
        if is_word or not says_more_than_pixels(one) or getattr(one, "ndim", 2) < 2:
            found[channel] = one
            continue
        points = _points(read(one), image)
        if len(points) == 1:
            found[channel] = points[0]
        elif channel is None:
            found |= dict(enumerate(points))
        else:
            name = one if is_path(one) else "an image"
            raise ValueError(f"psf has {name} with {len(points)} channels for channel {key!r}.")
    return found


def _channel_number(key: Any, image: Image | None) -> Any:
    known = (image and image.channel_names) or ()
    if not isinstance(key, str) or not known:
        return key
    if key not in known:
        raise ValueError(f"psf has an entry for {key!r}, but the channels are {', '.join(known)}.")
    return known.index(key)


def _points(point: Image, image: Image | None) -> list[Point]:
    """One for each channel, with the image's order of axes. Grey saved as RGB is one."""
    point = point.loaded()
    if image is not None and len(set(point.names)) == len(point.names):
        order = "".join(name for name in image.names if name in "ZYX")
        point = point.in_order("CS" + order) if set(point.names) <= set("CS" + order) else point
    channel = point.channel_axis
    each = [point.data] if channel is None else list(np.moveaxis(point.data, channel, 0))
    each = each[:-1] if point.alpha else each
    each = each[:1] if all(np.array_equal(one, each[0]) for one in each) else each
    sizes = tuple(axis.micrometers for i, axis in enumerate(point.axes) if i != channel)
    return [Point(light, sizes if all(sizes) else None) for light in each]


def plain(given: dict[Any, Any]) -> Any:
    """The `psf` argument of the functions in `api`."""
    each = {key: one.light if isinstance(one, Point) else one for key, one in given.items()}
    return each.get(None) if None in each or not each else each


def of_the_file(image: Image) -> dict[Any, Any]:
    from napari_kreg.recipe import OpticsPSF, acquisition  # slow to import

    last, lens = -1 if image.alpha and "S" not in image.names else None, image.optics
    colours: dict[str, Any] = {name: getattr(lens, name)[:last] for name in PER_CHANNEL}
    found = acquisition.optics_left_open(replace(lens, **colours), {})
    if "na" not in found or not all(found.get("wavelength", [None])):
        raise TypeError(
            "psf is None, and the image names no aperture and wavelengths: give an array, a σ, "
            'Optics, or "estimate".'
        )
    each = [tools.Optics(**OpticsPSF(**e).arguments()) for e in acquisition.optics_psfs(**found)]
    return {None: each[0]} if len(each) == 1 else dict(enumerate(each))


def resampled(given: dict[Any, Any], image: Image, keywords: dict[str, Any]) -> dict[Any, Any]:
    """With each `Point` on the result's pixels, if both sizes are known."""
    spatial = keywords["spatial_axes"]
    sizes = [image.axes[axis].micrometers for axis in spatial or ()]
    if not sizes or not all(sizes):
        return given
    factor = values.each(
        "factor", keywords.get("factor", 1), values.COUNT, len(sizes), "spatial axes"
    )
    fine = np.divide(np.array(sizes, float), factor)

    def one(psf: Any) -> Any:
        if not isinstance(psf, Point) or psf.micrometers is None or psf.light.ndim > len(fine):
            return psf
        if np.allclose(psf.micrometers, wanted := fine[-psf.light.ndim :], rtol=1e-3, atol=0):
            return psf
        for problem in tools.problems(psf.light):  # resampling blurs their signs
            warn(problem)
        return tools.resample(psf.light, psf.micrometers, wanted.tolist())

    return {key: one(psf) for key, psf in given.items()}


def require_micrometers(given: dict[Any, Any], image: Image) -> None:
    for psf in given.values():
        is_long = isinstance(psf, tools.Optics) and psf.wavelength > _LONGEST_LIGHT
        if is_long and psf.wavelength > 100 * (image.axis("X").micrometers or math.inf):
            raise ValueError(
                f"The wavelength is {psf.wavelength:g}, but the image's pixel size is in µm: give "
                f"the optics in µm too, as in wavelength={psf.wavelength / 1000:g}."
            )


def suited(
    task: str, given: dict[Any, Any], image: Image, keywords: dict[str, Any]
) -> dict[Any, Any]:
    """Warns where the PSFs do not suit the file, and has channels of transmitted light copied."""
    letters = "".join(image.names[axis] for axis in keywords["spatial_axes"] or ())
    optics = image.optics_and_history
    if not given or (optics == type(optics)() and letters in ("YX", "ZYX")):
        return given
    from napari_kreg.recipe import NoPSF, Recipe, acquisition  # slow to import

    try:
        recipe = Recipe(
            task=task,
            psf=for_recipe(plain(given), None),
            channel_axis=keywords["channel_axis"],
            factor=keywords.get("factor"),
        )
    except (TypeError, ValueError):  # which the function itself explains
        return given
    fitted = acquisition.fit(recipe, acquisition.Acquisition(letters, None, optics)).psfs
    if not any(isinstance(psf, NoPSF) for psf in fitted.values()):
        return given
    return {
        0 if channel is None else channel: (
            None if isinstance(psf, NoPSF) else given.get(channel, given.get(None))
        )
        for channel, psf in fitted.items()
    }


def for_recipe(psf: Any, spacing: Any) -> Any:
    """A function's `psf` argument as a recipe has it."""
    if isinstance(psf, dict):
        return {
            key: {"kind": "none"} if p is None else for_recipe(p, spacing) for key, p in psf.items()
        }
    if not isinstance(psf, tools.Optics):
        return psf
    # Optics may be in any unit, and light has a wavelength near half a µm.
    scale = 1000.0 ** round(math.log10(0.5 / psf.wavelength) / 3)

    def length(value: float | None, unit: float = 1) -> float | None:
        return float(f"{value * scale * unit:.12g}") if value else None

    return {
        "kind": "optics",
        "na": psf.na,
        "wavelength_nm": length(psf.wavelength, 1000),
        "pixel_size_um": None if spacing is None else [length(step) for step in spacing],
        "refractive_index": psf.refractive_index,
        "modality": psf.modality,
        "pinhole": psf.pinhole,
        "excitation_nm": length(psf.excitation, 1000),
        "sample_index": psf.sample_index,
        "depth_um": length(psf.depth),
        "sheet_thickness_um": length(psf.sheet_thickness),
    }
