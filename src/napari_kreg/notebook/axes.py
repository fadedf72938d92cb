"""The axes and the pixel size of a call, from the names and coordinates of its image."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg.image import Axis, Image, arrays, names
from napari_kreg.image.model import UNKNOWN
from napari_kreg.options import values
from napari_kreg.psf import Optics
from napari_kreg.resolve import estimates, psfs, shapes
from napari_kreg.runtime.warning import warn

_SINGLE = ("channel_axis", "time_axis", "along")


def number_bare(keywords: dict[str, Any]) -> None:
    """An array has no names but Z, Y and X: its last axes, apart from channels and time."""
    spatial = keywords.get("spatial_axes")
    listed = spatial if isinstance(spatial, list | tuple) else [spatial]
    if not any(isinstance(one, str) for one in (*map(keywords.get, _SINGLE), *listed)):
        return
    ndim = len(arrays.real_array("image", keywords["image"]).shape)
    letters = [UNKNOWN] * ndim
    for key, letter in (("channel_axis", "C"), ("time_axis", "T")):
        if isinstance(given := keywords.get(key), str):
            raise TypeError(
                f"{key} is {given!r}, but an array's axes have no names: give an axis number, or "
                "the image as an xarray."
            )
        if (axis := _position(given, ndim)) is not None:
            letters[axis] = letter
    if isinstance(along := keywords.get("along"), str) and along not in ("Z", "Y", "X"):
        raise TypeError(f'along is {along!r}: for an array, give a whole number, "Z", "Y" or "X".')
    free = [axis for axis in reversed(range(ndim)) if letters[axis] == UNKNOWN]
    for axis, letter in zip(free, "XYZ", strict=False):
        letters[axis] = letter
    _number(keywords, "".join(letters), ())


def fit(task: str, image: Image, keywords: dict[str, Any], dims: Sequence[Any]) -> Image:
    """Fill in the `keywords` that are left open. Gives the image with its axes as they are used."""
    _number(keywords, image.names, tuple(dims))
    image = named_as_used(image, keywords.get("channel_axis"), keywords.get("time_axis"))
    letters, spatial = image.names, keywords.get("spatial_axes")
    if keywords.get("channel_axis") is None:
        used = [*np.ravel(np.array(spatial, object)), keywords.get("time_axis")]
        keywords["channel_axis"] = names.channel_unless_among(letters, used)
    if spatial is None:
        choose = _plane_of_stripes if task == "destripe" else _restored_together
        keywords["spatial_axes"] = spatial = choose(task, image, keywords)
    if spatial is None:
        return image
    checked = shapes.axes_of(image.data.shape, keywords["channel_axis"], spatial)
    keywords["channel_axis"], keywords["spatial_axes"] = checked.channel, checked.spatial
    if task != "destripe" and keywords.get("spacing") is None:
        keywords["spacing"] = _spacing([image.axes[a] for a in checked.spatial], keywords)
    return image


def named_as_used(image: Image, channel: Any, time: Any, spatial: Sequence[int] = ()) -> Image:
    """With names for axes that had none, or whose Y or X was a wrong guess."""
    letters = list(image.names)
    for letter, given in (("C", channel), ("T", time)):
        axis = _position(given, len(letters))
        if axis is None or letters[axis] not in (UNKNOWN, "Y", "X") or letter in letters:
            continue
        if letters[axis] != UNKNOWN:
            letters = [UNKNOWN if one in "YX" else one for one in letters]
        letters[axis] = letter
    letters = list(names.letters_of(letters))
    unnamed = [axis for axis in spatial if letters[axis] == UNKNOWN]
    if len(spatial) == 3 and len(unnamed) == 1 and "Z" not in letters:
        letters[unnamed[0]] = "Z"
    if letters == list(image.names):
        return image
    axes = (a if a.name == n else Axis(n) for a, n in zip(image.axes, letters, strict=True))
    return replace(image, axes=tuple(axes), display={})


def _number(keywords: dict[str, Any], letters: str, dims: tuple[Any, ...]) -> None:
    for key in keywords.keys() & _SINGLE:
        keywords[key] = names.numbered(key, keywords[key], letters, dims)
    if "spatial_axes" in keywords:
        given = keywords["spatial_axes"]
        keywords["spatial_axes"] = names.each_numbered("spatial_axes", given, letters, dims)


def _position(axis: Any, ndim: int) -> int | None:
    """None also for what is no axis, which the function itself then refuses."""
    fits = isinstance(axis, numbers.Integral) and -ndim <= int(axis) < ndim
    return int(axis) % ndim if fits else None


def _plane_of_stripes(task: str, image: Image, keywords: dict[str, Any]) -> list[int] | None:
    along = _position(keywords.get("along"), image.data.ndim)
    given = [] if along is None or along == keywords["channel_axis"] else [along]
    others = names.spatial_in(image.names, 2 - len(given), [keywords["channel_axis"], *given])
    return sorted([*given, *others]) if len(given) + len(others) == 2 else None


def _restored_together(task: str, image: Image, keywords: dict[str, Any]) -> list[int] | None:
    """Never channels or time. Depth comes first, unless an argument follows the image's order."""
    letters = image.names
    lengths = names.spatial_in(letters, 3, [keywords["channel_axis"], keywords.get("time_axis")])
    given = psfs.given_psfs(keywords.get("psf"))
    factor, spacing = keywords.get("factor"), keywords.get("spacing")
    listed = len(factor) if values.is_sequence(factor) else psfs.dimensions(given)  # type: ignore[arg-type]
    count = listed or psfs.dimensions(given, spacing, len(lengths))
    count = count or (3 if _is_volume(task, image, keywords) else 2)
    if count > len(lengths):
        if task in ("inpaint", "denoise"):  # a kymograph is a picture too
            return None
        if listed or not lengths:
            raise ValueError(
                f"The PSF or the factor has {count} axes, but of the image's {letters} only "
                f"{len(lengths)} can be lengths: name the spatial_axes if that is meant."
            )
    chosen = names.spatial_in(letters, count, [a for a in range(len(letters)) if a not in lengths])
    if not _has_optics(keywords) and (listed or values.is_sequence(spacing)):
        return chosen
    return sorted(chosen, key=lambda axis: letters[axis] in "YX")


def _is_volume(task: str, image: Image, keywords: dict[str, Any]) -> bool:
    spacing = keywords.get("spacing")
    if image.length("Z") == 1 or task == "superresolve":
        return False
    if values.is_sequence(spacing) and len(spacing) == 2:  # type: ignore[arg-type]
        return False
    if not _has_optics(keywords):
        # One σ in pixels says nothing of the blur along z.
        given = psfs.given_psfs(keywords.get("psf")).values()
        return all(psf is None or estimates.is_wanted(psf) for psf in given)
    if spacing is None and image.axis("X").micrometers and not image.axis("Z").micrometers:
        warn(
            "The z step is not known, so each plane is deblurred alone: give spacing as (z, y, x)."
        )
    return spacing is None and bool(image.axis("Z").micrometers)


def _has_optics(keywords: dict[str, Any]) -> bool:
    return any(isinstance(psf, Optics) for psf in psfs.given_psfs(keywords.get("psf")).values())


def _spacing(axes: list[Axis], keywords: dict[str, Any]) -> tuple[Any, ...] | None:
    if all(axis.micrometers for axis in axes):
        return tuple(axis.micrometers for axis in axes)
    alike = len({axis.unit for axis in axes}) == 1 and all(axis.size for axis in axes)
    return tuple(axis.size for axis in axes) if alike and not _has_optics(keywords) else None
