"""The part of one or several Image layers that is restored, and what its axes mean."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels

from napari_kreg import files
from napari_kreg.image import Axis, record
from napari_kreg.image.acquisition import DECONVOLVED
from napari_kreg.image.arrays import is_lazy
from napari_kreg.image.model import calibrated
from napari_kreg.image.names import UNKNOWN
from napari_kreg.image.windows import Window, moved, shape_of, start_of, whole
from napari_kreg.options.values import COUNT, each
from napari_kreg.plugin.layers.acquisition import (
    acquisition_of,
    axis_letters,
    channel_order,
    history_of,
    optics_of,
    path_of,
    record_in,
    spatial_axes,
    with_letters,
)
from napari_kreg.plugin.layers.display import look_of
from napari_kreg.plugin.layers.geometry import (
    Placement,
    cut,
    displayed_axes,
    from_windows,
    full_resolution,
    is_rgb,
    layer_shape,
    pixel_size,
    slider_position,
    world_matrix,
)
from napari_kreg.plugin.layers.masks import LayerMask
from napari_kreg.resolve.masks import SATURATED_LABEL
from napari_kreg.result import channel_name

THIS_PLANE, EACH_PLANE, VOLUME = "this plane", "each plane", "volume"
_LOAD_LIMIT = 2**29  # bytes of a lazy layer that may be read at once


class Source:
    """One Image or Labels layer's pixels and appearance."""

    def __init__(self, layer: Image) -> None:
        self.name, self.layer = layer.name, weakref.ref(layer)
        self.data = full_resolution(layer)
        self.coarser = tuple(layer.data)[1:] if layer.multiscale else ()
        self.look, self.is_labels = look_of(layer), isinstance(layer, Labels)
        self.contrast_range = tuple(getattr(layer, "contrast_limits_range", (0, 1)))
        self.acquisition, self.details = acquisition_of(layer), history_of(layer)
        self.file = Path(path).name if (path := path_of(layer)) else None
        # In this viewer. What a file has been through stands with its optics.
        self.is_deblurred = bool(self.details.get("deblurred"))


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
        window = whole(shape)
        view = nearest_plane(window, position, kept)
        if scope == THIS_PLANE:
            window = nearest_plane(window, position, own := (channel_axis, *spatial))
            if any(window[a].start != position[a] for a in range(layer.ndim) if a not in own):
                raise ValueError(
                    f"“{layer.name}” has no plane here: move the sliders to one of its planes."
                )
        sources = [Source(source) for source in (layer, *other_channels)]
        order = channel_order([source.acquisition for source in sources])
        usual = [*zip(spatial[::-1], "XYZ", strict=False), (channel_axis, "C")]
        return cls(
            sources=tuple(sources[i] for i in order),
            letters=with_letters(axis_letters(layer, viewer), usual),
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
    def is_whole(self) -> bool:
        return self.window == whole(self.shape)

    @property
    def channel_count(self) -> int:
        if self.channel is not None:
            return self.shape[self.channel]
        return 3 if self.rgb else len(self.sources)

    @property
    def sliders(self) -> list[int]:
        """The axes along which the window holds several images."""
        used, lengths = (*self.spatial, self.channel), shape_of(self.window)
        return [axis for axis, length in enumerate(lengths) if length > 1 and axis not in used]

    @property
    def time(self) -> int | None:
        """The axis of time, or the only slider if that has no name. It is not one of space."""
        unnamed = [axis for axis in self.sliders if self.letters[axis] == UNKNOWN]
        found = [axis for axis in self.sliders if self.letters[axis] == "T"]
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

    def layer_axis(self, axis: int) -> int:
        """The layer's axis for one of the array's that is counted from the end."""
        return axis + len(self.shape) + self.rgb

    @property
    def array_letters(self) -> str:
        return "C" * self.stacked + self.letters + "S" * self.rgb

    def as_image(self, pixels: Any) -> files.ImageFile:
        """The `array`, with its axes' names, its optics and its history.

        It has no pixel size, since the forms have put the layer's into the recipe.
        """
        # To write the record of a lazy result would read all of it.
        known = [s for s in self.sources if not callable(s.details.get("record"))]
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
        return record.cut(record_in(source.details), shape, window)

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
        is_small_part = not self.is_whole and array.nbytes <= _LOAD_LIMIT
        return np.asarray(array) if is_lazy(array) and is_small_part else array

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
        if is_lazy(array) and array.nbytes > _LOAD_LIMIT:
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
            if not is_lazy(image):
                return one.render(self.window)[index]
            start, chunks = start_of(self.window), image.chunks[self.stacked :][: len(self.shape)]
            return from_windows(lambda box: one.render(moved(box, start)), chunks, bool)[index]

        if mask.saturated is None:
            return drawn(mask)
        return np.where(drawn(mask.saturated), np.uint8(SATURATED_LABEL), drawn(mask))

    def split(self, array: Any, axis: int = 0) -> list[Any]:
        """An array like `array()`, after `axis` further axes, as one layer's data per source."""
        before = (slice(None),) * axis
        return [array[*before, i] for i in range(len(self.sources))] if self.stacked else [array]

    @property
    def optics(self) -> files.Optics:
        """What the layers' files say of the microscope."""
        optics = optics_of([source.acquisition for source in self.sources], self._channels())
        is_deblurred = any(source.is_deblurred for source in self.sources)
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
        return self.placement.shifted(start_of(self.window))


def nearest_plane(window: Window, position: Sequence[int], kept: Sequence[int | None]) -> Window:
    """All of the window along the `kept` axes, and along the others its pixel at `position`."""
    return tuple(
        part if axis in kept else slice(i := min(max(at, part.start), part.stop - 1), i + 1)
        for axis, (part, at) in enumerate(zip(window, position, strict=True))
    )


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
