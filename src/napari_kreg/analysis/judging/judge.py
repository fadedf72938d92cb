"""Judging a result by its raw image alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.analysis import pieces
from napari_kreg.analysis.evidence import Evidence, Part
from napari_kreg.analysis.judging import bands, verdicts
from napari_kreg.analysis.judging.light import LightSums
from napari_kreg.analysis.judging.marks import Mark, find_marks
from napari_kreg.analysis.judging.periods import resolutions
from napari_kreg.analysis.judging.verdicts import Measures, Verdict
from napari_kreg.analysis.reblurring import Reblurring
from napari_kreg.options import entry
from napari_kreg.options.values import switch
from napari_kreg.resolve import shapes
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
        return min(self.channels, key=verdicts.gravity)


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
    for index, channel, part in evidence.parts():
        _put(evidence, found, index, channel, part, part.residual())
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
        labels = shapes.spread(shapes.mask_for(labels, scene.axes, "labels"), layout.shape)  # type: ignore[arg-type]
    evidence.match_brightness(always=True)
    residuals, marks = np.zeros(layout.shape, np.float32), np.zeros(layout.shape, np.uint8)
    tallies = [_Tally(blur) for blur in evidence.blurs]
    with reports.part(0.0, 0.8):
        for index, channel, part in evidence.parts():
            own = None
            if labels is not None:
                own = pieces.read(layout, labels, index, channel, part.piece.own)
            sigmas, marked = tallies[channel].add(index, part, own)
            _put(evidence, residuals, index, channel, part, sigmas)
            _put(evidence, marks, index, channel, part, marked)
    with reports.part(0.8, 1.0, "Measuring the resolution"):
        periods = resolutions(evidence.raw, scene.spacing, evidence)

    channels = []
    for tally, blur, scale, period in zip(
        tallies, evidence.blurs, evidence.scales, periods, strict=True
    ):
        seen = tally.finished(residuals.size // layout.channels)
        is_comparable = not blur.hazy and seen.known > 0
        light, objects = tally.light.totals(scale) if is_comparable else (None, {})
        found = verdicts.findings(
            seen, light, (1.0, 0.0) if blur.hazy else scale, blurred=blur.psf is not None,
            denoised=denoised,
        )  # fmt: skip
        said = verdicts.limits(seen, hazy=blur.hazy, stripes=destriped, filtered=period.is_filtered)
        channels.append(
            Verdict(
                found,
                said,
                seen.rms,
                seen.lost,
                seen.made_up,
                period[:2],
                light,
                objects,
                seen.noise,
            )
        )
    return Judgement(tuple(channels), residuals, marks)


class _Tally:
    """What the parts of one channel add up to."""

    def __init__(self, blur: Reblurring) -> None:
        self.light, self._seen, self._blur = LightSums(), Measures(), blur
        self._index: tuple | None = None
        self._powers: list[bands.Powers] = []

    def add(self, index: tuple, part: Part, labels: Any) -> tuple[np.ndarray, np.ndarray]:
        """Returns the part's residual and its marks."""
        if index != self._index:
            self._index = index
            self._end_frame()
        seen, sigmas = self._seen, part.residual()
        marks = part.erased.astype(np.uint8)
        if not part.noise.is_absent:
            marks = find_marks(part, self._blur.misfit)
        known = part.known[part.inner]
        seen.squares += float(np.sum(np.square(sigmas[part.inner][known])))
        variance = part.variance(part.expected)
        seen.removed += float(np.sum(np.square(part.raw - part.expected)[part.inner]))
        seen.variance += float(np.sum(variance[part.inner][known]))
        seen.pixels, seen.known = seen.pixels + known.size, seen.known + int(known.sum())
        seen.missing += int(part.missing[part.inner].sum())
        seen.lost += _count(marks == Mark.LOST, part)
        seen.made_up += _count(marks == Mark.MADE_UP, part)
        if not part.noise.is_absent:
            seen.has_noise, seen.noise = True, seen.noise or part.noise.model.in_words()
            self._powers.append(bands.Powers.of(part))
        self.light.add(part, labels)
        return sigmas + part.stripes / np.sqrt(variance), marks

    def finished(self, pixels: int) -> Measures:
        """Planes that had no part were missing as a whole."""
        self._end_frame()
        self._seen.missing += pixels - self._seen.pixels
        self._seen.pixels = pixels
        return self._seen

    def _end_frame(self) -> None:
        if self._powers:
            found = bands.errors(self._powers, self._blur.transfer(bands.SIDE))
            self._seen.errors = bands.Errors(*np.fmax(self._seen.errors, found).tolist())
        self._powers = []


def _count(marked: np.ndarray, part: Part) -> int:
    """The places that begin in the part's own pixels."""
    places, count = ndimage.label(marked, np.ones((3, 3, 3)))
    if not count:
        return 0
    names, firsts = np.unique(places, return_index=True)
    own = np.zeros(marked.shape, bool)
    own[part.inner] = True
    return int(own.ravel()[firsts[names > 0]].sum())


def _put(
    evidence: Evidence,
    array: np.ndarray,
    index: tuple,
    channel: int,
    part: Part,
    values: np.ndarray,
) -> None:
    target = pieces.read(evidence.layout, array, index, channel, part.piece.own)
    target[...] = values[part.inner].reshape(target.shape)
