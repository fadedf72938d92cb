"""Simulate damage on a good image, so that a restoration can be scored against the truth."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import signal

from napari_kreg.analysis.filters import decimate
from napari_kreg.analysis.layout import Layout, as_floats
from napari_kreg.image import arrays, windows
from napari_kreg.options import OPTIONS, entry
from napari_kreg.options.values import NOT_NEGATIVE, OneOf, budget, each, require_room_for
from napari_kreg.resolve.measuring import read_planes
from napari_kreg.runtime.dtypes import float_dtype
from napari_kreg.runtime.progress import Callback

__all__ = [
    "PATTERNS",
    "Degraded",
    "degrade",
    "dust_mask",
    "lines_mask",
    "random_mask",
    "scratches_mask",
]

Seed = int | np.random.Generator

_DRAWN_AT_ONCE = 2**16
_BYTES_PER_PIXEL = 70  # of a slab with its halo


@dataclass(frozen=True)
class Degraded:
    """A simulated acquisition, with what is needed to restore it.

    `mask` is True at the missing pixels, and has the shape of `image` without its channel axis.
    `psf` has sum 1 and is sampled at the original pixel size; it is a dict if the channels have
    their own. Each is None if not applied.
    """

    image: np.ndarray
    mask: np.ndarray | None
    psf: Any


def random_mask(shape: Sequence[int], *, fraction: float = 0.8, seed: Seed = 0) -> np.ndarray:
    """A sparse scan: each pixel is missing with probability `fraction`.

    Parameters
    ----------
    shape
        Of the mask.
    fraction
        The share of the pixels that is missing.
    seed
        A number, or a NumPy generator.

    Returns
    -------
    ndarray of bool
        True where a pixel is missing.

    Examples
    --------
    >>> round(float(random_mask((100, 100), fraction=0.5).mean()), 1)
    0.5
    """
    _check_fraction(fraction)
    rng, mask = np.random.default_rng(seed), np.empty(tuple(shape), bool)
    for part in np.array_split(mask.reshape(-1), mask.size // _DRAWN_AT_ONCE + 1):
        np.less(rng.random(part.size), fraction, out=part)
    return mask


def lines_mask(
    shape: Sequence[int], *, fraction: float | None = None, seed: Seed = 0
) -> np.ndarray:
    """Dropped lines: bands of 1 to 3 rows, height/20 of them or enough to cover `fraction`.

    Parameters
    ----------
    shape
        Of the mask: its height and width.
    fraction
        The share to cover, if not the usual number of bands.
    seed
        A number, or a NumPy generator.

    Returns
    -------
    ndarray of bool
        True where a pixel is missing.

    Examples
    --------
    >>> mask = lines_mask((40, 30))
    >>> bool((mask == mask[:, :1]).all())
    True
    """

    def add_band(mask: np.ndarray, rng: np.random.Generator) -> None:
        rows = min(int(rng.integers(1, 4)), len(mask))
        top = rng.integers(len(mask) - rows + 1)
        mask[top : top + rows] = True

    return _scatter(add_band, shape, max(shape[0] // 20, 1), fraction, seed)


def scratches_mask(
    shape: Sequence[int], *, fraction: float | None = None, seed: Seed = 0
) -> np.ndarray:
    """Scratches: straight lines 3 to 7 px wide, 12 of them or enough to cover `fraction`.

    Parameters
    ----------
    shape
        Of the mask: its height and width.
    fraction
        The share to cover, if not the usual number of lines.
    seed
        A number, or a NumPy generator.

    Returns
    -------
    ndarray of bool
        True where a pixel is missing.

    Examples
    --------
    >>> bool(scratches_mask((200, 200), fraction=0.1).mean() >= 0.1)
    True
    """

    def add_scratch(mask: np.ndarray, rng: np.random.Generator) -> None:
        start, end = rng.random((2, 2)) * mask.shape - 0.5
        _stroke(mask, start, end, rng.integers(3, 8) / 2)

    return _scatter(add_scratch, shape, 12, fraction, seed)


def dust_mask(shape: Sequence[int], *, fraction: float | None = None, seed: Seed = 0) -> np.ndarray:
    """Dust: discs of radius 4 to 12 px, 60 of them or enough to cover `fraction`.

    Parameters
    ----------
    shape
        Of the mask: its height and width.
    fraction
        The share to cover, if not the usual number of discs.
    seed
        A number, or a NumPy generator.

    Returns
    -------
    ndarray of bool
        True where a pixel is missing.

    Examples
    --------
    >>> bool(dust_mask((200, 200), fraction=0.1).mean() >= 0.1)
    True
    """

    def add_disc(mask: np.ndarray, rng: np.random.Generator) -> None:
        centre = rng.integers(mask.shape)
        _stroke(mask, centre, centre, int(rng.integers(4, 13)))

    return _scatter(add_disc, shape, 60, fraction, seed)


_MAKERS: dict[str, tuple[Callable[..., np.ndarray], float]] = {
    "random": (random_mask, 0.8),
    "lines": (lines_mask, 0.1),
    "scratches": (scratches_mask, 0.06),
    "dust": (dust_mask, 0.05),
}
PATTERNS = tuple(_MAKERS)


@entry
def degrade(
    image: Any,
    *,
    missing: str | None = None,
    fraction: float | None = None,
    psf: Any = None,
    boundary: str = "unknown",
    factor: int | Sequence[int] = 1,
    align: str = "center",
    gain: float = 0.0,
    noise: float | Sequence[float] = 0.0,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    seed: int = 0,
    memory: float | str | None = None,
    progress: Callback = None,
) -> Degraded:
    """Blur, decimate, add noise and drop pixels, in that order.

    Parameters
    ----------
    missing
        "random", "lines", "scratches", "dust" or None: the pattern of missing pixels, drawn anew
        for each plane. They are set to 0.
    fraction
        The share of pixels to drop; by default 0.8, 0.1, 0.06 and 0.05 for the four patterns.
    boundary
        With "unknown" the blur sees the image mirrored beyond the frame, and with "wrap" periodic.
    gain
        Image units per photon. Above 0 it adds photon noise, of variance ``gain * value``.
    noise
        The standard deviation of added Gaussian noise: one, or one for each channel.
    seed
        The same seed gives the same damage, though a plane that `memory` cuts into slabs gets
        other noise.
    $options

    Returns
    -------
    Degraded
        Its image keeps the dtype if pixels are only dropped, and else is float32 (float64 for
        float64). With `align="center"`, rows that fill no whole coarse pixel are dropped.

    Examples
    --------
    >>> damaged = degrade(np.ones((64, 64)), psf=1.5, factor=2, missing="lines", seed=1)
    >>> damaged.image.shape, damaged.mask.shape
    ((32, 32), (32, 32))
    """
    scene = read_planes(
        image, psf=psf, factor=factor, channel_axis=channel_axis, spatial_axes=spatial_axes
    )
    OneOf((None, *PATTERNS))("missing", missing)
    edges: Any = "wrap" if OPTIONS["boundary"].read("boundary", boundary) == "wrap" else "symmetric"
    align = OPTIONS["align"].read("align", align)
    image, source, steps = scene.image, Layout.of(scene.axes), scene.factor
    psfs: list[Any] = [one.values for one in scene.psfs]
    gain = NOT_NEGATIVE("gain", gain)
    sigmas = each("noise", noise, NOT_NEGATIVE, source.channels, "channels")
    target = _decimated(source, steps, align)

    values_change = psfs or max(steps) > 1 or gain > 0 or max(sigmas) > 0
    dtype = float_dtype(image.dtype) if values_change else image.dtype
    size = math.prod(target.shape) * (dtype.itemsize + (missing is not None))
    require_room_for("The result", size, "take a few planes at a time")
    output, image = np.empty(target.shape, dtype), arrays.computable("image", image)
    # Separate streams, so that turning the noise up does not move the holes.
    noise_rng, mask_rng = np.random.default_rng(seed).spawn(2)
    axis, slabs = _slabs(source, steps, psfs, memory)
    for frame, channel, slab in source.places("Degrading", slabs):
        spread = psfs[channel] if psfs else None
        # The halo goes on beyond the frame as the blur does.
        halo = 0 if spread is None or len(slabs) == 1 else spread.shape[axis] // 2
        lines = np.pad(np.arange(source.spatial_shape[axis]), halo, edges)
        window: list[Any] = [slice(None)] * len(steps)
        window[axis] = lines[slab.start : slab.stop + 2 * halo]
        clean = source.part(image, frame, channel, window)
        if values_change:
            blurred = _blurred(as_floats(clean), spread, edges)
            window[axis] = slice(halo, blurred.shape[axis] - halo)
            coarse = decimate(blurred[*window], steps, align)
            clean = _noisy(coarse, gain, sigmas[channel], noise_rng)
        first = slab.start // steps[axis]
        window[axis] = slice(first, first + clean.shape[axis])
        target.part(output, frame, channel, window)[...] = clean

    mask = None
    if missing is not None:
        drawn = _draw_planes(target, missing, fraction, mask_rng)
        np.copyto(output, np.zeros((), dtype), where=drawn)
        mask = drawn if target.channel is None else drawn.squeeze(target.channel)
    used = dict(enumerate(map(scene.unpadded, psfs)))
    blur = used.get(0) if scene.shares_one_psf or not used else used
    return Degraded(scene.unpadded(output), scene.unpadded(mask), blur)


def _slabs(
    source: Layout, steps: Sequence[int], psfs: list[np.ndarray], memory: Any
) -> tuple[int, list[slice]]:
    """The spatial axis along which a frame is cut, and parts of it that fit into memory."""
    shape = source.spatial_shape
    padded = np.add(shape, np.max([one.shape for one in psfs], axis=0) if psfs else 0)
    axis = int(np.argmax(shape))
    each, halos = _BYTES_PER_PIXEL * padded.prod() / padded[axis], 2 * (padded - shape)[axis]
    lines = budget(memory, each * min(halos + steps[axis], padded[axis])) / each
    length = shape[axis] if lines >= padded[axis] else (lines - halos) // steps[axis] * steps[axis]
    return axis, windows.cuts(shape[axis], int(length))


def _decimated(source: Layout, steps: Sequence[int], align: str) -> Layout:
    shape = list(source.shape)
    for axis, step in zip(source.spatial, steps, strict=True):
        if step > shape[axis]:
            raise ValueError(f"factor {step} is larger than axis {axis}, of {shape[axis]} pixels.")
        shape[axis] = shape[axis] // step if align == "center" else -(-shape[axis] // step)
    return replace(source, shape=tuple(shape))


def _blurred(values: np.ndarray, psf: np.ndarray | None, edges: Any) -> np.ndarray:
    """By a PSF centred at `shape // 2`. `edges` is the mode in which the frame is padded."""
    if psf is None:
        return values
    if not np.isfinite(values).all():
        raise ValueError("image holds NaN or infinite values: inpaint them before blurring it.")
    padded = np.pad(values, [((n - 1) // 2, n // 2) for n in psf.shape], edges)
    return signal.convolve(padded, psf, mode="valid")


def _noisy(values: np.ndarray, gain: float, noise: float, rng: np.random.Generator) -> np.ndarray:
    if gain > 0:
        lit = np.isfinite(values) & (values > 0)
        photons = np.where(lit, values / gain, 0)
        if photons.max() > 1e18:
            raise ValueError(f"gain {gain} is too small for values up to {values[lit].max():g}.")
        values = np.where(lit, gain * rng.poisson(photons), values)
    return values + rng.normal(0, noise, values.shape) if noise > 0 else values


def _draw_planes(
    layout: Layout, pattern: str, fraction: float | None, rng: np.random.Generator
) -> np.ndarray:
    make, usual_fraction = _MAKERS[pattern]
    shape = [1 if axis == layout.channel else n for axis, n in enumerate(layout.shape)]
    planes = Layout(tuple(shape), layout.channel, layout.spatial[-2:])
    mask = np.zeros(shape, bool)
    fraction = usual_fraction if fraction is None else fraction
    for frame in planes.frames():
        planes.frame(mask, frame)[0] = make(planes.spatial_shape, fraction=fraction, seed=rng)
    return mask


def _check_fraction(fraction: float) -> None:
    if not 0 <= fraction < 1:
        raise ValueError(f"fraction must be at least 0 and below 1, but is {fraction!r}.")


def _scatter(
    add: Callable[[np.ndarray, np.random.Generator], None],
    shape: Sequence[int],
    count: int,
    fraction: float | None,
    seed: Seed,
) -> np.ndarray:
    """Add `count` marks to an empty plane, or as many as it takes to cover `fraction` of it."""
    if len(shape) != 2:
        raise ValueError(f"shape must be (height, width), but is {tuple(shape)}.")
    rng = np.random.default_rng(seed)
    mask = np.zeros(shape, bool)
    if fraction is None:
        for _ in range(count):
            add(mask, rng)
        return mask
    _check_fraction(fraction)
    while np.count_nonzero(mask) < fraction * mask.size:
        add(mask, rng)
    return mask


def _stroke(mask: np.ndarray, start: np.ndarray, end: np.ndarray, radius: float) -> None:
    """Set the pixels within `radius` of the segment from `start` to `end`."""
    low = np.maximum(np.floor(np.minimum(start, end) - radius), 0).astype(int)
    high = np.minimum(np.ceil(np.maximum(start, end) + radius) + 1, mask.shape).astype(int)
    box = np.s_[low[0] : high[0], low[1] : high[1]]
    rows, columns = (grid - origin for grid, origin in zip(np.ogrid[box], start, strict=True))
    down, across = end - start
    along = np.clip((rows * down + columns * across) / max(down**2 + across**2, 1e-12), 0, 1)
    mask[box] |= (rows - along * down) ** 2 + (columns - along * across) ** 2 <= radius**2
