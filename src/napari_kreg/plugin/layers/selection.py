"""The part of one or several Image layers that is restored, and what its axes mean."""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_kreg import files
from napari_kreg.image import Axis, record
from napari_kreg.image.acquisition import DECONVOLVED
from napari_kreg.image.model import calibrated
from napari_kreg.image.windows import Window, shape_of, whole
from napari_kreg.options.values import COUNT, each
from napari_kreg.plugin.layers.acquisition import acquisition_of, channel_order, optics_of
from napari_kreg.plugin.layers.axes import UNKNOWN, axis_letters, spatial_axes
from napari_kreg.plugin.layers.display import look_of
from napari_kreg.plugin.layers.geometry import (
    Placement,
    displayed_axes,
    full_resolution,
    is_rgb,
    layer_shape,
    pixel_size,
    slider_position,
    world_matrix,
)
from napari_kreg.plugin.layers.history import History
from napari_kreg.plugin.layers.lazy import cut, is_lazy, lazy_mask
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.resolve.masks import SATURATED_LABEL
from napari_kreg.result import channel_name

THIS_PLANE, EACH_PLANE, VOLUME = "this plane", "each plane", "volume"
_LOAD_LIMIT = 2**29  # bytes of a lazy layer that may be read at once


@dataclass(frozen=True)
class Source:
    """One Image or Labels layer's pixels and appearance."""

    name: str
    data: Any
    look: dict[str, Any]
    contrast_range: tuple[float, float]
    acquisition: dict[str, Any]
    layer: weakref.ref[Image]
    history: History
    coarser: tuple[Any, ...]
    """The further levels of a multiscale layer."""

    @property
    def is_labels(self) -> bool:
        return "contrast_limits" not in self.look

    @classmethod
    def of(cls, layer: Image) -> Source:
        low, high = getattr(layer, "contrast_limits_range", (0, 1))
        pixels, known = full_resolution(layer), acquisition_of(layer)
        look, history = look_of(layer), History.of(layer)
        levels = tuple(layer.data)[1:] if layer.multiscale else ()
        return cls(
            layer.name, pixels, look, (low, high), known, weakref.ref(layer), history, levels
        )


