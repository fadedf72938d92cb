"""Which axes of an image are channels, space or repeats, and the checks on analysis inputs."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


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


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype of a restored image: float32, or float64 for float64."""
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32)


def as_floats(image: Any) -> np.ndarray:
    """A float64 copy in memory, with NaN for the masked entries of a masked array."""
    return np.ma.filled(np.asanyarray(image).astype(np.float64), np.nan)


def cast(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Convert floats to `dtype`, rounding and saturating for whole-number types."""
    if dtype.kind == "b":
        return values >= 0.5
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    # The largest 64-bit integers round up to a float that would overflow.
    top = float(limits.max) if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
    return np.clip(np.rint(values), limits.min, top).astype(dtype)


@dataclass(frozen=True)
class Layout:
    """An image's axes. A *frame* is what is processed at once: (channels, *spatial axes)."""

    shape: tuple[int, ...]
    channel_axis: int | None
    spatial_axes: tuple[int, ...]

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        channel_axis: int | None = None,
        spatial_axes: Sequence[int] | None = None,
        default_ndim: int = 2,
    ) -> Layout:
        """Resolve the axis keywords as the restoration functions do."""
        ndim = len(shape)
        channel = None if channel_axis is None else _axis(channel_axis, ndim, "channel_axis")
        if spatial_axes is None:
            spatial = [axis for axis in range(ndim) if axis != channel][-default_ndim:]
            if len(spatial) < default_ndim:
                raise ValueError(
                    f"The image needs {default_ndim} spatial axes, but its shape is "
                    f"{tuple(shape)} with channel_axis={channel_axis}."
                )
        else:
            spatial = [_axis(axis, ndim, "spatial_axes") for axis in spatial_axes]
        if len(spatial) not in (2, 3) or len(set(spatial)) < len(spatial) or channel in spatial:
            raise ValueError(
                "spatial_axes must be two or three different axes that are not the channel axis, "
                f"but they are {tuple(spatial)}."
            )
        return cls(tuple(shape), channel, tuple(spatial))

    @property
    def loop_axes(self) -> tuple[int, ...]:
        used = (self.channel_axis, *self.spatial_axes)
        return tuple(axis for axis in range(len(self.shape)) if axis not in used)

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.spatial_axes)

    @property
    def shape_without_channels(self) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(self.shape) if axis != self.channel_axis)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    def frames(self) -> Iterator[tuple[int | slice, ...]]:
        """The index of each frame."""
        for position in np.ndindex(*(self.shape[axis] for axis in self.loop_axes)):
            index: list[int | slice] = [slice(None)] * len(self.shape)
            for axis, at in zip(self.loop_axes, position, strict=True):
                index[axis] = at
            yield tuple(index)

    def within(self, index: tuple, window: Sequence[slice]) -> tuple:
        """Narrow a frame's index to a window, given as one slice per spatial axis."""
        narrowed = list(index)
        for axis, part in zip(self.spatial_axes, window, strict=True):
            narrowed[axis] = part
        return tuple(narrowed)

    def frame(self, array: Any, index: tuple) -> np.ndarray:
        """One frame of `array` in memory; a writable view if `array` is a NumPy array."""
        part = np.asanyarray(array[index])
        if self.channel_axis is None:
            return part.transpose(_ranks(self.spatial_axes))[np.newaxis]
        return part.transpose(_ranks((self.channel_axis, *self.spatial_axes)))

    def broadcast(self, mask: Any, name: str = "mask") -> Any:
        """View a mask of any shape that `inpaint` accepts at the image's shape."""
        mask = as_image(mask, name)
        everything = range(len(self.shape))
        for axes in (
            tuple(everything),
            tuple(axis for axis in everything if axis != self.channel_axis),
            self.spatial_axes,
            self.spatial_axes[-2:],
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


def _axis(axis: int, ndim: int, name: str) -> int:
    try:
        number = operator.index(axis)
    except TypeError:
        raise TypeError(f"{name} takes whole numbers, but got {axis!r}.") from None
    if not -ndim <= number < ndim:
        raise ValueError(f"{name} names axis {number}, but the image has {ndim} axes.")
    return number % ndim


def _ranks(axes: Sequence[int]) -> list[int]:
    """Where each of `axes` stands once all other axes are indexed away."""
    return [sorted(axes).index(axis) for axis in axes]
