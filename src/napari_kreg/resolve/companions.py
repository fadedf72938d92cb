"""Laying a mask, a guide or a calibration frame over an image: by names, or else by shape."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_kreg.image import Image
from napari_kreg.image.arrays import computable
from napari_kreg.image.names import UNKNOWN
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.axes import Aligned, Axes

_SAME_PLACE = 0.01  # of a step between coordinates


def laid(other: Image, image: Image, axes: Axes, name: str) -> Aligned:
    """`other` on the `axes`, whose shape is the image's or that of a result made from it.

    It may lack any axis but those of a plane. `name` is the argument's.
    """
    places = _by_name(other, image)
    if places is None:
        return Aligned(other.data, _by_shape(other.shape, image, axes, name))
    data = other.data
    for index, place in enumerate(places):
        if place is not None:
            picks = _positions(other, index, image, place, axes.shape[place], name)
            data = data if picks is None else computable(name, data)[*[np.s_[:]] * index, picks]
    found = _completed(places, data, other, image, axes, name)
    order = np.argsort(found).tolist()
    data = data if order == sorted(order) else computable(name, data).transpose(order)
    return Aligned(data, tuple(sorted(found)))


def spread(aligned: Aligned, shape: tuple[int, ...]) -> Any:
    """A view of a mask or a guide at the image's shape. It is lazy if the array is."""
    array = computable("mask", aligned.array)
    array = array.filled(0) if np.ma.isMaskedArray(array) else array
    return np.broadcast_to(aligned._replace(array=array).read([slice(None)] * len(shape)), shape)


def channel_order(own: Sequence[str | None], image: Image, name: str) -> list[int] | None:
    """For each of the image's channels, the one of `own` with its name. None keeps their order."""
    wanted = image.channel_names or ()
    if not wanted or len(own) < 2 or not all(own) or len(set(own)) < len(own):
        return None
    if set(wanted) <= set(own) and len(set(wanted)) == len(wanted):
        return None if tuple(own) == tuple(wanted) else [own.index(one) for one in wanted]
    said = (
        f"The channels of {name} are {', '.join(map(str, own))}, but the image's are "
        f"{', '.join(wanted)}"
    )
    if any(one in own and own.index(one) != place for place, one in enumerate(wanted)):
        raise ValueError(f"{said}: give it the image's channels, in any order.")
    if len(own) == len(wanted):
        warn(f"{said}. They are paired in this order.")
    return None


def _by_name(other: Image, image: Image) -> list[int | None] | None:
    """The image's axis for each of `other`'s, where it has one of that name."""
    dims, own = [axis.dim for axis in image.axes], [axis.dim for axis in other.axes]
    is_numbered = any(str(dim).startswith("dim_") for dim in own)  # as xarray calls unnamed axes
    if None not in own and set(own) <= set(dims) and not (is_numbered and len(own) < len(dims)):
        return [dims.index(dim) for dim in own]
    # Beside an axis without a name, a last Y and X are only a guess.
    is_guessed = UNKNOWN in other.names and other.names.endswith("YX")
    if not (other.is_named and image.is_named) or is_guessed:
        return None
    letters = image.names
    if len(set(letters) & set("CS")) == 1:
        letters = letters.replace(*"SC" if "C" in other.names else "CS")
    places = [letters.index(n) if n in letters and n != UNKNOWN else None for n in other.names]
    # A file knows only Y and X, also where it holds a cut along Z or T.
    return places if set(other.names) & set("YX") <= set(letters) else None


def _completed(
    places: list[int | None], data: Any, other: Image, image: Image, axes: Axes, name: str
) -> list[int]:
    """An axis that the image does not name is taken for one of its length, as Fiji's Z for T."""
    free = [axis for axis in range(len(axes.shape)) if axis not in places]
    found = []
    for place, length, letter in reversed([*zip(places, data.shape, other.names, strict=True)]):
        if place is None:
            place = next((a for a in free[::-1] if length in (1, axes.shape[a])), None)
            free = [axis for axis in free if axis != place]
            if place is not None and length > 1 and UNKNOWN not in (letter, image.names[place]):
                warn(f"The axis {letter} of {name} is taken for the image's {image.names[place]}.")
        is_repeated = length == 1 and place not in sorted(axes.spatial)[-2:]
        if place is None or (length != axes.shape[place] and not is_repeated):
            raise ValueError(
                f"{name} has the axes {other.names} and the shape {other.shape}, which does not "
                f"fit the image's {image.names} {axes.shape} along {letter}: give one that "
                "was made for this image."
            )
        found.append(place)
    return found[::-1]