@dataclass(frozen=True)
class Selection:
    """A window of a layer, as the array that the core restores.

    That array keeps all of the layer's axes. RGB adds a last axis, and separate layers that are
    channels of one image add a first. The axes in the fields below are the layer's.
    """

    sources: tuple[Source, ...]
    placement: Placement
    shape: tuple[int, ...]
    window: Window
    view: Window
    """The pixels at the sliders' position, cut off at the layer's ends."""
    spatial: tuple[int, ...]
    channel: int | None
    spacing: tuple[float, ...]
    letters: str
    """T, C, Z, Y, X, or Q where it is not known, for each axis."""
    chosen: int
    """Which of the sources is the chosen layer. Channels of a file keep the file's order."""

    @classmethod
    def of(
        cls,
        layer: Image,
        viewer: ViewerModel,
        scope: str = EACH_PLANE,
        channel_axis: int | None = None,
        other_channels: Sequence[Image] = (),
        depth: int | None = None,
    ) -> Selection:
        shape = layer_shape(layer)
        _check_channels(layer, channel_axis, other_channels)
        spatial = spatial_axes(layer, viewer, channel_axis, volume=scope == VOLUME, depth=depth)
        position = slider_position(layer, viewer)
        kept = (channel_axis, *displayed_axes(layer, viewer)[-viewer.dims.ndisplay :])
        view = tuple(
            slice(0, n) if axis in kept else slice(i := min(max(position[axis], 0), n - 1), i + 1)
            for axis, n in enumerate(shape)
        )
        window = whole(shape)
        if scope == THIS_PLANE:
            window = _plane(layer.name, shape, position, (channel_axis, *spatial))
        sources = [Source.of(source) for source in (layer, *other_channels)]
        order = channel_order([source.acquisition for source in sources])
        letters = list(axis_letters(layer, viewer))
        for axis, letter in [*zip(spatial[::-1], "XYZ", strict=False), (channel_axis, "C")]:
            if axis is not None and letters[axis] == UNKNOWN and letter not in letters:
                letters[axis] = letter
        return cls(
            sources=tuple(sources[i] for i in order),
            letters="".join(letters),
            chosen=order.index(0),
            placement=Placement.of(layer),
            shape=shape,
            window=window,
            view=view,
            spatial=spatial,
            channel=channel_axis,
            spacing=pixel_size(layer, spatial),
        )

    @property
    def rgb(self) -> bool:
        return bool(self.sources[0].look.get("rgb"))

    @property
    def is_labels(self) -> bool:
        return self.sources[0].is_labels

    @property
    def alpha(self) -> bool:
        return self.rgb and self.sources[0].data.shape[-1] == 4

    @property
    def stacked(self) -> bool:
        return len(self.sources) > 1

    @property
    def channel_count(self) -> int:
        if self.channel is not None:
            return self.shape[self.channel]
        return 3 if self.rgb else len(self.sources)

    @property
    def time(self) -> int | None:
        """The axis of time, or the only slider if that has no name. It is not one of space."""
        used = (*self.spatial, self.channel)
        sliders = [
            axis
            for axis, length in enumerate(shape_of(self.window))
            if length > 1 and axis not in used
        ]
        unnamed = [axis for axis in sliders if self.letters[axis] == UNKNOWN]
        found = [axis for axis in sliders if self.letters[axis] == "T"]
        found = found or ([] if "T" in self.letters else unnamed)
        return found[0] if len(found) == 1 else None

    @property
    def time_axis(self) -> int | None:
        """That axis in the array, counted from the end."""
        return None if self.time is None else self.time - len(self.shape) - self.rgb

    def axes(self) -> dict[str, Any]:
        """The core's keywords for the array's axes, counted from the end as recipes want them."""
        ndim = len(self.shape) + self.rgb
        channel_axis = None if self.channel is None else self.channel - ndim
        return {
            "spatial_axes": tuple(axis - ndim for axis in self.spatial),
            "channel_axis": -1 if self.rgb else -ndim - 1 if self.stacked else channel_axis,
        }

    @property
    def array_letters(self) -> str:
        return "C" * self.stacked + self.letters + "S" * self.rgb

    def as_image(self, pixels: Any) -> files.ImageFile:
        """The `array`, with its axes' names, its optics and its history.

        It has no pixel size, since the forms have put the layer's into the recipe.
        """
        # To write the record of a lazy result would read all of it.
        known = [s for s in self.sources if not callable(s.history.details.get("record"))]
        records = [made for source in known if (made := self.record_of(source))]
        return files.ImageFile(
            pixels,
            tuple(map(Axis, self.array_letters)),
            channel_names=self._channel_names(),
            alpha=self.alpha,
            optics=self.optics,
            record={"channels": records} if records[1:] else next(iter(records), None),
        )

    def as_file(self) -> files.ImageFile:
        """With the pixel size too, as a file of it would be read."""
        scales = zip(self.letters, self.placement.scale, self.placement.units, strict=True)
        axes = (calibrated(letter, size, str(unit)) for letter, size, unit in scales)
        return self.as_image(self.array()).with_axes(a for a in axes if a.name != UNKNOWN)

    def record_of(self, source: Source) -> record.Record | None:
        """Of the window."""
        own = [axis for axis in range(len(self.shape)) if axis != self.channel]
        shape, window = [self.shape[axis] for axis in own], [self.window[axis] for axis in own]
        return record.cut(source.history.record(), shape, window)

    def _channels(self) -> list[dict[str, Any]]:
        """What the layers' files say of each channel, if they speak of all."""
        each = [
            one for source in self.sources for one in source.acquisition.get("channels") or [{}]
        ]
        return each if len(each) == self.channel_count else []

    @property
    def channel_names(self) -> list[str]:
        """What layers, tables and messages call each channel."""
        if self.rgb:
            return ["red", "green", "blue"]
        names = self._channel_names()
        if names is None and self.channel is None:
            return [source.name for source in self.sources]
        return [channel_name(index, names) for index in range(self.channel_count)]

    def _channel_names(self) -> tuple[str, ...] | None:
        names = tuple(channel.get("name") or "" for channel in self._channels())
        return names if names and all(names) else None

    def array(self) -> Any:
        """The pixels. Those of a lazy layer stay lazy, unless they are a small part of it."""
        parts = [cut(source.data, self.window) for source in self.sources]
        array = np.stack(parts) if self.stacked else parts[0]
        is_part = self.window != whole(self.shape)
        return np.asarray(array) if is_lazy(array) and is_part and _fits(array) else array

    def colours(self) -> Any:
        """The `array` without opacity, for tools that read small parts of it: nothing is copied."""
        parts = [cut(source.data, self.window) for source in self.sources]
        if self.stacked:
            return da.stack([p if is_lazy(p) else da.from_array(p, -1, name=False) for p in parts])
        return parts[0][..., :3] if self.alpha else parts[0]

    def holds(self, pixel: Sequence[int]) -> bool:
        return all(part.start <= i < part.stop for part, i in zip(self.window, pixel, strict=True))

    def loaded(self, purpose: str) -> np.ndarray:
        """The pixels in memory, for the tools that cannot work on lazy arrays."""
        array = self.array()
        if is_lazy(array) and not _fits(array):
            raise ValueError(
                f"{purpose} needs the image in memory, and it is {array.nbytes / 1e9:.1f} GB: "
                "choose “This plane”, or use a crop."
            )
        return np.asanyarray(array)

    def mask_array(self, mask: LayerMask | None, image: Any) -> Any:
        """The mask in a shape that the core accepts for `image`, and lazy if that is."""
        if mask is None:
            return None
        others = [axis for axis in range(len(self.shape)) if axis not in self.spatial[-2:]]
        if set(others) <= set(mask.repeated):
            dropped = others
        else:
            dropped = [axis for axis in others if axis == self.channel and axis in mask.repeated]
        index = tuple(0 if axis in dropped else slice(None) for axis in range(len(self.shape)))

        def drawn(one: LayerMask) -> Any:
            if is_lazy(image):
                return lazy_mask(one, self.window, image.chunks[self.stacked :][: len(self.shape)])[
                    index
                ]
            return one.render(self.window)[index]

        if mask.saturated is None:
            return drawn(mask)
        return np.where(drawn(mask.saturated), np.uint8(SATURATED_LABEL), drawn(mask))

    def split(self, array: Any) -> list[Any]:
        """An array like `array()` as the data of one layer per source."""
        return [array[i] for i in range(len(self.sources))] if self.stacked else [array]

    @property
    def optics(self) -> files.Optics:
        """What the layers' files say of the microscope."""
        optics = optics_of([source.acquisition for source in self.sources], self._channels())
        is_deblurred = any(source.history.is_deblurred for source in self.sources)
        return replace(optics, processed=DECONVOLVED) if is_deblurred else optics

    def without_channels(self, marks: Any) -> Any:
        """A mask of any shape that the core accepts, on the window's own axes."""
        shape = shape_of(self.window)
        if marks.ndim > len(shape):
            # `any` is slow along a short last axis.
            return reduce(np.logical_or, np.moveaxis(marks, 0 if self.stacked else -1, 0))
        if marks.ndim == len(shape):
            return marks
        own = self.spatial[-2:] if marks.ndim == 2 else set(range(len(shape))) - {self.channel}
        spread = tuple(slice(None) if axis in own else None for axis in range(len(shape)))
        return np.broadcast_to(marks[spread], shape)

    def zoom(self, factor: Sequence[int] | None) -> tuple[int, ...]:
        """One factor for each of the layer's axes, from one for all or each spatial axis."""
        factors = each("Factor", factor or 1, COUNT, len(self.spatial), "restored axes")
        by_axis = dict(zip(self.spatial, factors, strict=True))
        return tuple(by_axis.get(axis, 1) for axis in range(len(self.shape)))

    def window_placement(self) -> Placement:
        return self.placement.shifted([part.start for part in self.window])


