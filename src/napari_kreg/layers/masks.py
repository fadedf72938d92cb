"""A Labels, Shapes, Points or binary Image layer as a mask on another layer's pixels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points, Shapes
from scipy import ndimage

from napari_kreg.layers.geometry import (
    Placement,
    Window,
    displayed_axes,
    full_resolution,
    layer_shape,
    padded,
    pixel_map,
    relative,
    whole,
    window_shape,
)
from napari_kreg.layers.outlines import Figure, rasterise

if TYPE_CHECKING:
    from napari.components import ViewerModel

MASK_LAYERS = (Labels, Shapes, Points, Image)
_COPY_LIMIT = 2**27  # bytes; copying more would stall the viewer


@dataclass(frozen=True)
class LayerMask:
    """What a mask layer marked at one moment. Make it on the GUI thread, render it anywhere."""

    shape: tuple[int, ...]
    """The image's shape, without an RGB axis."""
    repeated: tuple[int, ...]
    """The image's axes along which the mask is the same, as for a 2D mask on a stack."""
    plane: tuple[int, ...]
    draw: Callable[[Window], np.ndarray]
    invert: bool = False
    grow: int = 0

    @classmethod
    def of(
        cls,
        layer: Layer,
        image: Layer,
        viewer: ViewerModel | None = None,
        *,
        selected_only: bool = False,
        invert: bool = False,
        grow: int = 0,
    ) -> LayerMask:
        """Take the marks of `layer` for `image`, matched through world coordinates."""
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
            draw = _Raster.of(layer, to_mask, selected_only).sample
        return cls(
            shape=layer_shape(image),
            repeated=tuple(np.flatnonzero(~to_mask[:, :-1].any(axis=0)).tolist()),
            plane=displayed_axes(image, viewer)[-2:],
            draw=draw,
            invert=invert,
            grow=grow,
        )

    def render(self, window: Window | None = None) -> np.ndarray:
        """The mask in `window` (default: the whole image), as a read-only boolean array."""
        window = whole(self.shape) if window is None else window
        once = tuple(slice(0, 1) if i in self.repeated else part for i, part in enumerate(window))
        margin_axes = [axis for axis in self.plane if axis not in self.repeated]
        around = padded(once, self.grow, margin_axes, self.shape)
        marked = self.draw(around)
        marked = grown(~marked if self.invert else marked, self.grow, self.plane)
        return np.broadcast_to(marked[relative(once, around)], window_shape(window))


def grown(mask: np.ndarray, pixels: int, plane: tuple[int, ...]) -> np.ndarray:
    """`mask` and all that lies within `pixels` of it along the two axes of `plane`."""
    if pixels == 0:
        return mask
    result = mask.copy()
    planes = np.moveaxis(result, plane, (-2, -1))
    for index in np.ndindex(planes.shape[:-2]):
        for box in ndimage.find_objects(planes[index].view(np.uint8)):
            near = planes[index][padded(box, pixels, (0, 1), planes.shape[-2:])]
            near[...] = ndimage.distance_transform_edt(~near) <= pixels
    return result


def empty_mask_layer(image: Layer, *, one_plane: bool = False) -> Labels:
    """An empty Labels layer on the image's pixels, or on those of its last two axes."""
    shape, placement = layer_shape(image), Placement.of(image)
    if one_plane:
        shape, placement = shape[-2:], placement.last_axes(2)
    return Labels(np.zeros(shape, np.uint8), name=f"{image.name} mask", **placement.keywords())


def _figures(layer: Shapes | Points) -> list[Figure]:
    if isinstance(layer, Points):
        return [
            Figure("point", np.array([point], dtype=float), float(size))
            for point, size, shown in zip(layer.data, layer.size, layer.shown, strict=True)
            if shown
        ]
    return [
        Figure(kind, np.array(vertices, dtype=float), float(width))
        for kind, vertices, width in zip(
            layer.shape_type, layer.data, layer.edge_width, strict=True
        )
    ]


def _check_shape(layer: Layer, image: Layer, to_mask: np.ndarray) -> None:
    """Refuse a mask that is too small and was never positioned: it belongs to another image."""
    unmoved = np.array_equal(to_mask[-2:, -3:], np.eye(2, 3))
    mask_shape, image_shape = layer_shape(layer), layer_shape(image)
    if unmoved and any(np.less(mask_shape[-2:], image_shape[-2:])):
        raise ValueError(
            f"The mask “{layer.name}” has shape {mask_shape} but the image has shape "
            f"{image_shape}: choose a mask that was made for this image, or press New."
        )


@dataclass(frozen=True)
class _Raster:
    """The pixels of a Labels or Image layer."""

    name: str
    data: Any
    to_mask: np.ndarray
    label: int | None
    is_picture: bool

    @classmethod
    def of(cls, layer: Layer, to_mask: np.ndarray, selected_only: bool) -> _Raster:
        data, is_labels = full_resolution(layer), isinstance(layer, Labels)
        if is_labels and isinstance(data, np.ndarray) and data.nbytes <= _COPY_LIMIT:
            data = data.copy()  # painting goes on during a run
        label = int(layer.selected_label) if is_labels and selected_only else None
        return cls(layer.name, data, to_mask, label, not is_labels)

    def sample(self, window: Window) -> np.ndarray:
        """Whether the mask is marked under the centre of each pixel of `window`."""
        grids = np.ogrid[window]
        indices, inside = [], np.ones(window_shape(window), dtype=bool)
        for row, length in zip(self.to_mask, self.data.shape, strict=False):
            position = sum((a * grid for a, grid in zip(row, grids, strict=False) if a), row[-1])
            index = np.floor(np.asarray(position) + 0.5).astype(np.intp)
            inside &= (index >= 0) & (index < length)
            indices.append(np.clip(index, 0, length - 1))
        if not inside.any():
            return inside
        box = tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices)
        marked = self._marked(np.asarray(self.data[box]))
        if self._is_shift() and marked.size == inside.size and inside.all():
            return marked.reshape(inside.shape)
        return inside & marked[tuple(i - part.start for i, part in zip(indices, box, strict=True))]

    def _is_shift(self) -> bool:
        linear = self.to_mask[:, :-1]
        return np.array_equal(linear, np.eye(*linear.shape, k=linear.shape[1] - linear.shape[0]))

    def _marked(self, values: np.ndarray) -> np.ndarray:
        if values.ndim > len(self.to_mask):
            # Paint on a transparent ground shows in alpha, paint on black in the colours.
            has_ground = values.shape[-1] == 4 and not values[..., 3].all()
            values = values[..., 3] if has_ground else values[..., :3].max(axis=-1)
        marked = values != 0 if self.label is None else values == self.label
        if self.is_picture and marked.mean() > 0.5 and _has_many_values(values[marked]):
            raise ValueError(
                f"“{self.name}” is not a binary image: choose a mask that is zero on the pixels "
                "to keep."
            )
        return marked


def _has_many_values(values: np.ndarray) -> bool:
    return len(np.unique(values[:: max(len(values) // 4096, 1)])) > 2
