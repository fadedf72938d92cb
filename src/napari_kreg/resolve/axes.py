"""Which of an image's axes a step means."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_kreg.image import Axis, Image, names
from napari_kreg.image.names import UNKNOWN
from napari_kreg.options import values
from napari_kreg.resolve.blurs import Blurs
from napari_kreg.resolve.step import Defaults, Step
from napari_kreg.runtime import advice
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.axes import Axes


class Chosen(NamedTuple):
    """`axes` have the depth first. The step's own figures for them are `listed` in this order."""

    image: Image  # with names for the axes that had none
    axes: Axes
    listed: tuple[int, ...]
    time: int | None
    along: int | None


def choose(step: Step, image: Image, blurs: Blurs, defaults: Defaults) -> Chosen:
    """What the step leaves open comes from the image's names. An array's last axes are Y and X."""

    def is_own(option: str) -> bool:
        return option in defaults.own_axes or not image.is_named

    given = step["spatial_axes"]
    is_saved = isinstance(given, tuple) and not is_own("spatial_axes")
    time = _time(step["time_axis"], image, is_own("time_axis"), defaults)
    image = named_as_used(image, time=time) if image.is_named else image
    if is_saved:
        channel, listed = _as_saved(step, image)
    else:
        channel = _channel(step, image, is_own("channel_axis"))
    if channel is not None and channel == time:
        raise ValueError(f"time_axis and channel_axis are both axis {time}: name two axes.")
    image = named_as_used(image, channel, time)
    if not is_saved:
        listed = [] if given is None else _each(given, image)
        if channel is None and image.channel_axis not in (*listed, time):
            channel = image.channel_axis
    if channel is not None and image.names[channel] in "TZ" and not is_own("channel_axis"):
        warn(
            f"The recipe takes the axis {image.names[channel]} for channels; if that is meant, "
            f"say so {advice.of('axes')}."
        )
    along = _along(step, image, listed if is_saved else [], is_own("along"))
    if given is None:
        listed = _by_name(step, image, blurs, defaults, (channel, time, along))
    if not 1 <= len(listed) <= 3 or len({channel, *listed}) <= len(listed):
        raise ValueError(
            f"spatial_axes is {tuple(listed)} for an image of shape {image.shape}: "
            "name one to three different axes, none of them channel_axis."
        )
    if time in listed:
        raise ValueError(
            f"time_axis is {time}, which is also one of spatial_axes: leave it out of those."
        )
    if step.task == "destripe":
        spatial = listed = _plane_of_stripes(image, listed, along, step["along"])
    else:
        spatial = _depth_first(image, listed, given)
        listed = spatial if given is None and blurs.has_optics else listed
    axes = Axes(tuple(map(int, image.shape)), channel, tuple(spatial))
    return Chosen(named_as_used(image, spatial=spatial), axes, tuple(listed), time, along)


def named_as_used(
    image: Image, channel: int | None = None, time: int | None = None, spatial: Sequence[int] = ()
) -> Image:
    """With names for axes that had none, or whose Y or X was a wrong guess."""
    letters = list(image.names)
    for letter, axis in (("C", channel), ("T", time)):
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
    axes = (
        axis if axis.name == letter else Axis(letter, dim=axis.dim, ticks=axis.ticks)
        for axis, letter in zip(image.axes, letters, strict=True)
    )
    return replace(image, axes=tuple(axes), display={})


def with_channels_at(image: Image, given: Any) -> Image:
    """Whatever the image itself says of that axis, or of its channels."""
    if (channel := position("channel_axis", given, image.shape)) == image.channel_axis:
        return image
    letters = [UNKNOWN if name in "CS" else name for name in image.names]
    if letters.pop(channel) in "YX":
        letters = [UNKNOWN] * (len(letters) - 2) + ["Y", "X"]
    letters.insert(channel, "C")
    return image.renamed("".join(letters))


