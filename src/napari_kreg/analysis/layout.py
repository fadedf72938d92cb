"""Which axes of an image are channels, space or repeats, and the checks on analysis inputs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_kreg.api.arrays import axes_of
from napari_kreg.tiling.axes import Axes


def as_image(image: Any, name: str = "image") -> Any:
    """Check that `image` is a real array of two or more axes, without loading a lazy one."""
    if not (hasattr(image, "shape") and isinstance(getattr(image, "dtype", None), np.dtype)):
        image = np.asarray(image)
    if image.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {image.dtype}.")
    if len(image.shape) < 2 or 0 in image.shape:
        raise ValueError(
            f"{name} must have two or more axes and no empty one, but its shape is {image.shape}."
        )
    return image


def as_floats(image: Any) -> np.ndarray:
    """A float64 copy in memory, with NaN for the masked entries of a masked array."""
    return np.ma.filled(np.asanyarray(image).astype(np.float64), np.nan)


@dataclass(frozen=True)
class Layout(Axes):
    """Axes, read a *frame* at a time: (channels, *spatial axes)."""

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        channel_axis: int | None = None,
        spatial_axes: Sequence[int] | None = None,
        default_ndim: int = 2,
    ) -> Layout:
        """Resolve the axis keywords as the restoration functions do."""
        given = None if spatial_axes is None else tuple(spatial_axes)
        axes = axes_of(tuple(shape), channel_axis, given, default_ndim)
        if len(axes.spatial) < (default_ndim if spatial_axes is None else 2):
            raise ValueError(
                f"The image of shape {axes.shape} needs {default_ndim} spatial axes, but has "
                f"spatial_axes={axes.spatial} with channel_axis={channel_axis}."
            )
        return cls(axes.shape, axes.channel, axes.spatial)

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.spatial)

    @property
    def shape_without_channels(self) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(self.shape) if axis != self.channel)

    def frames(self) -> Iterator[tuple[int | slice, ...]]:
        """The index of each frame."""
        for position in self.planes():
            index: list[int | slice] = [slice(None)] * len(self.shape)
            for axis, at in zip(self.looped, position, strict=True):
                index[axis] = at
            yield tuple(index)

    def within(self, index: tuple, window: Sequence[slice]) -> tuple:
        """Narrow a frame's index to a window, given as one slice per spatial axis."""
        narrowed = list(index)
        for axis, part in zip(self.spatial, window, strict=True):
            narrowed[axis] = part
        return tuple(narrowed)

    def frame(self, array: Any, index: tuple) -> np.ndarray:
        """One frame of `array` in memory; a writable view if `array` is a NumPy array."""
        part = np.asanyarray(array[index])
        if self.channel is None:
            return part.transpose(_ranks(self.spatial))[np.newaxis]
        return part.transpose(_ranks((self.channel, *self.spatial)))

    def broadcast(self, mask: Any, name: str = "mask") -> Any:
        """View a mask of any shape that `inpaint` accepts at the image's shape."""
        mask = as_image(mask, name)
        everything = range(len(self.shape))
        for axes in (
            tuple(everything),
            tuple(axis for axis in everything if axis != self.channel),
            self.spatial,
            self.spatial[-2:],
        ):
            if tuple(mask.shape) == tuple(self.shape[axis] for axis in axes):
                if len(axes) == len(self.shape) and list(axes) == sorted(axes):
                    return mask
                if not hasattr(mask, "transpose"):
                    mask = np.asarray(mask)
                index = tuple(slice(None) if axis in axes else None for axis in everything)
                return np.broadcast_to(mask.transpose(np.argsort(axes).tolist())[index], self.shape)
        raise ValueError(
            f"{name} has shape {tuple(mask.shape)}, but it must match the image {self.shape} "
            f"or its spatial axes {self.spatial_shape}."
        )

    def read(self, image: Any, mask: Any, index: tuple) -> tuple[np.ndarray, np.ndarray]:
        """A frame as floats, and where it is missing. `mask` is None or from `broadcast`."""
        values = as_floats(self.frame(image, index))
        missing = ~np.isfinite(values)
        if mask is not None:
            missing |= self.frame(mask, index) != 0
        return values, missing


def _ranks(axes: Sequence[int]) -> list[int]:
    """Where each of `axes` stands once all other axes are indexed away."""
    return [sorted(axes).index(axis) for axis in axes]
