"""A layer's pixels, cut without being loaded, and where they lie in the world."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.transforms import Affine
from scipy.linalg import block_diag

from napari_kreg.image import windows
from napari_kreg.image.windows import Window
from napari_kreg.plugin.layers import screen
from napari_kreg.tiling.stored import from_blocks


def full_resolution(layer: Layer) -> Any:
    """The layer's array, unloaded. (`np.asarray` of multiscale data gives the coarsest level.)"""
    return layer.data[0] if layer.multiscale else layer.data


def layer_shape(layer: Layer) -> tuple[int, ...]:
    """The full-resolution shape of an Image or Labels layer, without an RGB axis."""
    return tuple(int(n) for n in full_resolution(layer).shape[: layer.ndim])


def is_rgb(layer: Layer) -> bool:
    return bool(getattr(layer, "rgb", False))


def cut(data: Any, window: Window) -> Any:
    """`data[window]`: a view of a NumPy array, and a Dask array for anything stored elsewhere."""
    if hasattr(data, "dims"):  # xarray wraps one of the others
        data = data.data
    if not isinstance(data, np.ndarray | da.Array):
        chunks = getattr(data, "chunks", None) or "auto"
        data = da.from_array(data, chunks=chunks, name=False)
    return data[window]


def pixels_in(layer: Image, window: Window) -> Any:
    """That window of the layer at full resolution, without the opacity of a colour image."""
    return cut(full_resolution(layer), (*window, *(slice(3),) * layer.rgb))


def from_windows(make: Callable[[Window], np.ndarray], chunks: Any, dtype: Any) -> da.Array:
    """An array whose chunks are made from their windows."""
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in chunks]

    def block(index: tuple[int, ...]) -> np.ndarray:
        return make(tuple(slice(e[i], e[i + 1]) for e, i in zip(edges, index, strict=True)))

    return from_blocks(block, chunks, np.dtype(dtype))


def padded(window: Window, margin: int, axes: Sequence[int], shape: Sequence[int]) -> Window:
    """`window` with a margin along `axes`, cut off at `shape`."""
    return windows.widened(window, [margin * (axis in axes) for axis in range(len(shape))], shape)


def world_matrix(layer: Layer, viewer: ViewerModel | None = None) -> np.ndarray:
    """The homogeneous matrix from the layer's coordinates to the world's.

    Given the viewer, it includes the conversion of units (nm to µm) that napari draws with.
    """
    # `data_to_world` takes one point at a time.
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1, -1] = origin
    for axis, step in enumerate(np.eye(layer.ndim)):
        matrix[:-1, axis] = np.array(layer.data_to_world(step)) - origin
    world_units = None if viewer is None else viewer.layers.extent.units
    if world_units is not None and len(world_units) >= layer.ndim:
        for axis, unit in enumerate(world_units[-layer.ndim :]):
            matrix[axis] *= (1 * layer.units[axis]).to(unit).magnitude
    return matrix


def displayed_axes(layer: Layer, viewer: ViewerModel | None) -> tuple[int, ...]:
    """All of the layer's axes in the viewer's order: the last two are those on the screen."""
    if viewer is None:
        return tuple(range(layer.ndim))
    absent = viewer.dims.ndim - layer.ndim
    return tuple(int(axis) - absent for axis in viewer.dims.order if axis >= absent)


def index_at(layer: Layer, world: Any, viewer: ViewerModel) -> np.ndarray:
    """Where points of the world lie in the layer. The first axis runs over the coordinates."""
    own = np.asarray(world, dtype=float)[-layer.ndim :]
    points = np.concatenate([own, np.ones_like(own[:1])]).reshape(layer.ndim + 1, -1)
    return np.linalg.solve(world_matrix(layer, viewer), points)[:-1].reshape(own.shape)


def slider_position(layer: Layer, viewer: ViewerModel) -> tuple[int, ...]:
    """The index in the layer that the sliders point at. It may lie outside the layer."""
    return tuple(int(i) for i in np.round(index_at(layer, viewer.dims.point, viewer)))


def pixel_map(source: Layer, target: Layer, viewer: ViewerModel | None = None) -> np.ndarray:
    """The matrix `[A | b]` that takes a pixel index of `source` to `target`'s coordinates.

    napari aligns the last axes of its layers. Axes that only `target` has stand at the sliders.
    """
    to_world = world_matrix(source, viewer)
    extra = target.ndim - source.ndim
    if extra > 0:
        sliders = np.zeros((extra, source.ndim + 1))
        if viewer is not None:
            sliders[:, -1] = viewer.dims.point[-target.ndim : -source.ndim]
        to_world = np.vstack([sliders, to_world])
    matrix = np.linalg.solve(world_matrix(target, viewer), to_world[-target.ndim - 1 :])[:-1]
    nearest = np.round(matrix)
    return np.where(np.abs(matrix - nearest) < 1e-9, nearest, matrix)