def _fits(array: Any) -> bool:
    return math.prod(array.shape) * array.dtype.itemsize <= _LOAD_LIMIT


def _plane(
    name: str, shape: Sequence[int], position: Sequence[int], kept: Sequence[int | None]
) -> Window:
    window = tuple(
        slice(0, n) if axis in kept else slice(position[axis], position[axis] + 1)
        for axis, n in enumerate(shape)
    )
    if any(part.start < 0 or part.stop > n for part, n in zip(window, shape, strict=True)):
        raise ValueError(f"“{name}” has no plane here: move the sliders to one of its planes.")
    return window


def _check_channels(layer: Image, channel_axis: int | None, others: Sequence[Image]) -> None:
    if is_rgb(layer) + (channel_axis is not None) + bool(others) > 1:
        raise ValueError("Channels can be RGB, one axis or separate layers, but only one of these.")
    for other in others:
        if other.rgb or layer_shape(other) != layer_shape(layer):
            raise ValueError(
                f"“{other.name}” has shape {full_resolution(other).shape} and “{layer.name}” has "
                f"{layer_shape(layer)}, so they cannot be channels of one image."
            )
        if not np.allclose(world_matrix(other), world_matrix(layer)):
            raise ValueError(
                f"“{other.name}” does not lie exactly on “{layer.name}”, so they cannot be "
                "channels of one image."
            )