def require_clear_axes(image: Image) -> None:
    """Stop where an unnamed axis looks like channels: a wrong guess would spoil the result."""
    image = image.blank().squeezed()
    shape = image.shape
    unnamed = [n for n, name in zip(shape, image.names, strict=True) if name == UNKNOWN]
    if not unnamed or image.channel_axis is not None:
        return
    lead = "TZ"[2 - min(len(shape) - 3, 2) :]
    if shape[-1] <= 4 or 2 * shape[-1] <= min(shape[-3:-1]):
        example = f"{lead}YXC for channels last"
    elif min(unnamed) <= 4:
        example = "CYX for channels, or ZYX for slices" if len(shape) == 3 else f"{lead}CYX"
    else:
        return
    raise ValueError(
        f"The file does not say what the axes of its shape {shape} are; name them with --axes, "
        f"such as --axes {example}."
    )


def likeliest_depths(letters: str, candidates: Sequence[int]) -> list[int]:
    """Of these axes, those that are best taken for a volume's third: lengths, unnamed, or time."""
    ranked = (
        [axis for axis in candidates if letters[axis] in kind] for kind in ("ZYX", UNKNOWN, "T")
    )
    return next(filter(None, ranked), [])


def position(option: str, axis: Any, shape: Sequence[int]) -> int:
    """An axis's number, counted from 0."""
    said = "spatial_axes holds" if option == "spatial_axes" else f"{advice.name_of(option)} is"
    if isinstance(axis, bool) or not isinstance(axis, numbers.Real) or float(axis) % 1:
        raise TypeError(f"{said} {axis!r}: an axis is a whole number.")
    if not -len(shape) <= (number := int(float(axis))) < len(shape):
        raise ValueError(
            f"{said} {axis}, but the image has shape {tuple(shape)}: "
            f"use 0 to {len(shape) - 1}, or count back from -1."
        )
    return number % len(shape)


def _numbered(option: str, given: Any, image: Image, guessed: str = "Z") -> int:
    """Of axes without a name, the last may be `guessed` to be depth, and the first to be time."""
    if not isinstance(given, str):
        return position(option, given, image.shape)
    letters, letter, dims = image.names, names.letter_of(given), [a.dim for a in image.axes]
    if given in dims:
        return dims.index(given)
    if letter != UNKNOWN and letter in letters:
        return letters.index(letter)
    if letter in "CS" and image.channel_axis is not None:
        return image.channel_axis
    unnamed = [a for a in image.long_axes() if letters[a] == UNKNOWN]
    if unnamed and letter in guessed:
        return unnamed[0 if letter == "T" else -1]
    if not image.is_named and letter not in guessed:
        raise TypeError(
            f"{option} is {given!r}, but an array's axes have no names: give an axis number, or "
            "the image as an xarray."
        )
    raise ValueError(
        f"{advice.name_of(option)} {given} names no axis of the image, whose axes are "
        f"{letters.replace(UNKNOWN, '?')}: give one of those or an axis number, or name the axes "
        f"{advice.of('axes')}."
    )


def _saved_number(option: str, given: int, image: Image) -> int:
    """A recipe does not count axes of one pixel."""
    long = image.long_axes()
    return long[position(option, given, [image.shape[axis] for axis in long])]


def _each(given: Any, image: Image) -> list[int]:
    """Several axes, as in "ZYX", ("z", "y", "x") or (0, 1)."""
    is_word = isinstance(given, str) and (
        names.letter_of(given) != UNKNOWN or given in [axis.dim for axis in image.axes]
    )
    each = given if np.iterable(given) and not is_word else [given]
    return [_numbered("spatial_axes", one, image, "TZ") for one in each]


