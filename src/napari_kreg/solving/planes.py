"""The planes in which stripes are looked for, and the words for what is found in them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_kreg.image import arrays
from napari_kreg.method.destriping.patterns import Look
from napari_kreg.method.destriping.search import SMALLEST
from napari_kreg.method.destriping.stack import LEAST_MEMORY, Patterns, Stack
from napari_kreg.options import values
from napari_kreg.resolve.job import Job
from napari_kreg.resolve.measuring import read_job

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


def planes_of(job: Job) -> Planes:
    scene = job.scene
    order = (scene.axes.channel, *scene.axes.looped, *scene.axes.spatial)

    def stacked(array: Any) -> Any:
        turned = array.transpose([axis for axis in order if axis is not None])
        return turned[None] if order[0] is None else turned

    pixels = math.prod(scene.axes.size)
    budget = values.budget(job.step["memory"], min(LEAST_MEMORY, _BYTES_PER_PIXEL * pixels))
    mask = None if scene.mask is None else stacked(scene.whole_mask)
    stack = Stack(stacked(arrays.computable("image", scene.image)), mask, budget)
    return Planes(stack, order, job.step["along"], len(scene.axes.shape))


def read_stack(
    image: Any, mask: Any, along: Any, channel_axis: Any, spatial_axes: Any, memory: Any
) -> Planes:
    axes = {"along": along, "channel_axis": channel_axis, "spatial_axes": spatial_axes}
    return planes_of(read_job("destripe", image, mask, **axes, memory=memory))


def require_room(planes: Planes) -> None:
    if min(shape := planes.stack.shape) < SMALLEST:
        raise ValueError(
            f"The planes have {shape[0]} × {shape[1]} pixels, too few to tell stripes from "
            f"the image: give at least {SMALLEST} each way, or check along and channel_axis."
        )