def _positions(
    other: Image, index: int, image: Image, place: int, length: int, name: str
) -> list[int] | None:
    """Where each of the image's pixels along an axis lies in `other`; None if in the same place."""
    own, wanted = other.axes[index], image.axes[place]
    if wanted.name == "C" and other.channel_names and image.channel_names:
        return channel_order(other.channel_names, image, name)
    if own.ticks is None or wanted.ticks is None or np.array_equal(own.ticks, wanted.ticks):
        return None
    if len(wanted.ticks) == length and (picks := _matched(own.ticks, wanted.ticks)) is not None:
        return None if picks == [*range(len(own.ticks))] else picks
    if own.ticks.dtype.kind not in "iuf" or wanted.ticks.dtype.kind not in "iuf":
        return None
    mine, theirs = (f"from {t[0]:g} to {t[-1]:g}" for t in (own.ticks, wanted.ticks))
    said = f"The coordinates of {name} along {wanted.dim} run {mine}, but the image's {theirs}"
    if (own.ticks[-1] > own.ticks[0]) != (wanted.ticks[-1] > wanted.ticks[0]) and length > 1:
        raise ValueError(f"{said}: give it the image's coordinates, or give a plain array.")
    if own.size and wanted.size and len(own.ticks) == len(wanted.ticks):
        warn(f"{said}. It is laid over the image pixel by pixel.")
    return None


def _matched(own: np.ndarray, wanted: np.ndarray) -> list[int] | None:
    """The positions of all wanted coordinates among `own`, if it has them all."""
    ranks = np.argsort(own)
    if own.dtype.kind != wanted.dtype.kind or len(np.unique(own)) < max(len(own), 2):
        return None
    ranked = own[ranks]
    slack = _SAME_PLACE * np.diff(ranked).min() if own.dtype.kind == "f" else 0
    found = np.searchsorted(ranked, wanted - slack if slack else wanted).clip(max=len(own) - 1)
    are_same = abs(ranked[found] - wanted) <= slack if slack else ranked[found] == wanted
    return ranks[found].tolist() if are_same.all() else None


def _by_shape(shape: tuple[int, ...], image: Image, axes: Axes, name: str) -> tuple[int, ...]:
    plane = sorted(axes.spatial)[-2:]
    for own in _likely_axes(len(shape), image, axes):
        if shape == tuple(axes.shape[axis] for axis in own):
            return own
    if len(shape) == len(axes.shape) and all(
        n == axes.shape[axis] or (n == 1 and axis not in plane) for axis, n in enumerate(shape)
    ):
        return tuple(range(len(shape)))
    remedy = f"give one of that shape, or of {tuple(axes.shape[a] for a in sorted(axes.spatial))}"
    if axes.channel is None and shape == axes.shape[:-1]:
        remedy = "pass channel_axis=-1 if the image's last axis holds colours"
    whose = "result" if name == "guide" else "image"
    raise ValueError(f"{name} has shape {shape}, but the {whose} has shape {axes.shape}: {remedy}.")


def _likely_axes(count: int, image: Image, axes: Axes) -> Iterator[tuple[int, ...]]:
    every, in_order = range(len(axes.shape)), tuple(sorted(axes.spatial))
    yield from (tuple(every), tuple(axis for axis in every if axis != axes.channel), in_order)
    yield from (axes.spatial, axes.spatial[-2:], in_order[-2:])
    yield tuple(axis for axis in every if axis not in axes.looped)
    # As in napari, the other axes line up from the end.
    planes = [set(axes.spatial[-2:]), *[{image.names.find(n) for n in "YX"}] * image.is_named]
    for own in reversed([*itertools.combinations(every, count)]):
        if any(plane <= set(own) for plane in planes):
            yield own
