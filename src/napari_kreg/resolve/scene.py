"""An image, and the arguments whose meaning depends on its axes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_kreg.image import arrays
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.options import values
from napari_kreg.resolve import estimates, psfs, shapes
from napari_kreg.tiling.axes import Aligned, Axes


@dataclass(frozen=True)
class Scene:
    """`spacing` and `factor` have an entry for each spatial axis."""

    image: Any
    axes: Axes
    mask: Aligned | None
    spacing: tuple[float, ...]
    factor: tuple[int, ...]
    psfs: tuple[PointSpread, ...] = ()  # none, or one for each channel
    padded: bool = False  # whether the first axis is only there to make lines into planes

    @property
    def shares_one_psf(self) -> bool:
        return len(set(self.psfs)) == 1

    @cached_property
    def whole_mask(self) -> Any:
        """The mask at the image's shape, or None."""
        return self.mask and shapes.spread(self.mask, self.axes.shape)

    def in_planes(self) -> "Scene":
        """With two spatial axes or more. See `unpadded` for the way back."""
        axes = self.axes
        if len(axes.spatial) > 1:
            return self
        channel = None if axes.channel is None else axes.channel + 1
        padded = {psf: replace(psf, values=psf.values[None]) for psf in self.psfs}
        return Scene(
            arrays.computable("image", self.image)[None],
            Axes((1, *axes.shape), channel, (0, axes.spatial[0] + 1)),
            self.mask and Aligned(self.mask.array, tuple(axis + 1 for axis in self.mask.axes)),
            self.spacing * 2, (1, *self.factor),
            tuple(padded[psf] for psf in self.psfs), padded=True,
        )  # fmt: skip

    def unpadded(self, result: Any) -> Any:
        return result[0] if self.padded and result is not None else result


def read_scene(
    image: Any,
    mask: Any = None,
    *,
    channel_axis: Any = None,
    spatial_axes: Any = None,
    spacing: Any = None,
    factor: Any = 1,
    psf: Any = None,
    names: tuple[str, str] = ("image", "mask"),
) -> Scene:
    """`names` are what the caller's signature calls the image and the mask."""
    array, given = arrays.real_array(names[0], image), psfs.given_psfs(psf)
    implied = len(factor) if values.is_sequence(factor) else None
    most = len(array.shape) - (channel_axis is not None)
    count = implied or psfs.dimensions(given, spacing, most) or 2
    axes = shapes.axes_of(array.shape, channel_axis, spatial_axes, count)
    aligned, steps = shapes.mask_for(mask, axes, names[1]), shapes.spacing_of(spacing, axes)
    factors = values.each("factor", factor, values.COUNT, len(axes.spatial), "spatial axes")
    fine = None if spacing is None else tuple(np.divide(steps, factors).tolist())
    if estimates.is_wanted(given.get(None)):
        given = dict.fromkeys(range(axes.channels), given[None])
    for channel in range(axes.channels):
        if estimates.is_wanted(given.get(channel)):
            given[channel] = estimates.estimated(array, aligned, axes, channel, steps, factors)
    psfs.warn_of_unknown_depth(given, spacing, axes)
    spreads = psfs.point_spreads(psfs.on_pixels(given, fine), axes)
    psfs.warn_of_coarse_pixels(spreads, factors)
    return Scene(array, axes, aligned, steps, factors, spreads)


def read_planes(
    image: Any, mask: Any = None, *, psf: Any, factor: Any, channel_axis: Any, spatial_axes: Any
) -> Scene:
    """For `degrade` and `baselines`, which have always read a few numbers in a row as σ or factors.

    So one of them serves every axis, and a short 1D array is not a PSF.
    """

    def lenient(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) <= min(3, ndim):
            value = value.tolist()
        return value[0] if isinstance(value, list | tuple) and np.shape(value) == (1,) else value

    ndim = len(arrays.real_array("image", image).shape)
    given = {channel: lenient(one) for channel, one in psfs.given_psfs(psf).items()}
    return read_scene(
        image, mask, channel_axis=channel_axis, spatial_axes=spatial_axes, factor=lenient(factor),
        psf=given or None,
    ).in_planes()  # fmt: skip
