"""One frame of a series, with what is needed to compare it with others."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_kreg.method.grids import SPACE, Widths, binned, noise_gain, smoothed
from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.method.series.warping import Warpable
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import Spacing, Triple, triple

Variance = Callable[[Array], Array]  # of the noise, at each brightness of a (channel, …) array

# The noise is tabulated at brightnesses that are evenly spaced near zero, and geometrically beyond.
_KNOTS, _FINEST, _FARTHEST = 301, 0.03, 9.0
_SHORTEST = 12  # cells along an axis of the coarsest level
_NODE = 4  # cells between the nodes of a flow
_SOFTENING = 0.7  # cells


def noise_curve(laws: Sequence[Callable[[float], float]]) -> Variance:
    """From each channel's variance at one brightness, for values whose range is about 1."""
    knots = np.sinh(np.linspace(-_FARTHEST, _FARTHEST, _KNOTS)) * _FINEST
    tables = np.array([[law(knot) for knot in knots.tolist()] for law in laws], np.float32)
    # Where no photon came, the next frame may have one.
    least = np.array([[0.01 * law(0.5) + 1e-9] for law in laws], np.float32)
    tables = np.maximum(tables, least)
    firsts = _KNOTS * np.arange(len(laws)).reshape(-1, 1, 1, 1)

    def variance(brightness: Array) -> Array:
        place = np.arcsinh(brightness / np.float32(_FINEST))
        place = (place + _FARTHEST) * ((_KNOTS - 1) / (2 * _FARTHEST)) + 0.5
        return np.asarray(tables.take(np.clip(place, 0, _KNOTS - 1).astype(np.intp) + firsts))

    return variance


@dataclass(frozen=True)
class Grid:
    """A level of the pyramid. Frames are compared on the first, whose cells are two pixels wide."""

    size: Triple
    cell: Triple  # in pixels
    steps: Spacing  # the sides of a cell, relative to its shortest

    @classmethod
    def pyramid(cls, size: Triple, spacing: Spacing) -> list["Grid"]:
        grids = [cls(size, (1, 1, 1), spacing)]
        while max((last := grids[-1]).size) >= 2 * _SHORTEST:
            long = np.array(last.size) >= 2 * _SHORTEST
            finest = np.min(last.steps, where=long, initial=np.inf)
            halved = 1 + (long & (np.array(last.steps) < 1.5 * finest))
            steps, coarser = last.steps * halved, -(-np.array(last.size) // halved)
            z, y, x = (steps / steps.min()).tolist()
            grids.append(cls(triple(coarser), triple(last.cell * halved), (z, y, x)))
        return grids[1:] or grids

    @cached_property
    def node(self) -> Triple:
        """In cells."""
        cells = np.clip(np.round(_NODE / np.array(self.steps)), 2, np.maximum(self.size, 2))
        return triple(cells - (np.array(self.size) == 1))

    @cached_property
    def node_in_pixels(self) -> Triple:
        return triple(np.multiply(self.node, self.cell))

    @cached_property
    def nodes(self) -> Triple:
        return triple(-(-np.array(self.size) // self.node))

    def widths(self, cells: float) -> Widths:
        """Of a round Gaussian."""
        return tuple(cells / step for step in self.steps)


class Level:
    """A frame on one grid."""

    def __init__(self, grid: Grid, means: Array, known: Array, variance: Variance) -> None:
        self.grid, self.means, self.known = grid, means, known
        self.soft = smoothed(means, grid.widths(_SOFTENING))
        self.gain = noise_gain(grid.widths(_SOFTENING), grid.size)
        self.variance = variance(smoothed(self.soft, grid.widths(1.0))) / math.prod(grid.cell)

    @cached_property
    def warpable(self) -> Warpable:
        return Warpable(np.concatenate([self.soft, self.known]))

    @cached_property
    def slopes(self) -> Array:
        """The expected gradient: the measured one, less the share of it that is noise."""
        axes = [axis for axis in SPACE if self.grid.size[axis] > 1]
        slopes = np.zeros((len(axes), *self.soft.shape), np.float32)
        noise = 0.45 * self.gain * self.variance
        for slope, axis in zip(slopes, axes, strict=True):
            slope[...] = np.gradient(self.soft, axis=axis)
            energy = smoothed(np.square(slope), self.grid.widths(2.0))
            slope *= np.maximum(1 - noise / np.maximum(energy, noise), 0.1)
        return slopes


class Frame:
    """(channel, z, y, x) values. Those that are missing are filled smoothly."""

    def __init__(self, values: Array, missing: Mask, grids: list[Grid], variance: Variance) -> None:
        self.missing, self.is_whole = missing, not missing.any()
        if not self.is_whole:
            spacing = np.divide(grids[0].steps, grids[0].cell)
            values = smooth_fill(values, ~missing, tuple(spacing / spacing.min()))
        self.pixels = Warpable(values)
        self.values = self.pixels.image
        self.known = None if self.is_whole else Warpable((~missing).astype(np.float32))
        self.levels: list[Level] = []
        means, known, cell = values, (~missing).astype(np.float32), (1, 1, 1)
        for grid in grids:
            ratio, cell = triple(np.floor_divide(grid.cell, cell)), grid.cell
            means, known = binned(means, ratio), binned(known, ratio)
            self.levels.append(Level(grid, means, known, variance))
