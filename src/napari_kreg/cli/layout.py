"""Fit a recipe and a mask to the axes of one file."""

from __future__ import annotations

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_kreg import files
from napari_kreg.api.arguments import TASKS
from napari_kreg.files import ImageFile
from napari_kreg.files.image import UNKNOWN
from napari_kreg.recipe import ArrayPSF, GaussianPSF, OpticsPSF, Recipe, acquisition


def read_input(path: Path, flags: dict[str, Any], planes: tuple[Path, ...] = ()) -> ImageFile:
    """The image, or the stack of `planes`, with the axes that `--axes` and `--channel-axis` say."""
    series = flags["series"]
    image = files.read_stack(planes, series) if planes else files.read_image(path, series)
    if flags["axes"]:
        image = image.renamed(flags["axes"])
    if (channel := flags.get("channel_axis")) is None:
        return image
    ndim = image.data.ndim
    if not -ndim <= channel < ndim or ndim < 3:
        raise ValueError(f"--channel-axis {channel} does not fit the shape {image.data.shape}.")
    return _with_channels_at(image, channel % ndim)


def require_clear_axes(image: ImageFile) -> None:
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


def fit_recipe(recipe: Recipe, source: ImageFile, flags: dict[str, Any]) -> Recipe:
    """The recipe with the axes and the pixel size of `source.squeezed()`."""
    image = source.squeezed()
    time = None if recipe.time_axis is None else _time_axis(recipe, source, flags)
    if time is not None and image.names[time] == UNKNOWN:
        names = list(image.names.replace("T", UNKNOWN))
        names[time] = "T"
        image = image.renamed("".join(names))
    one_channel = source.channel_axis is not None and image.channel_axis is None
    if saved := recipe.spatial_axes is not None:
        channel, spatial = _axes_as_saved(recipe, image, one_channel=one_channel)
    else:
        recipe = recipe.replace(channel_axis=None) if one_channel else recipe
        channel, spatial = _axes_by_name(recipe, image, flags)
    if channel is not None and image.names[channel] in "TZ":
        warnings.warn(
            f"The recipe takes the axis {image.names[channel]} for channels; if that is meant, "
            "say so with --axes.",
            stacklevel=2,
        )
    alpha = (recipe.alpha or image.alpha) and channel is not None
    if channel is not None and image.names[channel] == "S":
        alpha = image.alpha or (alpha and image.length("S") in (2, 4))
    fitted = recipe.replace(
        channel_axis=None if channel is None else channel - image.data.ndim,
        spatial_axes=[axis - image.data.ndim for axis in spatial],
        alpha=alpha,
    )
    if "along" in flags:
        fitted = fitted.replace(along=_flagged_axis("along", flags, source))
    if recipe.time_axis is not None:
        fitted = fitted.replace(time_axis=time)
    if not TASKS[recipe.task].takes("spacing"):
        return fitted
    fitted, micrometers = _with_pixel_size(fitted, image, saved=saved, given="spacing" in flags)
    letters = "".join(image.names[axis] for axis in spatial)
    taken = acquisition.Acquisition(letters, micrometers, source.optics_and_history)
    return acquisition.fit(
        fitted, taken, modality_chosen=bool(flags.keys() & {"confocal", "modality"})
    )


def _time_axis(recipe: Recipe, source: ImageFile, flags: dict[str, Any]) -> int:
    """The flag's, or else the file's T. The recipe's number serves a file that names none."""
    if "time_axis" in flags:
        return _flagged_axis("time_axis", flags, source)
    names, saved = source.squeezed().names, int(recipe.time_axis)
    if "T" in names:
        return names.index("T") - len(names)
    if not -len(names) <= saved < len(names) or names[saved] != UNKNOWN:
        raise ValueError(
            f"The recipe uses neighbouring frames, but the image is {names}; if one of its axes "
            "is time, say so with --axes or --time-axis."
        )
    return saved % len(names) - len(names)


def _flagged_axis(name: str, flags: dict[str, Any], source: ImageFile) -> int:
    """A letter or a number of the file's axes, as an axis of the squeezed image from its end."""
    given, ndim, kept = flags[name], source.data.ndim, source.long_axes()
    if isinstance(given, str):
        axis = source.names.find(given)
    else:
        axis = given % ndim if -ndim <= given < ndim else -1
    if axis not in kept:
        raise ValueError(
            f"--{name.replace('_', '-')} {given} names no axis of {source.names} "
            f"{source.data.shape} that is longer than one pixel."
        )
    return kept.index(axis) - len(kept)


