"""The mean of a frame and its neighbours, wherever they show the same thing but for noise."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from napari_kreg.method.grids import binned, interpolated, noise_gain, repeated, smoothed, spread
from napari_kreg.method.series.frame import Frame, Grid, Variance
from napari_kreg.method.series.window import Neighbour
from napari_kreg.runtime.jit import Array


class Test(NamedTuple):
    """Of the energy in a difference, which is 1 for noise. Lengths are in cells."""

    detail: float  # the difference is smoothed by so much; with 0, its pixels are taken singly
    window: float  # its square is averaged over so much
    passed: float  # up to this energy, the frames agree
    halved: float  # at this energy, they agree by half


_OF_A_NEIGHBOUR = (Test(0, 1.5, 1.3, 1.7), Test(0.6, 1.5, 1.9, 2.7))
# The mean has little noise, so these see fainter changes: small ones first, and then wide ones.
_OF_THE_MEAN = (Test(0, 0.5, 5, 7), Test(0.75, 0.3, 4.5, 7), Test(0.6, 4.0, 1.4, 2.0))
_SHADING = 1.8  # cells; a change this smooth is measured, and added to the mean
_FINE = 0.6  # cells; and one this fine, if several frames show it
_SHADING_PASSED = 1.2
_TINY = np.float32(1e-6)


class Merged(NamedTuple):
    mean: Array
    noise: Array  # its variance, as a share of the frame's; infinite where no frame saw the pixel
    agreement: Array  # 0 where the frame shows something that the mean lacks
    others: Array  # the mean without the frame, where there is one
    weights: list[Array]  # of each neighbour, on cells


def merged(
    frame: Frame, neighbours: Iterable[Neighbour], variance: Variance, slack: Array | float = 0.0
) -> Merged:
    """`slack` is a further variance, on cells, by which frames may differ and still agree."""
    level, values = frame.levels[0], frame.values
    cell, size = level.grid.cell, values.shape
    known = np.float32(1) if frame.is_whole else (~frame.missing).astype(np.float32)
    sums, total, squares = np.zeros((3, *size), np.float32)
    kept, shown = [], []
    for neighbour in neighbours:
        other, seen = neighbour.view()
        gain, offset = neighbour.brightness
        means = binned(other, cell)
        around = smoothed((means + level.means) / 2, level.grid.widths(0.8))
        mine, theirs = variance(around), variance((around - offset) / gain) * gain**2
        precision = mine.mean((1, 2, 3), keepdims=True) / theirs.mean((1, 2, 3), keepdims=True)
        difference = (values - other) * (seen * known)
        agreement = _agreement(difference, mine + theirs + slack, frame, _OF_A_NEIGHBOUR)
        kept.append(agreement * precision)
        shown.append((means, agreement * binned(seen, cell)))
        weights = repeated(kept[-1], cell, size) * seen
        total += weights
        squares += np.square(weights) / precision
        sums += weights * other

    others = sums / (total + _TINY)
    count = np.square(total) / (squares + _TINY)
    difference = (values - others) * known * (total > 0.01)
    around = smoothed(level.means - binned(difference, cell) / 2, level.grid.widths(0.8))
    noise = variance(around) * (1 + 1 / np.maximum(binned(count, cell), 0.5))
    usual = binned(others, cell)
    changes = [(means - usual) * weight for means, weight in shown]
    shading = _changes(binned(difference, cell), changes, noise / math.prod(cell), level.grid)
    shading = interpolated(shading, cell, size)
    difference -= shading * known * (total > 0.01)
    agreement = _agreement(difference, noise + slack, frame, _OF_THE_MEAN)
    # An event's faint skirt belongs to it.
    agreement = np.maximum(1 - 5 * smoothed(1 - agreement, level.grid.widths(1.1)), 0)
    whole = total + known
    mean = (sums + total * shading + known * values) / (whole + _TINY)
    left = np.where(whole > 0.05, (squares + known) / np.square(whole + _TINY), np.inf)
    agreement = np.clip(interpolated(agreement, cell, size), 0, 1)
    return Merged(np.where(whole > 0.05, mean, values), left, agreement, values - difference, kept)


def _agreement(difference: Array, variance: Array, frame: Frame, tests: tuple[Test, ...]) -> Array:
    """On cells. `variance` is that of the difference's pixels, if it is only noise."""
    grid, known = frame.levels[0].grid, frame.levels[0].known
    energies = {0.0: binned(np.square(difference), grid.cell) / variance}
    doubt = np.ones_like(variance)
    for test in tests:
        if test.detail not in energies:
            widths = grid.widths(test.detail)
            detail = smoothed(binned(difference, grid.cell), widths)
            gain = noise_gain(widths, grid.size) / math.prod(grid.cell)
            energies[test.detail] = np.square(detail) / (gain * variance)
        energy = energies[test.detail]
        energy = spread(energy / np.maximum(known, 0.1), known, grid.widths(test.window))
        doubt += np.square(np.clip((energy - test.passed) / (test.halved - test.passed), 0, 1e4))
    return 1 / doubt


def _changes(difference: Array, others: list[Array], variance: Array, grid: Grid) -> Array:
    """How a frame differs from the mean but for noise, given how the `others` do. All on cells.

    What brightens and fades does so in several frames, whose principal components show its shape
    with less noise than one frame can. The frame itself says how much of each it has.
    """
    sigma, widths = np.sqrt(variance), grid.widths(_SHADING)
    difference, gain = difference / sigma, noise_gain(widths, grid.size)
    changes = np.array(others or [0 * difference]) / sigma
    soft = (smoothed(changes, widths) / np.sqrt(gain)).reshape(len(changes), -1)
    values, courses = np.linalg.eigh(soft @ soft.T / difference.size)
    limit = (1 + np.sqrt(len(changes) / (difference.size * gain.mean()))) ** 2  # Marchenko, Pastur
    found = np.zeros_like(difference)
    if (values > limit).any():
        images = np.tensordot(courses[:, values > limit].T, changes, 1)
        shapes = _clear(images, grid, _SHADING) * smoothed(images, widths)
        images -= shapes
        shapes += _clear(images, grid, _FINE) * smoothed(images, grid.widths(_FINE))
        amounts = np.linalg.lstsq(shapes.reshape(len(shapes), -1).T, difference.ravel(), 1e-4)[0]
        found = np.tensordot(amounts, shapes, 1)
    found += _clear(difference, grid, _SHADING) * smoothed(difference - found, widths)
    return np.asarray(sigma * found)


def _clear(images: Array, grid: Grid, cells: float) -> Array:
    """From 0 to 1: how far the smooth part of images stands out from noise of variance 1."""
    widths, window = grid.widths(cells), grid.widths(min(2 * cells, _SHADING))
    energy = smoothed(np.square(smoothed(images, widths)) / noise_gain(widths, grid.size), window)
    return np.maximum(1 - _SHADING_PASSED / (energy + _TINY), 0)