def _time(given: Any, image: Image, is_own: bool, defaults: Defaults) -> int | None:
    """A recipe's number serves only an image that names no time."""
    if given is None:
        return None
    if "time_axis" in defaults.own_axes:
        # Of several axes without a name, any may be time.
        is_evident = image.is_named and image.blank().squeezed().names.count(UNKNOWN) == 1
        return _numbered("time_axis", given, image, "TZ" if is_evident else "Z")
    if is_own and not isinstance(given, str):
        return position("time_axis", given, image.shape)
    if "T" in image.names and given != "Z":
        return image.names.index("T")
    long = image.long_axes()
    if isinstance(given, str) and (given == "Z" or UNKNOWN in (image.names[a] for a in long)):
        return _numbered("time_axis", given, image, "TZ")
    if given == "T" or not -len(long) <= given < len(long) or image.names[long[given]] != UNKNOWN:
        raise ValueError(
            f"The recipe uses neighbouring frames, but the image is {image.names}; if one of its "
            f"axes is time, say so {advice.of('axes')}."
        )
    return long[given]


def _channel(step: Step, image: Image, is_own: bool) -> int | None:
    """The one that was asked for. A recipe's number serves only an image that names no channels."""
    given, letters, long = step["channel_axis"], step["spatial_axes"], image.long_axes()
    if given is None or is_own or isinstance(given, str):
        return None if given is None else _numbered("channel_axis", given, image, "")
    has_room = UNKNOWN in (image.names[a] for a in long) and -len(long) <= given < len(long)
    if image.channel_axis is not None or (letters and not (has_room and len(long) > len(letters))):
        return None
    return _saved_number("channel_axis", given, image)


def _along(step: Step, image: Image, saved: list[int], is_own: bool) -> int | None:
    along = step["along"]
    if along is None or isinstance(along, str):
        return None if along is None else _numbered("along", along, image, "TZ")
    along = values.INTEGER("along", along)
    if is_own:
        return along % len(image.shape) if -len(image.shape) <= along < len(image.shape) else -1
    if saved and along in step["spatial_axes"]:  # the channels may lie elsewhere here
        return saved[step["spatial_axes"].index(along)]
    if along == -2 and step["channel_axis"] is None and image.names.endswith("XS"):
        warn(
            'The recipe\'s "along" is -2, which is X in this colour picture. For vertical stripes, '
            'write "along": "Y".'
        )
    return _saved_number("along", along, image)


def _as_saved(step: Step, whole: Image) -> tuple[int | None, list[int]]:
    """For a recipe with numbered axes, whose image may have had its channels elsewhere, or none.

    The spatial axes keep their places among the axes that are not channels.
    """
    image, long = whole.blank().squeezed(), whole.long_axes()
    ndim, given = len(long), step["channel_axis"]
    saved_channel, *saved_spatial = (
        axis - ndim if axis is not None and axis >= 0 else axis
        for axis in (None if isinstance(given, str) else given, *step["spatial_axes"])
    )
    places = [a + (saved_channel is not None and a < saved_channel) for a in saved_spatial if a]
    channel = skipped = image.channel_axis
    if whole.channel_axis is None and saved_channel is not None:
        # The file names no channels, so only the recipe knows. A named Y or X is never one.
        at = ndim + saved_channel
        has_room = at >= 0 and ndim > len(places)
        if has_room and (image.names[at] not in "YX" or UNKNOWN in image.names):
            channel = skipped = at
    elif channel is not None and given is None and image.names[channel:] != "S":
        # The panel took each channel alone, or took the axis for depth.
        channel = None
        skipped = skipped if ndim > -min(places) else None
    others = [long[axis] for axis in range(ndim) if axis != skipped]
    if not places or -min(places) > len(others):
        raise ValueError(
            f"The recipe restores the axes {step['spatial_axes']}, but the image is {image.names} "
            f"{image.shape}; restore planes, or name the axes {advice.of('axes')}."
        )
    return None if channel is None else long[channel], [others[place] for place in places]


