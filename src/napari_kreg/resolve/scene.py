"""An image as the numerics take it: pixels on numbered axes, with a mask and built PSFs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_kreg.image import arrays
from napari_kreg.instrument.optics import PointSpread
from napari_kreg.instrument.plane import Plane
from napari_kreg.psf import blind, resample, widths
from napari_kreg.psf.optics import coarse_sampling
from napari_kreg.resolve.blurs import Blurs, Grid
from napari_kreg.resolve.companions import spread
from napari_kreg.runtime.warning import warn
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

    def blurred_by(self, blurs: Blurs, grid: Grid) -> Scene:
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
                each[channel] = replace(blur, form=partial(_estimated, self, channel))
        built = {blur: blur.built(grid, max(self.axes.size)) for blur in dict.fromkeys(each)}
        # Of the optics, those that pass the finest detail need the finest pixels.
        sampled = [
            (p.optics, np.multiply(p.spacing or (), self.factor).tolist())
            for p in built.values()
            if p.optics
        ]
        if sampled and (said := coarse_sampling(*min(sampled, key=lambda s: s[0].nyquist()[1]))):
            warn(said)
        return replace(self, psfs=tuple(built[blur] for blur in each))


def _estimated(scene: Scene, channel: int) -> PointSpread:
    """A channel's PSF, on the result's pixels. One plane or stack, the middle one, serves all."""
    image, mask, axes, spacing, factor = (
        scene.image,
        scene.mask,
        scene.axes,
        scene.spacing,
        scene.factor,
    )
    if len(axes.spatial) < 2:
        raise ValueError("A PSF can be estimated from planes and volumes, but not from lines.")
    index = [slice(n // 2, n // 2 + 1) for n in axes.shape]
    if axes.channel is not None:
        index[axes.channel] = slice(channel, channel + 1)
    for axis, part in zip(
        axes.spatial, blind.middle_of([axes.shape[a] for a in axes.spatial]), strict=True
    ):
        index[axis] = part
    marks = None if mask is None else np.asanyarray(mask.read(index))
    sample = axes.plane(Plane(np.asanyarray(image[tuple(index)]), marks), (0,) * len(axes.looped))
    values = np.where(sample.missing(), np.nan, np.ma.getdata(sample.image))[0]
    # Equal sizes are what a viewer assumes when it knows none.
    known = spacing if spacing and len(set(spacing)) > 1 else None
    found = blind.estimate_in_words(values if len(axes.spatial) == 3 else values[0], known)
    if found.doubt:
        warn(found.doubt if axes.channels == 1 else f"Channel {channel}: {found.doubt}")
    psf = found.psf
    if max(factor) > 1:  # super-resolution takes no cone
        core = np.ceil(np.nan_to_num(np.multiply(widths(psf), (3, 8, 8)[-psf.ndim :]))).astype(int)
        psf = psf[
            *(
                slice(max(n // 2 - r, 0), n // 2 + r + 1)
                for n, r in zip(psf.shape, core, strict=True)
            )
        ]
        psf = resample(psf, [1.0] * psf.ndim, [1 / f for f in factor])
    return PointSpread(psf, estimated=found.words)
