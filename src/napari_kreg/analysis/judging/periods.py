"""The resolution of an image: the finest period at which it holds more than noise."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_kreg.analysis.filters import as_stack
from napari_kreg.analysis.judging.evidence import Evidence
from napari_kreg.analysis.judging.rings import Rings
from napari_kreg.analysis.raw import RawImage
from napari_kreg.image.windows import shape_of
from napari_kreg.options import entry
from napari_kreg.resolve import read_scene
from napari_kreg.runtime.progress import Callback
from napari_kreg.runtime.warning import warn

_SMALLEST = 24  # pixels along each side
_MOST_PIXELS = 1 << 19
_BYTES_PER_PIXEL = 200
_LEAST_KNOWN = 0.1


@entry
def resolution(
    image: Any,
    *,
    spacing: float | Sequence[float] | None = None,
    raw: Any = None,
    mask: Any = None,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    memory: int | str | None = None,
    progress: Callback = None,
) -> float:
    """The finest period within the plane at which the signal has a third of the noise's power.

    Two half exposures would correlate by 1/7 there, the usual limit of Fourier ring correlation.
    Of a stack or a large image, the part with most structure is measured, and of several
    channels the finest counts.

    Parameters
    ----------
    spacing
        The size of the image's pixels, for all spatial axes or for each. By default it is 1.
    raw
        The image that this one was restored from. Then only detail counts that stands above the
        noise in `raw`, and of whose contrast a tenth or more is kept. Give it for any processed
        image, whose own noise is no longer there to be measured.
    mask
        Nonzero where a pixel of the image, or of `raw` if that is given, must not count.
    $options

    Returns
    -------
    float
        In the unit of `spacing`, and at least two pixels. It is infinite if there is only noise.

    References
    ----------
    R. P. J. Nieuwenhuizen et al., "Measuring image resolution in optical nanoscopy", Nature
    Methods 10, 557 (2013).

    Examples
    --------
    >>> resolution(np.random.default_rng(0).normal(size=(128, 128)))
    inf
    """
    axes: dict[str, Any] = {"channel_axis": channel_axis, "spatial_axes": spatial_axes}
    scene = read_scene(image, mask if raw is None else None, spacing=spacing, **axes)
    if len(scene.axes.spatial) < 2 or min(scene.axes.size[1:]) < _SMALLEST:
        raise ValueError(
            f"The planes of an image of shape {scene.axes.shape} are too small to tell detail from "
            f"noise: give at least {_SMALLEST} pixels each way, or check channel_axis."
        )
    if raw is not None:
        evidence = Evidence(
            raw, image, None, mask, align="center", noise=None, memory=memory, **axes
        )
        sizes = np.multiply(scene.spacing, evidence.scene.factor)
        found = [one.result for one in resolutions(evidence.raw, sizes, evidence)]
    else:
        each = resolutions(RawImage(scene, None, memory), scene.spacing)
        found = [one.raw for one in each]
        if any(one.is_filtered for one in each):
            warn(
                "The image's finest detail is not a detector's noise, so its resolution is only a "
                "cautious guess. If it was processed, give the image that it came from as raw."
            )
    if np.isnan(found).all():
        raise ValueError("Too many of the image's pixels are missing to measure its resolution.")
    return float(np.nanmin(found))


class Periods(NamedTuple):
    """NaN where they cannot be measured."""

    raw: float = math.nan
    result: float = math.nan
    is_filtered: bool = False
    """Whether the raw image's finest detail is other than a detector's noise."""


def resolutions(raw: RawImage, spacing: Any, evidence: Evidence | None = None) -> list[Periods]:
    """For each channel."""
    frame, window = raw.layout.sample(raw.image, min(_MOST_PIXELS, raw.memory // _BYTES_PER_PIXEL))
    pixel = float(min(spacing[-2:]))

    def period(frequency: float) -> float:
        return pixel / frequency if frequency else math.inf

    def of_channel(channel: int) -> Periods:
        noise = raw.noise(frame, channel)
        if noise is None or min(shape_of(window)[-2:]) < _SMALLEST:
            return Periods()
        planes = as_stack(noise.measurements(raw.values(frame, channel, window)))
        other = None if evidence is None else as_stack(evidence.plain(frame, channel, window))
        if np.isfinite(planes if other is None else planes + other).mean() <= _LEAST_KNOWN:
            return Periods()
        rings = Rings.of(planes, (spacing[-2] / pixel, spacing[-1] / pixel), noise.model, other)
        limit = rings.above_noise() if rings.ends_in_noise() else 0.0
        guess = 0.0 if limit else rings.cautious()
        kept = math.nan if evidence is None else rings.kept(limit or guess)
        return Periods(period(limit or guess), period(kept), bool(guess))

    return [of_channel(channel) for channel in range(raw.layout.channels)]
