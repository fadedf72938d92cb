"""A Labels, Shapes, Points or binary Image layer as a mask on another layer's pixels."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from operator import or_
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Points, Shapes
from napari.utils.colormaps import DirectLabelColormap

from napari_kreg.image.windows import Window, shape_of, whole
from napari_kreg.plugin.layers.display import details_of, tagged
from napari_kreg.plugin.layers.geometry import (
    Placement,
    displayed_axes,
    full_resolution,
    is_rgb,
    layer_shape,
    pixel_map,
)
from napari_kreg.plugin.layers.outlines import Figure, rasterise
from napari_kreg.resolve.masks import SATURATED_LABEL
from napari_kreg.runtime import progress

MASK_LAYERS = (Labels, Shapes, Points, Image)
_COPY_LIMIT = 2**27  # bytes; copying more would stall the viewer
_DENSE_LIMIT = 2**30  # pixels
_LONGEST_SIDE = 4096  # of a mask that napari still outlines at once


@dataclass(frozen=True)
class LayerMask:
    """What a mask layer marked at one moment. Make it on the GUI thread, render it anywhere."""

    shape: tuple[int, ...]
    """The image's shape, without an RGB axis."""
    repeated: tuple[int, ...]
    """The image's axes along which the mask is the same, as for a 2D mask on a stack."""
    draw: Callable[[Window], np.ndarray]
    found_by: dict[str, Any] | None = None
    """The options of the search for defects that made it, if one did."""
    layers: tuple[weakref.ref[Layer], ...] = ()
    saturated: LayerMask | None = None
    """Those of its marks that the search labelled so."""

    @classmethod
    def of(
        cls,
        layer: Layer,
        image: Layer,
        viewer: ViewerModel | None = None,
        *,
        selected_only: bool = False,
        every_plane: bool = False,
        copy: bool = True,
    ) -> LayerMask:
        """Take the marks of `layer` for `image`, matched through world coordinates.

        `every_plane` puts the marks of any plane on all of them. Without `copy`, later brush
        strokes show in the mask.
        """
        if layer is image:
            raise ValueError(f"“{layer.name}” is both the image and the mask: choose another mask.")
        to_mask = pixel_map(image, layer, viewer)
        draw: Callable[[Window], np.ndarray]
        if isinstance(layer, Shapes | Points):
            in_3d = isinstance(layer, Points) and viewer is not None and viewer.dims.ndisplay == 3
            on_screen = displayed_axes(layer, viewer)[-3 if in_3d else -2 :]
            draw = partial(rasterise, _figures(layer), to_mask, on_screen=on_screen)
        else:
            _check_shape(layer, image, to_mask)
            is_one = selected_only and isinstance(layer, Labels)
            draw = _marked_pixels(layer, to_mask, layer.selected_label if is_one else None, copy)
        repeated = tuple(np.flatnonzero(~to_mask[:, :-1].any(axis=0)).tolist())
        found_by = details_of(layer).get("find_defects")
        mask = cls(layer_shape(image), repeated, draw, found_by, (weakref.ref(layer),))
        if may_mark_saturation(layer) and not selected_only:
            own = replace(mask, draw=_marked_pixels(layer, to_mask, SATURATED_LABEL, copy))
            mask = replace(mask, saturated=own)
        return mask._flattened(displayed_axes(image, viewer)[:-2]) if every_plane else mask

    def _flattened(self, sliders: tuple[int, ...]) -> LayerMask:
        varying = [axis for axis in sliders if axis not in self.repeated]
        if not varying:
            return self
        repeated = tuple(sorted({*sliders, *self.repeated}))
        plane = tuple(1 if axis in repeated else n for axis, n in enumerate(self.shape))

        @cache
        def union() -> np.ndarray:
            marks, window = np.zeros(plane, bool), list(whole(plane))
            for position in np.ndindex(*(self.shape[axis] for axis in varying)):
                progress.report()
                for axis, index in zip(varying, position, strict=True):
                    window[axis] = slice(index, index + 1)
                marks |= self.draw(tuple(window))
            return marks

        saturated = self.saturated and self.saturated._flattened(sliders)
        return replace(
            self, repeated=repeated, draw=lambda window: union()[window], saturated=saturated
        )

    def __or__(self, other: LayerMask) -> LayerMask:
        saturated = [one.saturated for one in (self, other) if one.saturated]
        return LayerMask(
            self.shape,
            tuple(axis for axis in self.repeated if axis in other.repeated),
            lambda window: self.render(window) | other.render(window),
            self.found_by if other.found_by is None else other.found_by,
            self.layers + other.layers,
            reduce(or_, saturated) if saturated else None,
        )

    def render(self, window: Window | None = None) -> np.ndarray:
        """The mask in `window` (default: the whole image), as a read-only boolean array."""
        window = whole(self.shape) if window is None else window
        once = tuple(slice(0, 1) if i in self.repeated else part for i, part in enumerate(window))
        return np.broadcast_to(self.draw(once), shape_of(window))