def fit_mask(mask: ImageFile, image: ImageFile, recipe: Recipe) -> ImageFile:
    """The mask, in a shape that the recipe takes for this image."""
    shape = image.data.shape
    channel, spatial = recipe.axes(len(shape))
    every = list(range(len(shape)))
    without_channels = [axis for axis in every if axis != channel]
    usual = [every, without_channels, sorted(spatial), sorted(spatial)[-2:]]
    # As in napari, unnamed axes line up from the end.
    others = [list(axes) for axes in itertools.combinations(every, mask.data.ndim)][::-1]
    planes = [set(usual[-1]), {image.names.find(name) for name in "YX"}]
    named = [image.names.find(name) for name in mask.names]
    by_name = [named] if UNKNOWN not in mask.names and -1 not in named else []
    for axes in (*by_name, *usual, *others):
        fits = mask.data.shape == tuple(shape[a] for a in axes)
        if fits and any(plane <= set(axes) for plane in planes):
            break
    else:
        raise ValueError(
            f"The mask has the shape {mask.data.shape}, which does not fit the image's {shape} "
            f"({image.names}); give a mask that was made for this image."
        )
    if axes == next((u for u in usual if mask.data.shape == tuple(shape[a] for a in u)), None):
        return mask
    data = mask.data.transpose(np.argsort(axes).tolist())
    target = every if channel in axes else without_channels
    spread = data[tuple(slice(None) if axis in axes else None for axis in target)]
    data = np.broadcast_to(spread, tuple(shape[axis] for axis in target))
    return ImageFile(data, tuple(image.axes[axis] for axis in target))


def _with_channels_at(image: ImageFile, channel: int) -> ImageFile:
    if channel == image.channel_axis:
        return image
    names = [UNKNOWN if name in "CS" else name for name in image.names]
    if names.pop(channel) in "YX":
        names = [UNKNOWN] * (len(names) - 2) + ["Y", "X"]
    names.insert(channel, "C")
    return image.renamed("".join(names))


def _axes_by_name(
    recipe: Recipe, image: ImageFile, flags: dict[str, Any]
) -> tuple[int | None, list[int]]:
    """For flags and hand-written recipes: the file's channels, Y and X, and for volumes Z."""
    wanted = recipe.spatial_ndim
    if image.channel_axis is None and recipe.channel_axis is not None:
        image = _with_channels_at(image, recipe.axes(image.data.ndim)[0] or 0)
    elif not (flags["axes"] or "volume" in flags or wanted == image.data.ndim):
        require_clear_axes(image)
        if UNKNOWN in image.names and wanted == 2:
            warnings.warn(
                f"The file does not name the axes of its shape {image.data.shape}, so each plane "
                "is restored on its own; --axes or --volume settles this.",
                stacklevel=2,
            )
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
    recipe: Recipe, image: ImageFile, *, one_channel: bool
) -> tuple[int | None, list[int]]:
    """For a recipe from the panel, whose layer may have had its channels elsewhere, or none.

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


def _with_pixel_size(
    recipe: Recipe, image: ImageFile, *, saved: bool, given: bool
) -> tuple[Recipe, Any]:
    """Fill in what the recipe leaves open from the file; what it says, it keeps.

    Also gives the pixel size in µm, if that is known.
    """
    axes = [image.axes[axis] for axis in recipe.spatial_axes or ()]
    sizes = [axis.micrometers for axis in axes]
    micrometers = recipe.spacing if given else tuple(sizes) if all(sizes) else None
    psfs = recipe.psfs
    needs_lengths = any(
        (isinstance(psf, GaussianPSF) and psf.physical)
        or (isinstance(psf, ArrayPSF) and psf.spacing)
        for psf in psfs.values()
    )
    in_file = micrometers
    if in_file is None and not needs_lengths and len({axis.unit for axis in axes}) == 1:
        in_file = [axis.size for axis in axes] if all(axis.size for axis in axes) else None
    spacing: Any = recipe.spacing
    if spacing is None and (needs_lengths or not saved):
        spacing = in_file
    elif in_file and len(spacing or ()) in (0, 1, len(axes)):
        ratios = np.array(in_file) / np.array(spacing or 1.0)
        if ratios.max() > 1.05 * ratios.min():
            warnings.warn(
                f"The recipe's pixels have other proportions than the file's {tuple(in_file)}; "
                "the recipe's are used, unless you give --spacing.",
                stacklevel=2,
            )
    for channel, psf in psfs.items():
        if given and isinstance(psf, OpticsPSF):  # the flag overrules the recipe
            psfs[channel] = psf.model_copy(update={"pixel_size_um": None})
    return recipe.with_psfs(psfs).replace(spacing=spacing), micrometers
