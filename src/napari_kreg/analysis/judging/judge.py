"""Judging a result by its raw image alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_kreg.analysis.judging.evidence import Evidence
from napari_kreg.analysis.judging.periods import resolutions
from napari_kreg.analysis.judging.tally import Tally
from napari_kreg.analysis.judging.verdicts import Verdict, gravity, verdict_of
from napari_kreg.options import entry
from napari_kreg.options.values import switch
from napari_kreg.resolve import read_scene
from napari_kreg.runtime import progress as reports
from napari_kreg.runtime.progress import Callback


@dataclass(frozen=True, eq=False)
class Judgement:
    """What the raw image says of a result.

    Attributes
    ----------
    channels
        A `Verdict` for each channel, with its figures.
    residual
        As `residual` gives it.
    marks
        Labels of the image's shape: 1 where something was lost, and 2 where it was made up.
    """

    channels: tuple[Verdict, ...]
    residual: np.ndarray = field(repr=False)
    marks: np.ndarray = field(repr=False)

    @property
    def verdict(self) -> Verdict:
        """That of the channel with the gravest one."""
        return min(self.channels, key=gravity)


@entry
def residual(
    image: Any,
    result: Any,
    psf: Any = None,
    *,
    mask: Any = None,
    noise: Any = None,
    spacing: float | Sequence[float] | None = None,
    align: str = "center",
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    memory: int | str | None = None,
    progress: Callback = None,
) -> np.ndarray:
    """The raw image less the result, in standard deviations of the noise at each pixel.

    For a good result it looks like noise, with a standard deviation of 1 or a little less.

    Parameters
    ----------
    image
        The raw image. Its noise is measured anew in each plane.
    result
        Made from it by any means. It may have a whole number of times as many pixels.
    psf
        If the result was deconvolved: its PSF in any form that `deblur` takes, with which it is
        blurred again.
    mask
        Nonzero where the image's pixels were missing.
    $options

    Returns
    -------
    ndarray
        Float32, of the image's shape. It is 0 where a pixel is missing, saturated or padding, and
        on the rim into which the PSF brings light from beyond the frame.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 5, (128, 128))
    >>> round(float(residual(image, np.full((128, 128), 100.0)).std()), 1)
    1.0
    """
    evidence = Evidence(
        image, result, psf, mask, align=align, noise=noise, memory=memory, spacing=spacing,
        channel_axis=channel_axis, spatial_axes=spatial_axes,
    )  # fmt: skip
    evidence.match_brightness(always=False)
    found = np.zeros(evidence.layout.shape, np.float32)
    for part in evidence.parts():
        evidence.own(part, found)[...] = part.residual()[part.inner]
    return evidence.scene.unpadded(found)  # type: ignore[no-any-return]


@entry
def judge(
    image: Any,
    result: Any,
    psf: Any = None,
    *,
    mask: Any = None,
    labels: Any = None,
    denoised: bool = True,
    destriped: bool = False,
    noise: Any = None,
    spacing: float | Sequence[float] | None = None,
    align: str = "center",
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    memory: int | str | None = None,
    progress: Callback = None,
) -> Judgement:
    """Judge a result without a reference: by its residual, its resolution and its light.

    A result whose brightness is on another scale is first given the raw image's, and the verdict
    says so. Of a stack, each channel gets one verdict, in which every fault of a plane is named.

    Parameters
    ----------
    image, result, psf, mask
        As for `residual`.
    labels
        Objects, in any shape that a mask may have. The light of each is summed.
    denoised
        False if the result is meant to keep its noise, as after a fill.
    destriped
        True if stripes were meant to be removed, so that they do not count as lost.
    $options

    Returns
    -------
    Judgement

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 5, (128, 128))
    >>> image[60:64, 60:64] += 40
    >>> judge(image, np.full((128, 128), 100.0)).verdict.lost
    1
    """
    evidence = Evidence(
        image, result, psf, mask, align=align, noise=noise, memory=memory, spacing=spacing,
        channel_axis=channel_axis, spatial_axes=spatial_axes,
        stripes=switch("destriped", destriped),
    )  # fmt: skip
    denoised, scene, layout = switch("denoised", denoised), evidence.scene, evidence.layout
    if scene.padded:
        raise ValueError("A result can be judged by planes or volumes, but not by single lines.")
    if labels is not None:
        axes = {"channel_axis": layout.channel, "spatial_axes": layout.spatial}
        labels = read_scene(image, labels, names=("image", "labels"), **axes).whole_mask
    evidence.match_brightness(always=True)
    residuals, marks = np.zeros(layout.shape, np.float32), np.zeros(layout.shape, np.uint8)
    tallies = [Tally(blur, residuals.size // layout.channels) for blur in evidence.blurs]
    with reports.part(0.0, 0.8):
        for part in evidence.parts():
            objects = None if labels is None else evidence.own(part, labels)
            sigmas, marked = tallies[part.channel].add(part, objects)
            evidence.own(part, residuals)[...], evidence.own(part, marks)[...] = sigmas, marked
    with reports.part(0.8, 1.0, "Measuring the resolution"):
        periods = resolutions(evidence.raw, scene.spacing, evidence)
    each = zip(tallies, evidence.scales, periods, strict=True)
    channels = (verdict_of(*one, denoised=denoised, destriped=destriped) for one in each)
    return Judgement(tuple(channels), residuals, marks)
