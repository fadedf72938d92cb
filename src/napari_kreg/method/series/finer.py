"""The frames' pixels on a finer grid, where shifts by fractions of a pixel put them."""

from collections.abc import Sequence

import numpy as np

from napari_kreg.method.series.frame import Frame
from napari_kreg.method.series.grids import interpolated, repeated, smoothed
from napari_kreg.method.series.merging import Merged
from napari_kreg.method.series.motion import followed
from napari_kreg.method.series.warping import SHARP, Warpable
from napari_kreg.method.series.window import Neighbour
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple, triple

_ROUNDS = 3


def scattered(
    frame: Frame, neighbours: Sequence[Neighbour], merged: Merged, factor: Triple
) -> tuple[Array, Array, Array]:
    """Samples of the blurred scene on the fine grid: their means, weights, and a smooth estimate.

    A frame's own pixel `i` is the fine pixel `factor · i`. Any other goes to the nearest one,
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

    add(pixels * scale, frame.values, (~frame.missing).astype(np.float32))
    for neighbour, weights in zip(neighbours, merged.weights, strict=True):
        progress.report()
        flow, (gain, offset) = neighbour.flow, neighbour.brightness
        back = -(followed(-flow, flow, grid) + flow)
        moved, _ = Warpable(weights).along(back / np.reshape(grid.cell, (3, 1, 1, 1)), grid.node, 2)
        weights = repeated(moved, grid.cell, size) * ~neighbour.frame.missing
        places = (pixels + interpolated(back, grid.node_in_pixels, size)) * scale
        add(places, gain * neighbour.frame.values + offset, weights)

    sums, counts = sums.reshape(channels, *fine), counts.reshape(channels, *fine)
    moments = moments.reshape(channels, 3, *fine)
    smooth, widths = _enlarged(merged.mean, factor), tuple(0.3 * f * (f > 1) for f in factor)
    density = smoothed(counts, widths) + np.float32(0.5 / np.prod(factor))
    for _ in range(_ROUNDS):
        corrected = sums.copy()
        for axis in np.flatnonzero(np.array(size) > 1):
            corrected -= moments[:, axis] * np.gradient(smooth, axis=axis + 1)
        smooth = smooth + smoothed(corrected - counts * smooth, widths) / density
    return corrected / np.maximum(counts, np.float32(1e-6)), counts, smooth


def _enlarged(image: Array, factor: Triple) -> Array:
    result = np.empty((len(image), *np.multiply(image.shape[1:], factor)), np.float32)
    source = Warpable(image)
    for phase in np.ndindex(factor):
        flow = np.divide(phase, factor).reshape(3, 1, 1, 1)
        at = (slice(first, None, step) for first, step in zip(phase, factor, strict=True))
        result[:, *at] = source.along(flow, (1, 1, 1), SHARP)[0]
    return result
