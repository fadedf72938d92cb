"""A result beside its raw image and that image's noise, a piece at a time."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.analysis import lines, matching, pieces
from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.analysis.pieces import Piece, Window
from napari_kreg.analysis.reblurring import Reblurring, without_haze
from napari_kreg.image import arrays
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.noise import NoiseModel
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.saturation import saturated_pixels
from napari_kreg.options import OPTIONS
from napari_kreg.resolve import Scene, read_request, read_scene
from napari_kreg.runtime.progress import report
from napari_kreg.tiling.sampling import survey_planes

HALO = 32
_BYTES_PER_PIXEL = 200
_SAMPLE_PIXELS = 1 << 19
_LEAST_BEND = 0.25  # where clipping hides the noise, the light is no surer
_LEAST_SIGMA = 3e-4  # of the range: below it, an image has no noise to speak of


@dataclass(frozen=True)
class Noise:
    """Of one channel of a frame of this (z, y, x) `shape`."""

    model: NoiseModel
    no_data: frozenset[float]
    span: float
    shape: tuple[int, ...]

    @property
    def is_absent(self) -> bool:
        return not self.model.sigma > _LEAST_SIGMA * self.span

    def variance(self, level: np.ndarray, window: Window) -> np.ndarray:
        """Of one pixel."""
        model = self.model
        variance = model.line(level) * self.shares(1).item() * model.depth_share
        if model.bend is not None:
            variance *= np.interp(level, *model.bend).clip(_LEAST_BEND)
        if model.field is not None:
            y, x = (
                (np.arange(part.start, part.stop) + 0.5) / n
                for part, n in zip(window[-2:], self.shape[-2:], strict=True)
            )
            variance *= model.field_at(y[:, None], x)
        return np.maximum(variance, (_LEAST_SIGMA * self.span or 1e-30) ** 2)

    def shares(self, side: int) -> np.ndarray:
        """The model's spectrum at the frequencies of `rfft2`; for a side of 1, its mean."""
        if side == 1:
            middles = (np.arange(16) + 0.5) / 32
            return np.mean(self.model.spectrum_at(middles[:, None], middles), keepdims=True)
        return self.model.spectrum_at(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))

    def spectrum(self, side: int) -> np.ndarray:
        """The power at those frequencies, for a variance of 1."""
        return self.shares(side) / self.shares(1)

    def measurements(self, values: np.ndarray) -> np.ndarray:
        """With NaN also for padding and saturated pixels."""
        stack = values.reshape(-1, *values.shape[-2:])
        known = np.isfinite(stack)
        if self.no_data:
            known &= ~find_no_data(stack, known, self.no_data)[0]
        if known.any():
            full = saturated_pixels(np.nan_to_num(stack)[None], known[None], [self.model])
            known &= True if full is None else ~full[0]
        return np.where(known.reshape(values.shape), values, np.nan)


class RawImage:
    """An image with its missing pixels, whose noise is measured as the tasks measure it."""

    def __init__(self, scene: Scene, noise: Any, memory: Any) -> None:
        self.image, self.mask = scene.image, scene.whole_mask
        self.layout, self.memory = Layout.of(scene.axes), pieces.budget(memory)
        self.shape = self.layout.spatial_shape
        with warnings.catch_warnings(action="ignore"):
            request = read_request(
                "denoise", self.image, None, channel_axis=scene.axes.channel,
                spatial_axes=scene.axes.spatial, noise=noise,
            )  # fmt: skip
        if request.sigmas is not None:
            raise ValueError("noise is a map: give a σ or a PoissonGaussian, or leave it out.")
        self._plan = request.plan
        self._found: dict[tuple[str, int], Noise | None] = {}

    def values(self, index: tuple, channel: int, window: Window) -> np.ndarray:
        """With NaN where they are missing."""
        values = as_floats(pieces.read(self.layout, self.image, index, channel, window))
        values[~np.isfinite(values)] = np.nan
        if self.mask is not None:
            values[pieces.read(self.layout, self.mask, index, channel, window) != 0] = np.nan
        return values

    def noise(self, index: tuple, channel: int) -> Noise | None:
        """None if the channel has no known pixel."""
        if (key := (repr(index), channel)) not in self._found:
            self._found[key] = self._measure_noise(index, channel)
        return self._found[key]

    def _measure_noise(self, index: tuple, channel: int) -> Noise | None:
        def read(windows: Sequence[Window]) -> list[Plane]:
            parts = (self.values(index, channel, window[-len(self.shape) :]) for window in windows)
            return [Plane(part.reshape(1, -1, *part.shape[-2:])) for part in parts]

        instrument = self._plan.instrument
        own = replace(instrument, noise=instrument.noise[channel : channel + 1])
        most = np.inf if isinstance(self.image, np.ndarray) else 16 * _SAMPLE_PIXELS
        plan = replace(self._plan, instrument=own)
        if (found := survey_planes([read], self.layout.size, plan, None, most)) is None:
            return None
        span = float(found.units.scale.flat[0])
        return Noise(found.in_user_units()[0], found.no_data, span, self.shape)