def labels_on(layer: Labels, image: Layer, viewer: ViewerModel) -> Callable[[Window], np.ndarray]:
    """Gives the labels that lie on a window of `image`."""
    to_labels = pixel_map(image, layer, viewer)
    _check_shape(layer, image, to_labels)
    return partial(sample_nearest, full_resolution(layer), to_labels)


def may_mark_saturation(layer: Layer) -> bool:
    """Whether a search for defects made it, here or in its file, and looked for saturation."""
    details = details_of(layer)
    record = details.get("record")
    search = (record if isinstance(record, dict) else details).get("find_defects") or {}
    return isinstance(layer, Labels) and search.get("saturated", False) is not False


def empty_mask_layer(image: Image | Labels) -> Labels:
    """An empty Labels layer on the image's pixels, or on coarser ones for a large pyramid."""
    shape, coarser = layer_shape(image), np.ones(image.ndim)
    if image.multiscale:  # napari cannot paint on a pyramid, and reads all of any other plane
        coarser[-2:] = math.ceil(max(shape[-2:]) / _LONGEST_SIDE)
        shape = tuple(np.ceil(shape / coarser).astype(int).tolist())
    data: Any
    if math.prod(shape) <= _DENSE_LIMIT:
        data = np.zeros(shape, np.uint8)
    else:
        import zarr  # keeps only the chunks that get painted

        data = zarr.zeros(shape, chunks=(1,) * (len(shape) - 2) + (1024, 1024), dtype=np.uint8)
    layer = mask_layer(data, f"{image.name} mask", Placement.of(image).resampled(1 / coarser))
    red, green, blue = image.colormap.colors[-1, :3] if isinstance(image, Image) else (0, 0, 0)
    if is_rgb(image) or min(red, green) > blue + 0.3:  # stains and warm colour maps hide yellow
        layer.colormap = _brush_colors("cyan", "yellow")
    return layer


def mask_layer(
    data: Any, name: str, placement: Placement, role: str = "mask", *, visible: bool = True
) -> Labels:
    """A Labels layer, faint enough to show the image under it."""
    look = {"opacity": 0.4, "visible": visible, "colormap": _brush_colors("yellow", "cyan")}
    return Labels(data, name=name, metadata=tagged(role), **look, **placement.keywords())


def outline(layer: Layer, viewer: ViewerModel) -> None:
    """Draw only the edges of a Labels layer's marks, so that the fill shows through them."""
    if isinstance(layer, Labels) and not layer.contour and viewer.dims.ndisplay == 2:
        plane = [layer_shape(layer)[axis] for axis in displayed_axes(layer, viewer)[-2:]]
        if layer.multiscale or math.prod(plane) <= 2 * _LONGEST_SIDE**2:
            layer.contour, layer.opacity = 1, max(layer.opacity, 0.8)


def _brush_colors(first: str, second: str) -> DirectLabelColormap:
    """napari's first label is a dull brown, which is lost on most images."""
    colors = {0: "transparent", 1: first, 2: second, 3: "magenta", 4: "lime", None: "orange"}
    return DirectLabelColormap(color_dict=colors)


