"""Give a fill the noise of its surroundings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.fills.error_model import local_mean
from napari_kreg.analysis.fills.holes import Holes
from napari_kreg.analysis.filters import robust_std
from napari_kreg.analysis.layout import Layout
from napari_kreg.image.windows import Piece, start_of, within
from napari_kreg.options import entry
from napari_kreg.resolve import read_scene
from napari_kreg.runtime.dtypes import cast
from napari_kreg.runtime.progress import Callback, report

_NEARBY = 12  # px
_ENOUGH_SAMPLES, _MOST_SAMPLES = 100, 250_000
_SAMPLES_PER_LEVEL, _MOST_LEVELS = 200, 24


@entry
def add_grain(
    filled: Any,
    mask: Any,
    *,
    seed: int = 0,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    progress: Callback = None,
) -> Any:
    """Add white noise to the pixels under `mask`, until they are as noisy as the known ones.

    A fill is smoother than measured pixels, which can mislead a threshold or a texture feature.
    The noise follows each channel's brightness and its surroundings, as photon noise does. It
    makes the fill look real, and less accurate.

    Parameters
    ----------
    filled
        The result of `inpaint`.
    seed
        The same seed gives the same grain.
    $options

    Returns
    -------
    array
        With the dtype and the known pixels of `filled`. It is a Dask array if that is lazy.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> mask = np.zeros((64, 64), bool)
    >>> mask[20:44, 20:44] = True
    >>> image[mask] = 100
    >>> round(float(add_grain(image, mask)[mask].std()))
    5
    """
    scene = read_scene(
        filled, mask, channel_axis=channel_axis, spatial_axes=spatial_axes
    ).in_planes()
    holes = Holes(scene)
    if holes.mask is None:
        raise ValueError("mask is None: give the pixels that were filled.")
    if not isinstance(holes.image, np.ndarray):
        return scene.unpadded(_lazily(holes, seed))
    layout, output = holes.layout, holes.image.copy()
    places = list(itertools.product(layout.frames(), holes.parts()))
    for done, (frame, part) in enumerate(places):
        report(done / len(places), "Adding grain")
        piece = Piece.of(part, holes.margin, layout.spatial_shape)
        own, around = (layout.within(frame, window) for window in piece)
        if holes.mask[own].any():
            block = holes.image[around].copy()
            _add_to(block, holes.mask[around], layout, [seed, *start_of(own)])
            output[own] = block[within(own, around)]
    return scene.unpadded(output)


def _lazily(holes: Holes, seed: int) -> Any:
    """The same pixels as for an array in memory, one chunk per part."""
    import dask.array as da

    layout = holes.layout
    chunks: list[tuple[int, ...]] = [(1,) * n for n in layout.shape]
    if layout.channel is not None:
        chunks[layout.channel] = (layout.channels,)
    for axis, cuts in zip(layout.spatial, holes.cuts(), strict=True):
        chunks[axis] = tuple(np.diff(cuts).tolist())

    def one_chunk(block: np.ndarray, mask: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        block = np.array(block)
        corner = [sum(sizes[:number]) for sizes, number in zip(chunks, block_id, strict=True)]
        _add_to(block, mask, layout, [seed, *corner])
        return block

    image, mask = (da.asarray(array).rechunk(tuple(chunks)) for array in (holes.image, holes.mask))
    depth = {axis: holes.margin for axis in layout.spatial if len(chunks[axis]) > 1}
    meta = np.empty((0,) * image.ndim, image.dtype)
    return da.map_overlap(one_chunk, image, mask, depth=depth, boundary="none", meta=meta)


def _add_to(block: np.ndarray, mask: Any, layout: Layout, seed: list[int]) -> None:
    """`block` is a window of one frame, with all of the image's axes."""
    rng, (frame, missing) = np.random.default_rng(seed), layout.read(block, mask)
    for values, holes in zip(frame, missing, strict=True):
        if holes.any() and not holes.all():
            values[holes] += _lacking_noise(values, holes)[holes] * rng.normal(size=holes.sum())
    filled = layout.frame(mask) != 0
    layout.frame(block)[filled] = cast(frame[filled], block.dtype)


def _lacking_noise(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The standard deviation to add at each pixel, given the noise that the fill already has."""
    finite = np.isfinite(values)
    values = np.where(finite, values, values[finite].mean())
    brightness = ndimage.uniform_filter(values, 3)
    samples = _noise_samples(np.where(missing, np.nan, values))
    expected = _by_brightness(brightness, samples)
    wanted = _local_power(samples, expected, prior=1.0)
    present = _local_power(_noise_samples(np.where(missing, values, np.nan)), expected, prior=0.0)
    return expected * np.sqrt(np.maximum(wanted - present, 0))


def _by_brightness(brightness: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """At each pixel, the standard deviation of the noise samples that are about as bright."""
    usable = np.flatnonzero(np.isfinite(samples) & np.isfinite(brightness))
    if not usable.size:
        return np.zeros(brightness.shape)
    usable = usable[:: usable.size // _MOST_SAMPLES + 1]
    levels, noise = brightness.ravel()[usable], samples.ravel()[usable]
    count = int(np.clip(usable.size // _SAMPLES_PER_LEVEL, 1, _MOST_LEVELS))
    groups = np.array_split(np.argsort(levels, kind="stable"), count)
    means = [levels[group].mean() for group in groups]
    return np.interp(brightness, means, [robust_std(noise[group]) for group in groups])


def _noise_samples(known: np.ndarray) -> np.ndarray:
    """Noise of unit gain at each pixel where it can be seen, by the best filter the mask allows."""
    # Second differences along both axes are blind to ramps and stripes.
    samples = _difference(_difference(known, [1, -2, 1], -2), [1, -2, 1], -1)
    for taps in ([1, -2, 1], [1, 0, -2, 0, 1], [1, -1], [1, 0, -1], [1, 0, 0, 0, -1]):
        if np.isfinite(samples).sum() >= max(_ENOUGH_SAMPLES, 0.02 * np.isfinite(known).sum()):
            break
        for axis in (-2, -1):
            samples = np.where(np.isnan(samples), _difference(known, taps, axis), samples)
    return samples


def _difference(known: np.ndarray, taps: list[int], axis: int) -> np.ndarray:
    """Like a correlation, but a NaN under a zero tap does not matter."""
    unknown = np.isnan(known).astype(float)
    spoilt = ndimage.correlate1d(unknown, np.abs(taps), axis, mode="constant", cval=1) > 0
    result = ndimage.correlate1d(np.nan_to_num(known), taps, axis) / np.linalg.norm(taps)
    return np.where(spoilt, np.nan, result)


def _local_power(samples: np.ndarray, expected: np.ndarray, prior: float) -> np.ndarray:
    """The nearby mean of (sample / expected)², which tends to `prior` where there are none."""
    seen = np.isfinite(samples) & (expected > 0)
    power = np.zeros(samples.shape)
    power[seen] = np.minimum((samples[seen] / expected[seen]) ** 2, 9)  # edges are not noise
    radii = np.full(samples.ndim, _NEARBY)
    return (local_mean(power, radii) + 0.01 * prior) / (
        local_mean(seen.astype(float), radii) + 0.01
    )
