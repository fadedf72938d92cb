"""A layer matched pixel for pixel with a reference, and their difference."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_kreg.analysis import metrics
from napari_kreg.analysis.judging import matching
from napari_kreg.analysis.judging.scores import brightness_differs
from napari_kreg.analysis.judging.verdicts import number
from napari_kreg.image.windows import Window, overlap, shape_of, start_of, whole, window_at, within
from napari_kreg.plugin.layers.comparison.maps import DIFFERENCE, Map, worst_places
from napari_kreg.plugin.layers.display import role_of
from napari_kreg.plugin.layers.geometry import (
    Placement,
    displayed_axes,
    layer_shape,
    pixel_map,
    with_first_axis,
)
from napari_kreg.plugin.layers.lazy import is_lazy, pixels_in

_TOLERANCE = 0.01  # of a pixel, anywhere in the frame
_CONTRAST_QUANTILE = 0.999


@dataclass(frozen=True)
class Pair:
    """The pixels that a layer and the reference share. Make it on the GUI thread."""

    name: str
    reference_name: str
    reference: Any
    image: Any
    """Shaped like `reference`, after a first axis of steps if the layer is a sweep."""
    window: Window
    """Where the pixels are in the reference."""
    is_partial: bool
    rgb: bool
    plane: tuple[int, ...]
    placement: Placement
    """Where `image` lies."""

    @classmethod
    def of(cls, layer: Image, reference: Image, viewer: ViewerModel) -> Pair:
        """Match the layers through world coordinates, or say why they do not line up."""
        if layer.rgb != reference.rgb:
            colour, grey = (layer, reference) if layer.rgb else (reference, layer)
            raise ValueError(f"“{colour.name}” is in colour, but “{grey.name}” is grey.")
        steps = int(role_of(layer) == "sweep")
        shape, reference_shape = layer_shape(layer)[steps:], layer_shape(reference)
        if len(shape) > len(reference_shape):
            raise ValueError(
                f"“{layer.name}” has {len(shape)} axes, but “{reference.name}” has only "
                f"{len(reference_shape)}."
            )
        # A single plane is compared with the one that the sliders show.
        absent = len(reference_shape) - len(shape)
        shape = (1,) * absent + shape
        origin = _origin(layer, reference, viewer, shape, absent)
        covered = window_at(origin, shape)
        window = overlap(covered, whole(reference_shape))
        if shape_of(window) not in (shape, reference_shape):
            raise ValueError(
                f"“{layer.name}” sticks out of “{reference.name}”: one must lie within the other."
            )
        was_placed = origin[-2:].any() or role_of(layer) or role_of(reference)
        if shape[-2:] != reference_shape[-2:] and not was_placed:
            raise ValueError(
                f"“{layer.name}” has shape {layer_shape(layer)}, but “{reference.name}” has "
                f"{reference_shape}: compare layers that show the same pixels."
            )
        leading = (slice(None),) * steps
        image = pixels_in(layer, (*leading, *within(window, covered)[absent:]))
        placement = Placement.of(reference).shifted(start_of(window))
        return cls(
            name=layer.name,
            reference_name=reference.name,
            reference=pixels_in(reference, window),
            image=image[(*leading, *(None,) * absent)],
            window=window,
            is_partial=window != whole(reference_shape),
            rgb=bool(layer.rgb),
            plane=displayed_axes(reference, viewer)[-2:],
            placement=with_first_axis(placement, layer.axis_labels[0]) if steps else placement,
        )

    @property
    def is_sweep(self) -> bool:
        return self.image.ndim > self.reference.ndim

    @property
    def axes(self) -> dict[str, Any]:
        return {"channel_axis": -1 if self.rgb else None, "spatial_axes": self.plane}

    @property
    def one_image(self) -> Any:
        """Of a sweep, its middle step."""
        return self.image[len(self.image) // 2] if self.is_sweep else self.image

    def differs_in_brightness(self) -> bool:
        return brightness_differs(self.reference, self.one_image, **self.axes)

    def difference(self, *, fit: bool = False) -> Any:
        """The layer minus the reference, averaged over colours, and lazy if either is."""
        dtype = np.result_type(self.image.dtype, self.reference.dtype, np.float32)
        image, reference = self.image.astype(dtype), self.reference.astype(dtype)
        if fit and (found := metrics(self.reference, self.one_image, fit=True, **self.axes).fit):
            image = image * np.array(found.gain, dtype) + np.array(found.offset, dtype)
            reference = _shifted(reference, dict(zip(self.plane, found.shift, strict=True)))
        with np.errstate(invalid="ignore"):
            difference = image - reference
        difference = np.where(np.isfinite(difference), difference, 0)
        return difference.mean(axis=-1) if self.rgb else difference

    def map(self, *, fit: bool = False) -> Map:
        """A lazy difference has no places, since to find them would read all of it."""

        def describe(_: object, mean: float) -> str:
            return f"A is {'brighter' if mean > 0 else 'darker'} by {number(abs(mean))}"

        data, plane = self.difference(fit=fit), [axis + self.is_sweep for axis in self.plane]
        places = [] if is_lazy(data) else worst_places(data, plane, describe)
        name = f"{self.name} − {self.reference_name}"
        return Map(name, DIFFERENCE, data, _contrast_limit(data) or 1, self.placement, places)


def _origin(
    layer: Image, reference: Image, viewer: ViewerModel, shape: tuple[int, ...], absent: int
) -> np.ndarray:
    """The index in the reference of the layer's first pixel, if the two grids agree."""
    count = len(shape) - absent
    matrix = pixel_map(layer, reference, viewer)
    linear, origin = matrix[-count:, -count - 1 : -1], matrix[:, -1]
    if absent and role_of(layer) == "sweep":
        raise ValueError(f"“{reference.name}” has more axes than the image that was swept.")
    if (np.abs(linear - np.eye(count)) @ np.array(shape[absent:])).max() > _TOLERANCE:
        sizes = np.linalg.norm(linear, axis=0)
        if np.allclose(sizes, 1):
            raise ValueError(f"“{layer.name}” is turned or flipped against “{reference.name}”.")
        ratios = " × ".join(f"{size:.4g}" for size in sizes)
        raise ValueError(
            f"A pixel of “{layer.name}” covers {ratios} pixels of “{reference.name}”: give both "
            "the same scale, or compare a super-resolved copy."
        )
    stray = np.abs(origin - np.round(origin))[absent:].max()
    if stray > _TOLERANCE:
        raise ValueError(
            f"“{layer.name}” is shifted by {stray:.2g} of a pixel against “{reference.name}”."
        )
    return np.round(origin).astype(int)


def _shifted(image: Any, shifts: dict[int, float]) -> Any:
    move = partial(matching.shifted, shift=[shifts.get(axis, 0) for axis in range(image.ndim)])
    if not is_lazy(image):
        return move(image)
    depth = {axis: matching.REACH for axis, shift in shifts.items() if shift}
    return image.map_overlap(move, depth, boundary="none", dtype=image.dtype) if depth else image


def _contrast_limit(difference: Any) -> float:
    """A contrast limit that neither a few outliers nor the many untouched pixels decide."""
    if is_lazy(difference):
        difference = np.asarray(difference.blocks[tuple(n // 2 for n in difference.numblocks)])
    sizes = np.abs(difference[difference != 0])
    return float(np.quantile(sizes, _CONTRAST_QUANTILE)) if sizes.size else 0.0