@dataclass(frozen=True)
class Part:
    """(z, y, x) arrays on the raw image's pixels, for `piece.around`.

    `expected` is the result as the microscope would have seen it. Where a pixel is not `known`,
    `raw` is that too.
    """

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
        factor = _factor(scene, result.shape)
        axes |= {"spatial_axes": scene.axes.spatial}
        with warnings.catch_warnings(action="ignore"):  # the restoration has said all that
            scene = read_scene(image, mask, psf=psf, factor=factor, **axes)
        self.scene, self.stripes = scene.in_planes(), stripes
        self.raw = RawImage(self.scene, noise, memory)
        restored = read_scene(
            result, channel_axis=scene.axes.channel, spatial_axes=scene.axes.spatial
        ).in_planes()
        self._result, self._layout = restored.image, Layout.of(restored.axes)
        self.layout, align = self.raw.layout, OPTIONS["align"].read("align", align)
        self.blurs = [
            Reblurring.of(spread, self.raw.shape, self.scene.factor, align)
            for spread in self.scene.psfs or [None] * self.layout.channels
        ]
        self.scales = [(1.0, 0.0)] * self.layout.channels
        """The gain and the offset that each channel of the result is given."""

    def match_brightness(self, *, always: bool) -> None:
        """Find `scales`: under a haze, and if `always` wherever the result's brightness differs."""
        wanted = [c for c, blur in enumerate(self.blurs) if always or blur.hazy]
        if not wanted:
            return
        most = min(_SAMPLE_PIXELS, self.raw.memory // self._cost())
        index, window = pieces.sample(self.raw.image, self.layout, most)
        for channel in wanted:
            raw = self.raw.values(index, channel, window)
            stack = raw.reshape(-1, *raw.shape[-2:])
            stack[find_no_data(stack, np.isfinite(stack))[0]] = np.nan
            expected = self._restored(index, channel, window)[1]
            known = np.isfinite(raw) & np.isfinite(expected)
            if self.blurs[channel].hazy:
                sigma = (0, 1.5, 1.5)[-raw.ndim :]
                x, y = (
                    matching.smoothed(without_haze(a, known), known, sigma) for a in (expected, raw)
                )
                gain = matching.Line().add(x[known], y[known]).gain
                self.scales[channel] = (gain if gain > 0 else 1.0), 0.0
            elif matching.brightness_differs(raw, expected):
                both = [matching.block_means(np.where(known, a, np.nan)) for a in (expected, raw)]
                line = matching.Line().add(*(means[np.isfinite(both[0])] for means in both))
                self.scales[channel] = line.gain, line.offset

    def parts(self) -> Iterator[tuple[tuple, int, Part]]:
        """With the index of each one's frame, and its channel."""
        layout, shape = self.layout, self.raw.shape
        halo = [0, HALO, HALO][-len(shape) :]
        if len(shape) == 3 and any(blur.halo[0] for blur in self.blurs):
            halo[0] = max(blur.halo[0] for blur in self.blurs)
        cuts = pieces.pieces(shape, halo, self._cost(), self.raw.memory)
        planes = list(itertools.product(layout.frames(), range(layout.channels)))
        for done, (index, channel) in enumerate(planes):
            report(done / len(planes), "Comparing with the raw image")
            if (noise := self.raw.noise(index, channel)) is None:
                continue
            for number, piece in enumerate(cuts):
                report((done + number / len(cuts)) / len(planes))
                if len(shape) == 3:  # only the re-blurring looks at other slices
                    piece = piece._replace(around=(piece.own[0], *piece.around[1:]))
                yield index, channel, self._part(index, channel, piece, noise)

    def _cost(self) -> int:
        return _BYTES_PER_PIXEL + 60 * int(np.prod(self.scene.factor) - 1)

    def plain(self, index: tuple, channel: int, window: Window) -> np.ndarray:
        """The result on a window of the raw pixels."""
        blur = replace(self.blurs[channel], psf=None)
        return self._restored(index, channel, window, blur)[0]

    def _restored(
        self, index: tuple, channel: int, window: Window, blur: Reblurring | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        read = partial(pieces.read, self._layout, self._result, index, channel)
        return (blur or self.blurs[channel])(
            lambda part: as_floats(read(part)), window, self.raw.shape
        )

    def _part(self, index: tuple, channel: int, piece: Piece, noise: Noise) -> Part:
        window, blur, (gain, offset) = piece.around, self.blurs[channel], self.scales[channel]
        given = self.raw.values(index, channel, window)
        raw, (plain, blurred) = noise.measurements(given), self._restored(index, channel, window)
        has_result = np.isfinite(blurred)
        known = np.isfinite(raw) & has_result & blur.is_inside(window, self.raw.shape)
        if blur.psf is not None and not known.all():
            # The light of a gap is unknown, and spreads as that from beyond the frame does.
            gaps = ~has_result | (np.isin(given, [*noise.no_data]) & np.isnan(raw))
            known &= ~ndimage.maximum_filter(gaps, [2 * r + 1 for r in blur.rim])
        given, raw, plain, blurred, known, has_result = (
            array.reshape(-1, *array.shape[-2:])
            for array in (given, raw, plain, blurred, known, has_result)
        )
        result, expected = gain * plain + offset, gain * blurred + offset
        if not has_result.all():
            around = matching.smoothed(expected, has_result, (0, 2, 2))
            result, expected = (np.where(has_result, a, around) for a in (result, expected))
        difference = np.where(known, raw - expected, 0)
        if blur.hazy:
            haze = difference - without_haze(difference, known)
            expected, difference = expected + haze, np.where(known, difference - haze, 0)
        stripes: Any = 0.0
        if self.stripes:
            levels = ndimage.gaussian_filter(expected, (0, 1, 1))
            stripes = known * np.array([*map(lines.stripes_in, difference, levels, known)])
        return Part(
            piece, noise, expected + difference - stripes, result, expected, known,
            np.isfinite(raw) & ~has_result, np.isnan(given), stripes, raw, plain,
        )  # fmt: skip


def _shaping(psf: Any) -> Any:
    """What of `psf` tells how many axes are spatial, at no cost."""
    if isinstance(psf, dict):
        return {channel: _shaping(one) for channel, one in psf.items()}
    return None if isinstance(psf, str) else psf


def _factor(scene: Scene, shape: Sequence[int]) -> list[int]:
    """How many times finer the result's pixels are."""
    axes = scene.axes
    if len(shape) == len(axes.shape):
        factors = [fine // n for fine, n in zip(shape, axes.shape, strict=True)]
        enlarged = [
            n * f if a in axes.spatial else n
            for a, (n, f) in enumerate(zip(axes.shape, factors, strict=True))
        ]
        if list(shape) == enlarged:
            return [factors[axis] for axis in axes.spatial]
    raise ValueError(
        f"result has shape {tuple(shape)}, but image has {axes.shape}: give a result on the same "
        "pixels, or on a whole number of times as many along the spatial axes."
    )
