"""The frames' pixels on a finer grid, where shifts by fractions of a pixel put them."""

import math
from collections.abc import Sequence

import numpy as np

from napari_kreg.method.grids import binned, interpolated, repeated, smoothed
from napari_kreg.method.series.frame import Frame
from napari_kreg.method.series.merging import Merged
from napari_kreg.method.series.motion import undone
from napari_kreg.method.series.warping import LINEAR, SHARP, Warpable
from napari_kreg.method.series.window import Neighbour, Series
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple, triple

_ROUNDS = 3


def aliasing(frame: Frame) -> Array:
    """On cells, the variance by which coarse frames differ merely because they are shifted."""
    level, finest = frame.levels[0], frame.values
    for _ in range(4):
        finest = finest - smoothed(finest, (0.7, 0.7, 0.7))
    energy = smoothed(binned(np.square(finest), level.grid.cell), level.grid.widths(1.0))
    return np.maximum(energy - 0.3 * level.variance * math.prod(level.grid.cell), 0)


def on_a_finer_grid(
    series: Series,
    frame: Frame,
    neighbours: Sequence[Neighbour],
    merge: Merged,
    factor: Triple,
    noise: float,
    share: Array,
) -> tuple[Array, float, Array]:
    """The blurred scene, and the mean's `noise` and `share` as they are for that.

    A misplaced sample would be sharpened into false detail. So the neighbours must predict the
    frame's own pixels, and what they miss of those counts as noise.
    """
    mean, counts, smooth, misfit = _scattered(frame, neighbours, merge, factor)
    near = tuple(1.5 / step for step in series.spacing)
    variance = series.variance(smoothed(frame.values, near))
    excess = np.maximum(smoothed(misfit, near) / variance - 1.6, 0)
    hidden = interpolated(aliasing(frame), frame.levels[0].grid.cell, excess.shape).clip(0)
    share = share / (1 + np.square(excess / (0.3 * hidden / variance + 0.6)))
    noise *= 0.8 * math.prod(factor)
    taken = 0.5 * np.minimum(counts * noise, 1)
    noise += 1.5 * float(np.average(excess, weights=share * np.sqrt(hidden / variance) + 1e-9))
    return smooth + taken * (mean - smooth), noise, share


def _scattered(
    frame: Frame, neighbours: Sequence[Neighbour], merged: Merged, factor: Triple
) -> tuple[Array, Array, Array, Array]:
    """On the fine grid: the samples' means and counts, and an estimate that has no gaps. Also the
    squared error with which the neighbours predict the frame's own pixels.

    The frame's own pixel `i` is the fine pixel `factor · i`. Any other goes to the nearest one,
    corrected by the scene's slope for the rest of the way.
    """
    grid, size = frame.levels[0].grid, frame.values.shape[1:]
    channels, fine = len(frame.values), triple(np.multiply(size, factor))
    scale, limits = (np.reshape(each, (3, 1, 1, 1)).astype(np.float32) for each in (factor, fine))
    pixels = np.indices(size, np.float32)
    sums, counts = np.zeros((2, channels, np.prod(fine)), np.float32)
    moments = np.zeros((channels, 3, np.prod(fine)), np.float32)

    def add(places: Array, values: Array, weights: Array) -> None:
        nearest = np.rint(places)
        inside = ((nearest >= 0) & (nearest < limits)).all(axis=0)
        at = np.ravel_multi_index(tuple(nearest[:, inside].astype(int)), fine)
        rest = (places - nearest)[:, inside]
        for channel, weight in enumerate(weights[:, inside]):
            counts[channel] += np.bincount(at, weight, counts.shape[1])
            sums[channel] += np.bincount(at, weight * values[channel][inside], counts.shape[1])
            for axis in np.flatnonzero(np.array(size) > 1):
                moments[channel, axis] += np.bincount(at, weight * rest[axis], counts.shape[1])

    for neighbour, weights in zip(neighbours, merged.weights, strict=True):
        progress.report()
        flow, (gain, offset) = neighbour.flow, neighbour.brightness
        back = undone(flow, grid)
        in_cells = back / np.reshape(grid.cell, (3, 1, 1, 1))
        moved, _ = Warpable(weights).along(in_cells, grid.node, LINEAR)
        weights = repeated(moved, grid.cell, size) * ~neighbour.frame.missing
        places = (pixels + interpolated(back, grid.node_in_pixels, size)) * scale
        add(places, gain * neighbour.frame.values + offset, weights)

    sums, counts = sums.reshape(channels, *fine), counts.reshape(channels, *fine)
    moments = moments.reshape(channels, 3, *fine)
    own, known = (slice(None), *(slice(None, None, f) for f in factor)), ~frame.missing
    _, others = _fitted(sums, counts, moments, _enlarged(merged.others, factor), factor)
    misfit = np.square(frame.values - others[own]) * known
    sums[own] += frame.values * known
    counts[own] += known
    mean, smooth = _fitted(sums, counts, moments, others, factor)
    return mean, counts, smooth, misfit


def _fitted(
    sums: Array, counts: Array, moments: Array, smooth: Array, factor: Triple
) -> tuple[Array, Array]:
    """The samples' means at the fine pixels, and `smooth` once it has been drawn towards them."""
    widths = tuple(0.3 * f * (f > 1) for f in factor)
    density = smoothed(counts, widths) + np.float32(0.5 / np.prod(factor))
    for _ in range(_ROUNDS):
        corrected = sums.copy()
        for axis in np.flatnonzero(np.array(smooth.shape[1:]) > 1):
            corrected -= moments[:, axis] * np.gradient(smooth, axis=axis + 1)
        smooth = smooth + smoothed(corrected - counts * smooth, widths) / density
    return corrected / np.maximum(counts, np.float32(1e-6)), smooth


def _enlarged(image: Array, factor: Triple) -> Array:
    result = np.empty((len(image), *np.multiply(image.shape[1:], factor)), np.float32)
    source = Warpable(image)
    for phase in np.ndindex(factor):
        flow = np.divide(phase, factor).reshape(3, 1, 1, 1)
        at = (slice(first, None, step) for first, step in zip(phase, factor, strict=True))
        result[:, *at] = source.along(flow, (1, 1, 1), SHARP)[0]
    return result