def pixel_sides(layer: Layer, viewer: ViewerModel | None = None) -> np.ndarray:
    """A pixel's length in the world along each of the layer's axes, however that is turned."""
    return np.linalg.norm(world_matrix(layer, viewer)[:-1, :-1], axis=0)


def pixel_size(layer: Layer, axes: Sequence[int], unit: Any = None) -> tuple[float, ...]:
    """The length of a pixel along `axes`, in `unit` (default: the last one's) where it converts."""
    lengths = pixel_sides(layer)
    unit = layer.units[axes[-1]] if unit is None else unit
    sizes = [lengths[axis] * layer.units[axis] for axis in axes]
    converted = [size.to(unit) if size.is_compatible_with(unit) else size for size in sizes]
    return tuple(float(f"{size.magnitude:.10g}") for size in converted)


def has_length_units(layer: Layer) -> bool:
    return bool(layer.units[-1].is_compatible_with("meter"))


def has_scale(layer: Layer) -> bool:
    """Whether someone has given the layer a pixel size."""
    return has_length_units(layer) or not np.allclose(pixel_sides(layer), 1)


def visible_box(layer: Layer, viewer: ViewerModel) -> dict[int, slice]:
    """The pixels on the screen in the 2D view, for each of the layer's two displayed axes."""
    camera, shown = screen.camera(viewer), list(viewer.dims.displayed)
    reach = screen.box_size(viewer) / camera.zoom / 2
    corners = np.tile(np.array(viewer.dims.point, dtype=float), (4, 1))
    corners[:, shown] = camera.center[-2:] + reach * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    indices, shape = index_at(layer, corners.T, viewer), layer_shape(layer)
    return {
        axis: slice(
            int(np.clip(np.floor(indices[axis].min()), 0, shape[axis])),
            int(np.clip(np.ceil(indices[axis].max()) + 1, 0, shape[axis])),
        )
        for axis in displayed_axes(layer, viewer)[-2:]
    }


@dataclass(frozen=True)
class Placement:
    """A copy of a layer's position, to give to the layers that are made from it."""

    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Layer) -> Placement:
        return cls(
            scale=np.array(layer.scale, dtype=float),
            translate=np.array(layer.translate, dtype=float),
            rotate=np.array(layer.rotate),
            shear=np.array(layer.shear),
            affine=np.array(layer.affine.affine_matrix),
            units=tuple(layer.units),
            axis_labels=tuple(layer.axis_labels),
        )

    def shifted(self, origin: Sequence[float] | np.ndarray) -> Placement:
        """The placement of a crop whose first pixel is at the index `origin`."""
        linear = Affine(scale=self.scale, rotate=self.rotate, shear=self.shear).linear_matrix
        return replace(self, translate=self.translate + linear @ np.asarray(origin, dtype=float))

    def resampled(self, zoom: Sequence[float] | np.ndarray, align: str = "center") -> Placement:
        """The placement of the same scene with `zoom` times as many pixels along each axis."""
        factor = np.asarray(zoom, dtype=float)
        # Coordinates are pixel centres, so pixels that share their outer edge differ in origin.
        first = (1 / factor - 1) / 2 * (align == "center")
        return replace(self.shifted(first), scale=self.scale * (1 / factor))

    def keywords(self) -> dict[str, Any]:
        """Keyword arguments for any layer class. Layers never share the arrays."""
        return {
            name: value.copy() if isinstance(value, np.ndarray) else value
            for name, value in vars(self).items()
        }

    def apply_to(self, layer: Layer) -> None:
        """Every assignment redraws the layer, so make only those that change something."""
        for name, value in self.keywords().items():
            current = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
            if not np.array_equal(current, value):
                setattr(layer, name, value)


def with_first_axis(placement: Placement, label: str) -> Placement:
    """The placement of a stack of layers that all lie at `placement`."""
    shear = Affine(scale=np.ones_like(placement.scale), shear=placement.shear).linear_matrix
    return Placement(
        scale=np.append(1.0, placement.scale),
        translate=np.append(0.0, placement.translate),
        rotate=block_diag(1.0, placement.rotate),
        shear=block_diag(1.0, shear),
        affine=block_diag(1.0, placement.affine),
        units=("pixel", *placement.units),
        axis_labels=(label, *placement.axis_labels),
    )
