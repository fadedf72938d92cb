"""PSFs that are to be found in the image."""

from typing import Any

import numpy as np

from napari_kreg.instrument.optics import PointSpread
from napari_kreg.instrument.plane import Plane
from napari_kreg.psf import blind, resample, widths
from napari_kreg.runtime.warning import warn
from napari_kreg.tiling.axes import Aligned, Axes

ESTIMATE = "estimate"


def is_wanted(psf: Any) -> bool:
    return isinstance(psf, str) and psf == ESTIMATE


def estimated(
    image: Any,
    mask: Aligned | None,
    axes: Axes,
    channel: int,
    spacing: tuple[float, ...] | None,
    factor: tuple[int, ...],
) -> PointSpread:
    """A channel's PSF, on the result's pixels. One plane or stack, the middle one, serves all."""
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
