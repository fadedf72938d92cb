"""An image as the numerics take it: pixels on numbered axes, with a mask and built PSFs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_kreg.image import arrays
from napari_kreg.image.windows import middle
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.instrument.plane import Plane
from napari_kreg.psf import blind, resample, widths
from napari_kreg.psf.optics import coarse_sampling
from napari_kreg.resolve.blurs import Blurs, Grid
from napari_kreg.resolve.companions import spread
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.axes import Aligned, Axes

Shared = dict[int, blind.Estimate]  # by channel: what was estimated from several images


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
        return self.mask and spread(self.mask, self.axes.shape)

    def in_planes(self) -> Scene:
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

    def blurred_by(self, blurs: Blurs, grid: Grid, shared: Shared | None = None) -> Scene:
        """With a PSF for each channel. Channels that share one share the object."""
        channels = range(self.axes.channels)
        if None not in blurs and set(blurs) != set(channels):
            raise ValueError(
                f"psf has entries for {list(blurs)}, but the channels are 0 to "
                f"{channels[-1]}: give one for each, and set channel_axis."
            )
        each = [blurs[None if None in blurs else channel] for channel in channels]
        for channel, blur in enumerate(each):
            if isinstance(blur.form, str) and blur.kind == "estimated":
                each[channel] = replace(blur, form=partial(_estimated, self, channel, shared))
        built = {blur: blur.built(grid, max(self.axes.size)) for blur in dict.fromkeys(each)}
        # Of the optics, those that pass the finest detail need the finest pixels.
        computed: list[Any] = [psf for psf in built.values() if psf.optics]
        if computed:
            finest = min(computed, key=lambda psf: psf.optics.nyquist()[1])
            pixel = np.multiply(finest.spacing or (), self.factor).tolist()
            if said := coarse_sampling(finest.optics, pixel):
                warn(said)
        return replace(self, psfs=tuple(built[blur] for blur in each))


def estimate_of(scene: Scene, channel: int) -> blind.Estimate:
    """A channel's PSF. One plane or stack, the middle one, serves all."""
    axes, spacing = scene.axes, scene.spacing
    if len(axes.spatial) < 2:
        raise ValueError("A PSF can be estimated from planes and volumes, but not from lines.")
    window = blind.middle_of([axes.shape[axis] for axis in axes.spatial])
    parts = dict(zip(axes.spatial, window, strict=True))
    places = (channel if axis == axes.channel else n // 2 for axis, n in enumerate(axes.shape))
    index = [parts.get(axis, slice(at, at + 1)) for axis, at in enumerate(places)]
    marks = None if scene.mask is None else np.asanyarray(scene.mask.read(index))
    sample = axes.plane(Plane(np.asanyarray(scene.image[*index]), marks), (0,) * len(axes.looped))
    values = np.where(sample.missing(), np.nan, np.ma.getdata(sample.image))[0]
    # Equal sizes are what a viewer assumes when it knows none.
    known = spacing if len(set(spacing)) > 1 else None
    return blind.estimate_in_words(values if len(axes.spatial) == 3 else values[0], known)


def _estimated(scene: Scene, channel: int, shared: Shared | None) -> PointSpread:
    """On the result's pixels."""
    psf, words, doubt = (shared or {}).get(channel) or estimate_of(scene, channel)
    if doubt:
        warn(doubt if scene.axes.channels == 1 else f"Channel {channel + 1}: {doubt}")
    if max(scene.factor) > 1:  # super-resolution takes no cone
        core = np.ceil(np.nan_to_num(np.multiply(widths(psf), (3, 8, 8)[-psf.ndim :]))).astype(int)
        psf = psf[middle(psf.shape, 2 * core + 1)]
        psf = resample(psf, [1.0] * psf.ndim, [1 / f for f in scene.factor])
    return PointSpread(psf, estimated=words)
