"""Cutting a PSF to fit a stack: into a sharp core, and a cone of out-of-focus light in bins.

A wide field sends as much of a point's light to every plane as to the one in focus. Nearly all of
it is so smooth that bins of several pixels hold it, so only the core needs the stack's own grid.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_kreg.image.windows import Window, window_at
from napari_kreg.instrument.optics import Cone, Light, PointSpread
from napari_kreg.psf.common import normalized, offsets
from napari_kreg.psf.optics import Optics
from napari_kreg.psf.sizes import widths_at
from napari_kreg.runtime.lattice import Triple, triple

# In widths of the PSF at half its height.
_BIN = 2.3
_CORE = (2.7, 8.0, 8.0)

_FAINT_PLANE = 0.02  # of the light in the focal plane: there a sectioning microscope's PSF ends
# A PSF needs no cone if it has these shares of its light in the core, and within twice its radii.
_COMPACT = (0.65, 0.97)
_SHARP_TAIL = 0.05  # the share of the fine detail that may lie outside the core
_MOST_LAYERS, _COARSE_LAYERS = 7, 3

_already_cut: "WeakKeyDictionary[PointSpread, dict[Any, PointSpread]]" = WeakKeyDictionary()


def canvas_of(size: ArrayLike, reach: ArrayLike) -> Triple:
    """On which no light wraps round from one side of the stack to the other."""
    return triple(np.add(size, reach))


def cut_to_fit(psf: PointSpread, size: Triple, most_bins: float) -> PointSpread:
    """With its cone and its change with depth, if a stack of this size shows them."""
    if psf.is_cut or psf.sigma is not None or min(size) == 1 or len(psf.values) == 1:
        return psf
    known = _already_cut.setdefault(psf, {})
    if (size, most_bins) not in known:
        known[size, most_bins] = replace(_cut(psf, size, most_bins), is_cut=True)
    return known[size, most_bins]


def _cut(psf: PointSpread, size: Triple, most_bins: float) -> PointSpread:
    optics = psf.optics
    source = _Modelled(optics, psf.spacing or (), size) if optics else _Given(psf.values, size)
    near = source.near()
    widths = np.array([widths_at(n, np.unravel_index(n.argmax(), n.shape)) for n in near]).max(0)
    whole = psf.with_layers(near, source.knots)
    if not np.isfinite(widths).all():
        return whole
    bin_size = max(2, round(_BIN * widths[1:].min()))
    excess = np.prod(canvas_of(size, source.reach), dtype=float) / most_bins
    bin_size = max(bin_size, math.ceil(math.sqrt(excess)))
    radii = np.maximum(np.multiply(_CORE, widths), (3, *[min(2 * bin_size, 32)] * 2))
    while _has_sharp_tail(near[len(near) // 2], radii, bin_size):
        radii *= 1.5
    if (source.reach <= 1.2 * radii).all():
        return whole

    sharp = tuple(_cropped(layer, radii) for layer in near)
    fade = _fade(sharp[0].shape, radii)
    cores = [layer * fade for layer in sharp]
    some = np.unique(np.linspace(0, len(near) - 1, _COARSE_LAYERS).round().astype(int)).tolist()
    layers = [source.binned(index, near[index], bin_size) for index in some]
    wider = [_cropped(layer, 2 * radii) for layer in near]
    shares = zip((cores[0].sum(), wider[0].sum()), _COMPACT, strict=True)
    if all(light > share * layers[0].sum() for light, share in shares):
        return psf.with_layers(wider, source.knots)
    parts = (_sized(binned(cores[i], bin_size), np.array(layers[0].shape) // 2) for i in some)
    in_core = tuple(np.clip(a / (b + 1e-30), 0, 1) for a, b in zip(parts, layers, strict=True))
    knots = tuple(source.knots[index] for index in some)
    cone = Cone(bin_size, tuple(map(normalized, layers)), in_core, knots, sharp, fade)
    return replace(psf.with_layers(cores, source.knots), cone=cone)


class _Given:
    """An array. Light that would leave the stack wherever it started is cut off."""

    knots = (0.0,)

    def __init__(self, values: Light, size: Triple) -> None:
        self.reach = np.minimum(np.array(values.shape) // 2, np.maximum(np.subtract(size, 1), 32))
        self._values = values

    def near(self) -> list[Light]:
        return [_sized(self._values, self.reach)]

    def binned(self, index: int, near: Light, bin_size: int) -> Light:
        return binned(near, bin_size).clip(0)


class _Modelled:
    """Optics. Their PSF is as wide as the frame and twice as deep, unless it fades before that."""

    def __init__(self, optics: Optics, spacing: Sequence[float], size: Triple) -> None:
        self._steps, core = spacing, np.array(optics.core_shape(spacing)) // 2
        # Focusing by a step moves further, or less far, into a sample of another index.
        sample = optics.sample_index or optics.immersion
        span = (size[0] - 1) * spacing[0] * sample / optics.immersion
        aberration = abs(sample - optics.immersion) * min(optics.na / sample, 1) ** 4 * span
        count = min(1 + math.ceil(2 * aberration / optics.wavelength - 0.1), _MOST_LAYERS)
        places = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
        self.knots = tuple((places * (size[0] - 1)).tolist())
        self._optics = [replace(optics, depth=optics.depth + place * span) for place in places]

        depth = max(size[0] - 1, core[0])
        if optics.modality != "widefield":
            shape = 2 * depth + 1, *(4 * core[1:] + 1)
            light = self._optics[-1].light(spacing, shape).sum((1, 2))
            lit = offsets(len(light))[light > _FAINT_PLANE * light.max()]
            depth = max(np.abs(lit).max(), core[0])
        slope = min(math.tan(math.asin(min(optics.na, sample) / optics.immersion)), 2.5)
        across = np.minimum(depth * spacing[0] * slope / np.array(spacing[1:]), max(size[1:]) // 2)
        if optics.modality not in ("widefield", "light-sheet"):
            across = np.minimum(across, core[1:] * max(1, optics.pinhole / 3))
        self.reach = np.array([depth, *np.maximum(across, core[1:])], int)
        self._near = np.minimum(self.reach, (6 if count > 1 else 4, 3, 3) * core)

    def near(self) -> list[Light]:
        return [optics.light(self._steps, 2 * self._near + 1) for optics in self._optics]

    def binned(self, index: int, near: Light, bin_size: int) -> Light:
        scale = np.array([1, bin_size, bin_size])
        reach = np.rint(self.reach / scale).astype(int)
        light = self._optics[index].light(self._steps * scale, 2 * reach + 1)
        # A bin is too large to be sampled evenly at the focus, so there the pixels are summed.
        inner = np.clip((self._near - scale // 2) // scale, 0, np.array(light.shape) // 2)
        light[_centre(light.shape, inner)] = _sized(binned(near, bin_size), inner)
        return light


def binned(psf: Light, size: int) -> Light:
    """The light in bins of `size` × `size` pixels, of which one is centred on the PSF."""
    for axis in (1, 2):
        pixels = offsets(psf.shape[axis])
        bins = offsets(2 * math.ceil(pixels[-1] / size) + 1)[:, None] * size
        overlap = np.clip((size + 1) / 2 - np.abs(pixels - bins), 0, 1)
        psf = np.moveaxis(np.tensordot(overlap, psf, (1, axis)), 0, axis)
    return psf


def _fade(shape: Sequence[int], radii: np.ndarray) -> Light:
    """Whole up to half of the radii, and fading to nothing at them."""
    fades = (
        np.sin(np.pi / 2 * np.clip((r // 1 + 1 - np.abs(offsets(n))) / (r / 2 + 1), 0, 1)) ** 2
        for n, r in zip(shape, radii, strict=True)
    )
    return functools.reduce(np.multiply.outer, fades)


def _has_sharp_tail(psf: Light, radii: np.ndarray, bin_size: int) -> bool:
    """Whether much detail that bins cannot hold lies outside the core, as in a beam with lobes."""
    around = _cropped(psf, 3 * radii)
    smooth = ndimage.uniform_filter(around, (1, 3, 3))  # a measured PSF's noise does not count
    side = 2 * bin_size + 1
    detail = np.square(smooth - ndimage.uniform_filter(smooth, (1, side, side)))
    return bool(_sized(detail, radii).sum() < (1 - _SHARP_TAIL) * detail.sum())


def _cropped(psf: Light, radii: np.ndarray) -> Light:
    return _sized(psf, np.minimum(radii, np.array(psf.shape) // 2))


def _sized(psf: Light, radii: np.ndarray) -> Light:
    """Cut, or padded with zeros, to these radii."""
    radii = np.asarray(radii, int)
    lacking = np.maximum(radii - np.array(psf.shape) // 2, 0)
    padded = np.pad(psf, np.c_[lacking, lacking]) if lacking.any() else psf
    return padded[_centre(padded.shape, radii)]


def _centre(shape: Sequence[int], radii: np.ndarray) -> Window:
    return window_at(np.floor_divide(shape, 2) - radii, (2 * radii + 1).tolist())
