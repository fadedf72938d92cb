"""Which of an image's axes a recipe means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_kreg.image import Axis, Image
from napari_kreg.image.model import UNKNOWN
from napari_kreg.options import TASKS
from napari_kreg.recipe import acquisition
from napari_kreg.recipe.model import Recipe
from napari_kreg.runtime.warning import warn


@dataclass(frozen=True)
class Stated:
    """What the user said beside the recipe. Axes are numbered as in the file."""

    axes: bool = False  # that its unnamed axes are no channels
    spacing: bool = False  # that the recipe's holds for the optics too
    modality: bool = False
    along: int | str | None = None
    time_axis: int | str | None = None


def unnamed(data: Any, channel_axis: int | None = None) -> Image:
    """An array's last two axes that are not the channels are taken for Y and X."""
    ndim = len(data.shape)
    names = [UNKNOWN] * (ndim - (channel_axis is not None))
    names[-2:] = "YX"[-len(names) :]
    if channel_axis is not None:
        if not -ndim <= channel_axis < ndim:
            raise ValueError(
                f"The recipe names axis {channel_axis}, but the image has {ndim} axes."
            )
        names.insert(channel_axis % ndim, "C")
    return Image(data, tuple(map(Axis, names)))


def on_unnamed_axes(recipe: Recipe, ndim: int) -> Recipe:
    """The recipe with numbers for its letters, in a plain array."""
    channel = recipe.channel_axis if isinstance(recipe.channel_axis, int) else None
    image = unnamed(np.broadcast_to(0, (2,) * ndim), channel)
    return fit_axes(recipe, image, Stated(axes=True))[0]


def require_clear_axes(image: Image) -> None:
    """Stop where an unnamed axis looks like channels: a wrong guess would spoil the result."""
    shape = image.data.shape
    unnamed = [n for n, name in zip(shape, image.names, strict=True) if name == UNKNOWN]
    if not unnamed:
        return
    lead = "TZ"[2 - min(len(shape) - 3, 2) :]
    if image.channel_axis is None and (shape[-1] <= 4 or 2 * shape[-1] <= min(shape[-3:-1])):
        example = f"{lead}YXC for channels last"
    elif image.channel_axis is None and min(unnamed) <= 4:
        example = "CYX for channels, or ZYX for slices" if len(shape) == 3 else f"{lead}CYX"
    else:
        return
    raise ValueError(
        f"The file does not say what the axes of its shape {shape} are; name them with --axes, "
        f"such as --axes {example}."
    )


def fit_axes(recipe: Recipe, source: Image, stated: Stated) -> tuple[Recipe, Image]:
    """The recipe with numbers for the axes of the squeezed image, and that image."""
    image = source.squeezed()
    time = None if recipe.time_axis is None else _time_axis(recipe, source, stated)
    if time is not None and image.names[time] == UNKNOWN:
        names = list(image.names.replace("T", UNKNOWN))
        names[time] = "T"
        image = image.renamed("".join(names))
    one_channel = source.channel_axis is not None and image.channel_axis is None
    saved = recipe.spatial_axes
    if isinstance(recipe.channel_axis, str) and source.channel_axis is None:
        raise ValueError(
            f'"channel_axis" is {recipe.channel_axis}, but the image ({image.names}) names no '
            "channels: give the axis's number, or leave it out."
        )
    if isinstance(recipe.channel_axis, str) or (one_channel and not isinstance(saved, tuple)):
        recipe = recipe.replace(channel_axis=None)
    if isinstance(saved, tuple):
        channel, spatial = _axes_as_saved(recipe, image, one_channel=one_channel)
    else:
        channel, spatial = _axes_by_name(recipe, image, stated)
    if channel is not None and image.names[channel] in "TZ":
        warn(
            f"The recipe takes the axis {image.names[channel]} for channels; if that is meant, "
            "say so with --axes."
        )
    alpha = (recipe.alpha or image.alpha) and channel is not None
    if channel is not None and image.names[channel] == "S":
        alpha = image.alpha or (alpha and image.length("S") in (2, 4))
    spatial = [axis - image.data.ndim for axis in spatial]
    fitted = recipe.replace(
        channel_axis=None if channel is None else channel - image.data.ndim,
        spatial_axes=spatial,
        volume=len(spatial) == 3 and TASKS[recipe.task].takes("volume"),
        alpha=alpha,
        time_axis=time,
        along=_along(recipe, source, spatial, stated),
    )
    return fitted, image


def _along(recipe: Recipe, source: Image, spatial: list[int], stated: Stated) -> int | None:
    along, image = recipe.along, source.squeezed()
    if stated.along is not None:
        return _flagged_axis("--along", stated.along, source)
    if isinstance(along, str):
        return _named_axis("along", along, image) - image.data.ndim
    if isinstance(recipe.spatial_axes, tuple) and along in recipe.spatial_axes:
        return spatial[recipe.spatial_axes.index(along)]  # the channels may lie elsewhere here
    if along == -2 and recipe.channel_axis is None and image.names.endswith("XS"):
        warn(
            'The recipe\'s "along" is -2, which is X in this colour picture. For vertical stripes, '
            'write "along": "Y".'
        )
    return along


