"""Give a fill the noise of its surroundings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.fills.error_model import local_mean
from napari_kreg.analysis.fills.holes import Holes
from napari_kreg.analysis.texture import NoiseCurve, fine_detail
from napari_kreg.options import entry
from napari_kreg.resolve import read_scene
from napari_kreg.runtime.dtypes import cast
from napari_kreg.runtime.progress import Callback, report

_NEARBY = 12  # px
_ENOUGH_SAMPLES = 100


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
    layout, margin = holes.layout, holes.margin
    if not isinstance(holes.image, np.ndarray):
        return scene.unpadded(_lazily(holes, seed))
    output = holes.image.copy()
    places = list(itertools.product(layout.frames(), holes.parts()))
    for done, (frame, part) in enumerate(places):
        report(done / len(places), "Adding grain")
        inner = layout.within(frame, part)
        if not holes.mask[inner].any():
            continue
        around = [slice(max(side.start - margin, 0), side.stop + margin) for side in part]
        values, missing = layout.read(holes.image, holes.mask, layout.within(frame, around))
        corner = [at.start or 0 if isinstance(at, slice) else at for at in inner]
        grainy = _grainy(values, missing, [seed, *corner])
        crop = [
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, around, strict=True)
        ]
        target, own = layout.frame(output, inner), layout.frame(holes.mask, inner) != 0
        target[own] = cast(grainy[:, *crop][own], output.dtype)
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
        frame = tuple(0 if a in layout.looped else slice(None) for a in range(block.ndim))
        values, missing = layout.read(block, mask, frame)
        corner = [sum(sizes[:number]) for sizes, number in zip(chunks, block_id, strict=True)]
        own = layout.frame(mask, frame) != 0
        grainy = _grainy(values, missing, [seed, *corner])
        layout.frame(block, frame)[own] = cast(grainy[own], block.dtype)
        return block

    image, mask = (da.asarray(array).rechunk(tuple(chunks)) for array in (holes.image, holes.mask))
    depth = {axis: holes.margin for axis in layout.spatial if len(chunks[axis]) > 1}
    meta = np.empty((0,) * image.ndim, image.dtype)
    return da.map_overlap(one_chunk, image, mask, depth=depth, boundary="none", meta=meta)


def _grainy(frame: np.ndarray, missing: np.ndarray, seed: list[int]) -> np.ndarray:
    rng = np.random.default_rng(seed)
    for values, holes in zip(frame, missing, strict=True):
        if holes.any() and not holes.all():
            values[holes] += _lacking_noise(values, holes)[holes] * rng.normal(size=holes.sum())
    return frame


def _lacking_noise(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The standard deviation to add at each pixel, given the noise that the fill already has."""
    finite = np.isfinite(values)
    values = np.where(finite, values, values[finite].mean())
    brightness = ndimage.uniform_filter(values, 3)
    samples = _noise_samples(np.where(missing, np.nan, values))
    expected = NoiseCurve.fit(brightness, samples)(brightness)
    wanted = _local_power(samples, expected, prior=1.0)
    present = _local_power(_noise_samples(np.where(missing, values, np.nan)), expected, prior=0.0)
    return expected * np.sqrt(np.maximum(wanted - present, 0))


def _noise_samples(known: np.ndarray) -> np.ndarray:
    """Noise of unit gain at each pixel where it can be seen, by the best filter the mask allows."""
    samples = fine_detail(known)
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