def _figures(layer: Shapes | Points) -> list[Figure]:
    if isinstance(layer, Points):
        return [
            Figure("point", np.array([point], dtype=float), float(size))
            for point, size, shown in zip(layer.data, layer.size, layer.shown, strict=True)
            if shown
        ]
    shapes = zip(layer.shape_type, layer.data, layer.edge_width, strict=True)
    return [Figure(kind, np.array(corners, float), float(width)) for kind, corners, width in shapes]


def _check_shape(layer: Layer, image: Layer, to_mask: np.ndarray) -> None:
    """Refuse a mask that is too small and was never positioned: it belongs to another image."""
    unmoved = np.array_equal(to_mask[-2:, -3:], np.eye(2, 3))
    mask_shape, image_shape = layer_shape(layer), layer_shape(image)
    if unmoved and any(np.less(mask_shape[-2:], image_shape[-2:])):
        raise ValueError(
            f"“{layer.name}” has shape {mask_shape} but the image has shape {image_shape}: "
            "choose a layer that was made for this image."
        )


def sample_nearest(
    data: Any,
    to_data: np.ndarray,
    window: Window,
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """The value of `data` under the centre of each pixel of `window`, and zero outside it.

    `to_data` is a `pixel_map`. Only the part of `data` that is needed is read and converted.
    """
    grids = np.ogrid[window]
    indices, inside = [], np.ones((), dtype=bool)
    for row, length in zip(to_data, data.shape, strict=False):
        position = sum((a * grid for a, grid in zip(row, grids, strict=False) if a), row[-1])
        index = np.floor(np.asarray(position) + 0.5).astype(np.intp)
        if not (is_within := (index >= 0) & (index < length)).all():
            inside = inside & is_within
        indices.append(np.clip(index, 0, length - 1))
    if not inside.any():
        return np.zeros(shape_of(window), bool)
    box = tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices)
    values = convert(np.asarray(data[box]))
    if not values.any():
        return np.zeros(shape_of(window), values.dtype)
    indices = [index - part.start for index, part in zip(indices, box, strict=True)]
    rows, columns = len(to_data), len(window)
    if to_data[:, :-1][np.eye(rows, columns, k=columns - rows) == 0].any():
        values = values[tuple(indices)]
    else:  # one axis at a time is many times as fast
        for axis, index in reversed(list(enumerate(indices))):
            if not np.array_equal(index.ravel(), range(values.shape[axis])):
                values = values.take(index.ravel(), axis)
        values = values[(0,) * (rows - columns)]
    return np.broadcast_to(values if inside.all() else inside * values, shape_of(window))


def _marked_pixels(
    layer: Layer, to_mask: np.ndarray, label: int | None, copy: bool
) -> Callable[[Window], np.ndarray]:
    """Of a Labels or Image layer."""
    name, data, is_labels = layer.name, full_resolution(layer), isinstance(layer, Labels)
    if copy and is_labels and isinstance(data, np.ndarray) and data.nbytes <= _COPY_LIMIT:
        data = data.copy()  # painting goes on during a run

    def is_marked(values: np.ndarray) -> np.ndarray:
        if values.ndim > len(to_mask):
            # Paint on a transparent background shows in alpha, paint on black in the colours.
            is_transparent = values.shape[-1] == 4 and not values[..., 3].all()
            values = values[..., 3] if is_transparent else values[..., :3].max(axis=-1)
        marked = values != 0 if label is None else values == label
        if not is_labels and marked.mean() > 0.5 and _has_many_values(values[marked]):
            raise ValueError(
                f"“{name}” is not a binary image: choose a mask that is zero on the pixels to keep."
            )
        return marked

    return partial(sample_nearest, data, to_mask, convert=is_marked)


def _has_many_values(values: np.ndarray) -> bool:
    return len(np.unique(values[:: max(len(values) // 4096, 1)])) > 2