def _by_name(
    step: Step, image: Image, blurs: Blurs, defaults: Defaults, taken: tuple[int | None, ...]
) -> list[int]:
    """Lengths before unnamed axes, and time only if nothing else will do. In the image's order."""
    (channel, time, along), letters, factor = taken, image.names, step["factor"]
    volume = step.options.get("volume", defaults.volume)
    usable = image.long_axes() if image.is_named and volume is not None else range(len(letters))
    ranked = [
        axis
        for letter in ("X", "Y", "Z", UNKNOWN, "T")
        for axis in reversed(usable)
        if letters[axis] == letter and axis not in (channel, time)
    ]
    lengths = sum(letters[axis] != "T" for axis in ranked)
    listed = len(factor) if values.is_sequence(factor) else blurs.ndim
    if volume is not None:
        count = max(listed or 0, 2 + volume)
    elif blurs.has_optics and values.is_sequence(step["spacing"]):
        count = listed or min(len(step["spacing"]), lengths, 3)
    else:
        count = listed or 2 + (lengths > 2 and _is_volume(step, image, blurs))
    if defaults.doubts_unnamed_axes and step["channel_axis"] is None and count != len(usable):
        require_clear_axes(image)
        if count == 2 and UNKNOWN in (letters[axis] for axis in usable):
            warn(
                f"The file does not name the axes of its shape {image.shape}, so each plane is "
                f"restored on its own; {advice.of('volume')}."
            )
    if time is not None and len(ranked) < count:
        raise ValueError(
            f"Beside {advice.name_of('time_axis')}, an image of shape {image.shape} has fewer than "
            f"{count} spatial axes: leave it out for a single image, or name the spatial_axes."
        )
    if volume is not None and count > 2:  # asked for, so that time may serve as the depth
        if len(ranked) < count:
            raise ValueError(
                f"The settings are for volumes, but the image is {letters} {image.shape}; if one "
                f"of its axes is depth, say so {advice.of('axes')}."
            )
    elif image.is_named and lengths < (listed or 0):
        raise ValueError(
            f"The PSF or the factor has {count} axes, but of the image's {letters} only "
            f"{lengths} can be lengths: name the spatial_axes if that is meant."
        )
    elif blurs or factor is not None:  # a kymograph is a picture, but is not blurred along time
        count = min(count, lengths)
    ranked.sort(key=lambda axis: axis != along)
    return sorted(ranked[:count])


def _is_volume(step: Step, image: Image, blurs: Blurs) -> bool:
    """Whether a function restores along Z too."""
    spacing = step["spacing"]
    if image.length("Z") == 1 or step.task not in ("inpaint", "denoise", "deblur"):
        return False
    if not blurs.has_optics:
        # One σ in pixels says nothing of the blur along z.
        is_flat = values.is_sequence(spacing) and len(spacing) == 2
        return not is_flat and all(blur.kind in ("none", "estimated") for blur in blurs.values())
    if spacing is None and image.axis("X").micrometers and not image.axis("Z").micrometers:
        warn(
            "The z step is not known, so each plane is deblurred alone: give spacing as (z, y, x)."
        )
    return spacing is None and bool(image.axis("Z").micrometers)


def _depth_first(image: Image, listed: list[int], given: Any) -> list[int]:
    """Numbers keep their order, unless the image names another axis Z."""
    by_number = given is not None and not any(isinstance(one, str) for one in np.ravel(given))
    if by_number and not image.is_named:
        return listed
    depths = "Z" if by_number or len(listed) < 3 else "ZT" + UNKNOWN
    in_order = listed if by_number else sorted(listed)
    return sorted(in_order, key=lambda axis: image.names[axis] not in depths)


def _plane_of_stripes(image: Image, usable: list[int], along: int | None, given: Any) -> list[int]:
    if len(usable) < 2:
        raise ValueError(
            f"Stripes need two spatial axes, but the image of shape {image.shape} has one."
        )
    if along is not None and along not in usable:
        raise ValueError(
            f"{advice.name_of('along')} is {given}, which is not a spatial axis of the image of "
            f"shape {image.shape}: use {' or '.join(map(str, usable))}."
        )
    axis = usable[-2] if along is None else along
    return sorted([axis, [other for other in usable if other != axis][-1]])