def _time_axis(recipe: Recipe, source: Image, stated: Stated) -> int:
    """The stated one, or else the file's T. The recipe's number serves a file that names none."""
    if stated.time_axis is not None:
        return _flagged_axis("--time-axis", stated.time_axis, source)
    image, saved = source.squeezed(), recipe.time_axis
    names = image.names
    if isinstance(saved, str) and (saved != "T" or UNKNOWN in names):
        return _named_axis("time_axis", saved, image) - len(names)
    if "T" in names:
        return names.index("T") - len(names)
    if saved == "T" or not -len(names) <= saved < len(names) or names[saved] != UNKNOWN:
        raise ValueError(
            f"The recipe uses neighbouring frames, but the image is {names}; if one of its axes "
            "is time, say so with --axes or --time-axis."
        )
    return saved % len(names) - len(names)


def _named_axis(option: str, letter: str, image: Image) -> int:
    """Of axes without a name, the first is taken for time and the last for depth."""
    names = image.names
    if letter in names:
        return names.index(letter)
    if UNKNOWN not in names or letter not in "TZ":
        raise ValueError(
            f'"{option}" names the axis {letter}, but the image is {names} {image.data.shape}; if '
            "its axes are named wrongly, say so with --axes."
        )
    return names.index(UNKNOWN) if letter == "T" else names.rindex(UNKNOWN)


def _flagged_axis(flag: str, given: int | str, source: Image) -> int:
    """A letter or a number of the file's axes, as an axis of the squeezed image from its end."""
    ndim, kept = source.data.ndim, source.long_axes()
    if isinstance(given, str):
        axis = source.names.find(given)
    else:
        axis = given % ndim if -ndim <= given < ndim else -1
    if axis not in kept:
        raise ValueError(
            f"{flag} {given} names no axis of {source.names} {source.data.shape} that is longer "
            "than one pixel."
        )
    return kept.index(axis) - len(kept)


def with_channels_at(image: Image, channel: int) -> Image:
    if channel == image.channel_axis:
        return image
    names = [UNKNOWN if name in "CS" else name for name in image.names]
    if names.pop(channel) in "YX":
        names = [UNKNOWN] * (len(names) - 2) + ["Y", "X"]
    names.insert(channel, "C")
    return image.renamed("".join(names))


def _axes_by_name(recipe: Recipe, image: Image, stated: Stated) -> tuple[int | None, list[int]]:
    """The file's channels, Y and X, and for volumes Z."""
    wanted, letters, ndim = recipe.spatial_ndim, recipe.spatial_axes, image.data.ndim
    if image.channel_axis is None and (channel := recipe.channel_axis) is not None:
        if not letters and not -ndim <= channel < ndim:
            raise ValueError(f"The recipe names axis {channel}, but the image has {ndim} axes.")
        # Beside letters, the number only serves an image that does not name its axes.
        if not letters or (UNKNOWN in image.names and -ndim <= channel < ndim and ndim > wanted):
            image = with_channels_at(image, channel % ndim)
    elif not (stated.axes or letters or wanted == ndim):
        require_clear_axes(image)
        if UNKNOWN in image.names and wanted == 2:
            warn(
                f"The file does not name the axes of its shape {image.data.shape}, so each plane "
                "is restored on its own; --axes or --volume settles this.",
            )
    if letters:
        return image.channel_axis, sorted(_named_axis("spatial_axes", n, image) for n in letters)
    names = image.names
    spatial = [names.index("Y"), names.index("X")]
    if wanted > 2:
        others = [axis for axis in range(len(names)) if axis not in spatial]
        if not (depths := acquisition.likeliest_depths(names, others)):
            raise ValueError(
                f"The settings are for volumes, but the image is {names} {image.data.shape}; if "
                "one of its axes is depth, say so with --axes."
            )
        spatial.insert(0, depths[-1])
    return image.channel_axis, sorted(spatial)


def _axes_as_saved(
    recipe: Recipe, image: Image, *, one_channel: bool
) -> tuple[int | None, list[int]]:
    """For a recipe with numbered axes, whose image may have had its channels elsewhere, or none.

    The spatial axes keep their places among the axes that are not channels.
    """
    ndim = image.data.ndim
    saved_channel, *saved_spatial = (
        axis - ndim if axis is not None and axis >= 0 else axis
        for axis in (recipe.channel_axis, *(recipe.spatial_axes or ()))
    )
    places = [a + (saved_channel is not None and a < saved_channel) for a in saved_spatial if a]
    channel = skipped = image.channel_axis
    if channel is None and saved_channel is not None and not one_channel:
        # The file names no channels, so only the recipe knows. A named Y or X is never one.
        at = ndim + saved_channel
        has_room = at >= 0 and ndim > len(places)
        if has_room and (image.names[at] not in "YX" or UNKNOWN in image.names):
            channel = skipped = at
    elif channel is not None and saved_channel is None and image.names[channel:] != "S":
        # The panel took each channel alone, or took the axis for depth.
        channel = None
        skipped = skipped if ndim > -min(places) else None
    others = [axis for axis in range(ndim) if axis != skipped]
    if -min(places) > len(others):
        raise ValueError(
            f"The recipe restores the axes {recipe.spatial_axes}, but the image is {image.names} "
            f"{image.data.shape}; add --no-volume, or name the axes with --axes."
        )
    return channel, [others[place] for place in places]
