"""A result beside its raw image and that image's noise, a piece at a time."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.classical.destripers import stripes_in
from napari_kreg.analysis.filters import as_stack, smoothed
from napari_kreg.analysis.judging import matching
from napari_kreg.analysis.judging.reblurring import Reblurring, high_passed
from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.analysis.raw import Noise, RawImage
from napari_kreg.image import arrays, windows
from napari_kreg.image.windows import Piece, Window
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.options import OPTIONS
from napari_kreg.resolve import read_scene

_HALO = 32
_BYTES_PER_PIXEL = 200
_SAMPLE_PIXELS = 1 << 19


@dataclass(frozen=True)
class Part:
    """(z, y, x) arrays on the raw image's pixels, for `piece.around`.

    `expected` is the result as the microscope would have seen it. Where a pixel is not `known`,
    `raw` is that too.
    """

    frame: Window
    channel: int
    piece: Piece
    noise: Noise
    raw: np.ndarray
    result: np.ndarray
    expected: np.ndarray
    known: np.ndarray
    erased: np.ndarray
    """Measured pixels for which the result has no number."""
    missing: np.ndarray
    stripes: np.ndarray | float
    """What was taken out of `raw` as stripes."""
    measured: np.ndarray
    """The raw values as they are, with NaN for those that are no measurement."""
    unscaled: np.ndarray
    """The result in its own brightness, with its NaN."""

    @property
    def inner(self) -> Window:
        return (slice(None),) * (3 - len(self.piece.own)) + self.piece.inner

    def variance(self, level: np.ndarray) -> np.ndarray:
        return self.noise.variance(level, self.piece.around)

    def residual(self) -> np.ndarray:
        # The noise of a result that still has some must not decide its own σ.
        level = ndimage.gaussian_filter(self.expected, (0, 1, 1))
        level = level.clip(self.raw.min(), self.raw.max())
        return (self.raw - self.expected) / np.sqrt(self.variance(level))


class Evidence:
    def __init__(
        self, image: Any, result: Any, psf: Any, mask: Any, *, align: str, noise: Any, memory: Any,
        stripes: bool = False, **axes: Any,
    ) -> None:  # fmt: skip
        result = arrays.real_array("result", getattr(result, "image", result))
        scene = read_scene(image, mask, psf=_shaping(psf), **axes)
        factors = Layout.of(scene.axes).factors(tuple(result.shape))
        factor = [factors[axis] for axis in scene.axes.spatial]
        axes |= {"spatial_axes": scene.axes.spatial}
        with warnings.catch_warnings(action="ignore"):  # the restoration has said all that
            scene = read_scene(image, mask, psf=psf, factor=factor, **axes)
        self.scene, self.stripes = scene.in_planes(), stripes
        self.raw = RawImage(self.scene, noise, memory)
        self._result = arrays.computable("result", result)[None] if self.scene.padded else result
        self.layout, align = self.raw.layout, OPTIONS["align"].read("align", align)
        self.blurs = [
            Reblurring.of(spread, self.raw.shape, self.scene.factor, align)
            for spread in self.scene.psfs or [None] * self.layout.channels
        ]
        self.scales = [(1.0, 0.0)] * self.layout.channels
        """The gain and the offset that each channel of the result is given."""

    def match_brightness(self, *, always: bool) -> None:
        """Find `scales` under out-of-focus light, and if `always` wherever brightness differs."""
        wanted = {c: blur for c, blur in enumerate(self.blurs) if always or blur.out_of_focus}
        if not wanted:
            return
        most = min(_SAMPLE_PIXELS, self.raw.memory // self._cost())
        frame, window = self.layout.sample(self.raw.image, most)
        for channel, blur in wanted.items():
            raw = self.raw.values(frame, channel, window)
            stack = as_stack(raw)
            stack[find_no_data(stack, np.isfinite(stack))[0]] = np.nan
            expected = self._restored(frame, channel, window, blur)[1]
            known = np.isfinite(raw) & np.isfinite(expected)
            if blur.out_of_focus:
                sigma = (0, 1.5, 1.5)[-raw.ndim :]
                x, y = (smoothed(high_passed(a, known), known, sigma) for a in (expected, raw))
                gain = matching.Line().add(x[known], y[known]).gain
                self.scales[channel] = (gain if gain > 0 else 1.0), 0.0
            elif matching.brightness_differs(raw, expected):
                line = matching.coarse_line(raw, expected)
                self.scales[channel] = line.gain, line.offset

    def parts(self) -> Iterator[Part]:
        shape = self.raw.shape
        halo = [max(blur.halo[0] for blur in self.blurs), _HALO, _HALO][-len(shape) :]
        cuts = windows.pieces(shape, halo, self._cost(), self.raw.memory)
        for frame, channel, piece in self.layout.places("Comparing with the raw image", cuts):
            if len(shape) == 3:  # only the re-blurring looks at other slices
                piece = piece._replace(around=(piece.own[0], *piece.around[1:]))
            if (noise := self.raw.noise(frame, channel)) is not None:
                yield self._part(frame, channel, piece, noise)

    def own(self, part: Part, array: Any) -> np.ndarray:
        """The part's own pixels of an array of the raw image's shape, as a view if it can be."""
        return self.layout.part(array, part.frame, part.channel, part.piece.own)

    def _cost(self) -> int:
        return _BYTES_PER_PIXEL + 60 * int(np.prod(self.scene.factor) - 1)

    def plain(self, frame: Window, channel: int, window: Window) -> np.ndarray:
        """The result on a window of the raw pixels."""
        blur = replace(self.blurs[channel], psf=None)
        return self._restored(frame, channel, window, blur)[0]

    def _restored(
        self, frame: Window, channel: int, window: Window, blur: Reblurring
    ) -> tuple[np.ndarray, np.ndarray]:
        def read(fine: Window) -> np.ndarray:
            return as_floats(self.layout.part(self._result, frame, channel, fine))

        return blur(read, window, self.raw.shape)

    def _part(self, frame: Window, channel: int, piece: Piece, noise: Noise) -> Part:
        window, blur, (gain, offset) = piece.around, self.blurs[channel], self.scales[channel]
        given = self.raw.values(frame, channel, window)
        plain, blurred = self._restored(frame, channel, window, blur)
        raw, has_result = noise.measurements(given), np.isfinite(blurred)
        known = np.isfinite(raw) & has_result & blur.is_inside(window, self.raw.shape)
        if blur.psf is not None and not known.all():
            # The light of a gap is unknown, and spreads as that from beyond the frame does.
            gaps = ~has_result | (np.isin(given, [*noise.no_data]) & np.isnan(raw))
            known &= ~ndimage.maximum_filter(gaps, [2 * r + 1 for r in blur.rim])
        given, raw, plain, blurred, known, has_result = map(
            as_stack, (given, raw, plain, blurred, known, has_result)
        )
        result, expected = gain * plain + offset, gain * blurred + offset
        if not has_result.all():
            around = smoothed(expected, has_result, (0, 2, 2))
            result, expected = (np.where(has_result, a, around) for a in (result, expected))
        difference = np.where(known, raw - expected, 0)
        if blur.out_of_focus:
            slow = difference - high_passed(difference, known)
            expected, difference = expected + slow, np.where(known, difference - slow, 0)
        stripes: Any = 0.0
        if self.stripes:
            levels = ndimage.gaussian_filter(expected, (0, 1, 1))
            stripes = known * np.array([*map(stripes_in, difference, levels, known)])
        return Part(
            frame, channel, piece, noise, expected + difference - stripes, result, expected, known,
            np.isfinite(raw) & ~has_result, np.isnan(given), stripes, raw, plain,
        )  # fmt: skip


def _shaping(psf: Any) -> Any:
    """What of `psf` tells how many axes are spatial, at no cost."""
    if isinstance(psf, dict):
        return {channel: _shaping(one) for channel, one in psf.items()}
    return None if isinstance(psf, str) else psf
