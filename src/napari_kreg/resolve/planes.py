"""The planes in which stripes are looked for, and the words for what is found in them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_kreg.image import arrays
from napari_kreg.method.destriping import LEAST_MEMORY, SMALLEST, Look, Patterns, Stack
from napari_kreg.options import values
from napari_kreg.resolve.scene import Scene, read_scene

_BYTES_PER_PIXEL = 500  # of a plane so small that it is taken whole


@dataclass(frozen=True)
class Planes:
    """An image as a `Stack`, and the way back to its own axes."""

    stack: Stack
    order: tuple[int | None, ...]  # the image's axis for each of the stack's
    along: int | None
    ndim: int

    @property
    def plane(self) -> list[Any]:
        return list(self.order[-2:])

    @property
    def axes(self) -> tuple[int, ...]:
        """Those of a plane along which stripes are to be removed."""
        return (0, 1) if self.along is None else (self.plane.index(self.along),)

    @property
    def own_order(self) -> list[int]:
        """The stack's axes in the order of the image's, after the one that it may lack."""
        return np.argsort([-1 if axis is None else axis for axis in self.order]).tolist()

    def restored(self, stacked: Any) -> Any:
        result = stacked.transpose(self.own_order)
        return result[0] if self.order[0] is None else result

    def wording(self) -> "Wording":
        others = [axis for axis in range(self.ndim) if axis != self.order[0]]
        if self.plane == others[-2:]:
            return Wording(("vertical {}", "horizontal {}"))
        first, second = (f"{{}} along axis {axis}" for axis in self.plane)
        return Wording((first, second))


@dataclass(frozen=True)
class Wording:
    forms: tuple[str, str]  # for each axis of the plane

    def name(self, look: Look) -> str:
        if look.along is None:
            return f"ripple with a period of {look.period:.3g} pixels"
        form, degrees = self.forms[look.along], abs(lean_in_degrees(look))
        words = {
            "wander": form.format("lines") + " that wander or jump",
            "amplifiers": form.format("stripes") + " that differ for each amplifier",
            "irregular": "short or bent " + form.format("stripes"),
        }.get(look.pattern, form.format("stripes"))
        return words + f" that lean by {degrees:.2g}°" * bool(degrees)

    def sized(self, look: Look) -> str:
        if look.along is None:
            return f"{self.name(look)} and a size of about {look.size:.3g}"
        if look.zero is None:
            return f"offsets of about {look.size:.3g} in {self.name(look)}"
        return f"gains of about {look.size:.1%} in {self.name(look)}"


@dataclass(frozen=True)
class SharedStripes:
    """What `analysis.shared_stripes` measured, for the `shared` argument of `destripe`."""

    words: str
    shape: tuple[int, int]
    patterns: tuple[Patterns, ...]  # of each channel

    def __repr__(self) -> str:
        return f"SharedStripes({self.words})"


def lean_in_degrees(look: Look) -> float:
    return math.degrees(math.atan(look.lean))


def read_stack(
    image: Any, mask: Any, along: Any, channel_axis: Any, spatial_axes: Any, memory: Any
) -> Planes:
    scene = read_scene(image, channel_axis=channel_axis, spatial_axes=spatial_axes)
    axis, plane = _plane_axes(scene, along, spatial_axes is not None)
    scene = read_scene(image, mask, channel_axis=channel_axis, spatial_axes=plane)
    order = (scene.axes.channel, *scene.axes.looped, *plane)

    def stacked(array: Any) -> Any:
        turned = array.transpose([axis for axis in order if axis is not None])
        return turned[None] if order[0] is None else turned

    pixels = math.prod(scene.axes.size)
    budget = values.budget(memory, min(LEAST_MEMORY, _BYTES_PER_PIXEL * pixels))
    whole_mask = None if mask is None else stacked(scene.whole_mask)
    stack = Stack(stacked(arrays.computable("image", scene.image)), whole_mask, budget)
    return Planes(stack, order, axis, len(scene.axes.shape))


def _plane_axes(scene: Scene, along: Any, named: bool) -> tuple[int | None, list[int]]:
    """The axis along the stripes, and both of the plane."""
    shape, channel = scene.axes.shape, scene.axes.channel
    given = None if along is None else values.INTEGER("along", along)
    usable = list(scene.axes.spatial) if named else [a for a in range(len(shape)) if a != channel]
    if len(usable) < 2:
        raise ValueError(f"Stripes need two spatial axes, but the image of shape {shape} has one.")
    if given is not None and (
        not -len(shape) <= given < len(shape) or given % len(shape) not in usable
    ):
        raise ValueError(
            f"along is {given}, which is not a spatial axis of the image of shape {shape}: "
            f"use {' or '.join(map(str, usable))}."
        )
    axis = usable[-2] if given is None else given % len(shape)
    plane = sorted([axis, [other for other in usable if other != axis][-1]])
    return None if given is None else axis, plane


def require_room(planes: Planes) -> None:
    if min(shape := planes.stack.shape) < SMALLEST:
        raise ValueError(
            f"The planes have {shape[0]} × {shape[1]} pixels, too few to tell stripes from "
            f"the image: give at least {SMALLEST} each way, or check along and channel_axis."
        )
