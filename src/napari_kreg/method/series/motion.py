"""The flow from one frame to another, by Lucas and Kanade's method, coarse to fine.

A flow is (3, z, y, x), in pixels, on the nodes of a grid. It is an affine motion, plus whatever
local motion stands out from the noise.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_kreg.method.grids import SPACE, binned, interpolated, noise_gain, smoothed
from napari_kreg.method.series.frame import Frame, Grid, Level
from napari_kreg.method.series.warping import LINEAR
from napari_kreg.runtime.jit import Array

_SEARCHED_CELLS = 20_000  # the most on which a jump is looked for
_WINDOWS = (3.0, 1.0)  # nodes; standard deviations of the windows for local motion
_SIGNIFICANT = 3.0  # χ² for each axis
_LARGEST_STEP = 1.5  # cells


class Brightness(NamedTuple):
    """`gain · value + offset` makes one frame as bright as another, in each channel."""

    gain: Array
    offset: Array


def flow_between(frame: Frame, other: Frame) -> Array:
    """Where the pixels of a frame are in another, with no idea of the motion."""
    grid = frame.levels[-1].grid
    flow = _jump(frame, other).reshape(3, 1, 1, 1) * np.ones(grid.nodes, np.float32)
    for index in reversed(range(len(frame.levels))):
        finer = frame.levels[index].grid
        ratio = np.divide(grid.node_in_pixels, finer.node_in_pixels)
        flow, grid = interpolated(flow, ratio, finer.nodes), finer
        for _ in range(2 if index else 1):
            flow, _ = refined(flow, frame, other, index)
    return flow


def refined(flow: Array, frame: Frame, other: Frame, index: int = 0) -> tuple[Array, Brightness]:
    """One Gauss-Newton step on a level. Cells that no motion explains count for little."""
    own = frame.levels[index]
    grid, channels = own.grid, len(own.soft)
    cell = np.reshape(grid.cell, (3, 1, 1, 1)).astype(np.float32)
    moved, inside = other.levels[index].warpable.along(flow / cell, grid.node, LINEAR)
    seen = np.square(own.known * moved[channels:]) * inside
    brightness = _brightness(own, moved[:channels], seen)
    error = own.soft - (brightness.gain * moved[:channels] + brightness.offset)
    misfit = smoothed(seen * np.square(error), grid.widths(1.2)) / own.gain
    weights = seen / np.maximum(2 * own.variance, misfit / 2)

    axes = [axis for axis in range(3) if grid.size[axis] > 1]
    if not axes:
        return flow, brightness
    weighted = own.slopes * weights
    cells = math.prod(grid.node)
    push = cells * binned((weighted * error).sum(axis=1), grid.node)
    hold = cells * binned(np.einsum("ac...,bc...->ab...", weighted, own.slopes), grid.node)
    current, flow = (flow / cell)[axes], flow.copy()
    change = _fitted(current, push, hold, grid, axes) - current
    flow[axes] = (current + np.clip(change, -_LARGEST_STEP, _LARGEST_STEP)) * cell[axes]
    return flow, brightness


def dense_flow(first: Array, second: Array, grid: Grid) -> Array:
    """On cells, by scikit-image. It follows cells that move on their own, and noise too."""
    from skimage.registration import optical_flow_ilk  # slow to import

    a, b = (smoothed(binned(x, grid.cell), grid.widths(0.7)).mean(axis=0) for x in (first, second))
    axes, flow = np.flatnonzero(np.array(a.shape) > 1), np.zeros((3, *a.shape), np.float32)
    if len(axes) > 1:
        found = optical_flow_ilk(a.squeeze(), b.squeeze(), radius=5, num_warp=3)
        flow[axes] = found.reshape(-1, *a.shape)
    return flow * np.reshape(grid.cell, (3, 1, 1, 1)).astype(np.float32)


def followed(first: Array, second: Array, grid: Grid) -> Array:
    """One flow, and then another from where it arrives."""
    return first + _seen_from(first, second, grid)


def undone(flow: Array, grid: Grid, share: float = 1.0) -> Array:
    """The flow on the way back, from the frame that lies at this share of it."""
    back = -share * flow
    for _ in range(5):
        back = -share * _seen_from(back, flow, grid)
    return back


def _seen_from(shift: Array, flow: Array, grid: Grid) -> Array:
    """`flow(x + shift(x))`. Beyond the frame, its affine part goes on."""
    axes = np.flatnonzero(np.array(grid.nodes) > 1)
    if not len(axes):
        return flow
    shape = [grid.nodes[axis] for axis in axes]
    moved = (shift / np.reshape(grid.node_in_pixels, (3, 1, 1, 1)))[axes].reshape(-1, *shape)
    places, result = np.indices(shape) + moved, flow.copy()
    basis, inverse = _affine_basis(grid.nodes)
    for axis in np.flatnonzero(flow.any(axis=(1, 2, 3))):
        terms = flow[axis].ravel() @ inverse
        affine = (terms @ basis).reshape(shape)
        local = flow[axis].reshape(shape) - affine
        local = ndimage.map_coordinates(local, places, order=1, mode="nearest")
        further = np.tensordot(2 * terms[1:] / (np.array(shape) - 1), moved, 1)
        result[axis] = (affine + further + local).reshape(grid.nodes)
    return result


def _fitted(current: Array, push: Array, hold: Array, grid: Grid, axes: list[int]) -> Array:
    """The flow, in cells, that the nodes' equations `hold · (flow − current) = push` support."""

    def pull(flow: Array) -> Array:
        return push + np.einsum("ab...,b...->a...", hold, current - flow)

    count = len(axes)
    flat, projection = _affine_basis(grid.nodes)
    terms, basis = len(flat), flat.reshape(-1, *grid.nodes)
    start = current.reshape(count, -1) @ projection
    affine = np.tensordot(start, basis, 1)
    products = (flat[:, None] * flat).reshape(terms**2, -1)
    normal = (hold.reshape(count**2, -1) @ products.T).reshape(count, count, terms, terms)
    normal = normal.transpose(0, 2, 1, 3).reshape(count * terms, -1).astype(float)
    right = (pull(affine).reshape(count, -1) @ flat.T).ravel()
    inverse = np.linalg.inv(normal + (1 + 1e-6 * normal.trace()) * np.eye(len(normal)))
    change = (inverse @ right).reshape(count, terms)
    # Turning and stretching are kept only as far as they stand out too.
    slopes = np.tile(np.arange(terms) > 0, count)
    if slopes.any():
        linear = (start + change).ravel()[slopes]
        evidence = linear @ np.linalg.solve(inverse[np.ix_(slopes, slopes)], linear)
        doubted = min(_SIGNIFICANT * len(linear) / (evidence + 1e-12), 1)
        towards = np.linalg.solve(inverse[np.ix_(slopes, slopes)], doubted * linear)
        change -= (inverse[:, slopes] @ towards).reshape(count, terms)
    flow = np.tensordot((start + change).astype(np.float32), basis, 1)

    node_steps = np.multiply(grid.steps, grid.node)
    for window in _WINDOWS:
        widths = tuple(window * node_steps.min() / node_steps)
        area = 1 / noise_gain(widths, grid.nodes)
        force, stiffness = smoothed(pull(flow), widths) * area, smoothed(hold, widths) * area
        local = _solved(stiffness, force)
        evidence = np.sum(local * force, axis=0)
        flow += local * np.maximum(1 - _SIGNIFICANT * count / (evidence + np.float32(1e-12)), 0)
    return flow


def _solved(matrices: Array, right: Array) -> Array:
    """Elimination at every node at once. The ridge is a prior of one cell."""
    count = len(right)
    matrices, right = matrices.copy(), right.copy()
    ridge = 1 + np.float32(1e-4) * np.einsum("aa...->...", matrices)
    for k in range(count):
        matrices[k, k] += ridge
    for k in range(count):
        for other in set(range(count)) - {k}:
            factor = matrices[other, k] / matrices[k, k]
            matrices[other] -= factor * matrices[k]
            right[other] -= factor * right[k]
    return np.asarray(right / np.einsum("aa...->a...", matrices))


@lru_cache(32)
def _affine_basis(nodes: tuple[int, ...]) -> tuple[Array, Array]:
    """As rows, and its pseudo-inverse."""
    ramps = [i / (n - 1) * 2 - 1 for i, n in zip(np.indices(nodes), nodes, strict=True) if n > 1]
    basis = np.array([np.ones(nodes), *ramps], np.float32).reshape(1 + len(ramps), -1)
    return basis, np.linalg.pinv(basis)


def _brightness(own: Level, other: Array, seen: Array) -> Brightness:
    """A robust line through the means of blocks, so that bleaching is followed and a flash not."""
    node = own.grid.node
    share = binned(seen, node)
    tiny = np.float32(1e-12)
    x, y = (binned(seen * a, node) / (share + tiny) for a in (other, own.soft))
    noise = 2 * binned(own.variance, node) / math.prod(node)

    def total(values: Array) -> Array:
        return values.sum(axis=SPACE, keepdims=True)

    weights = share / noise
    for _ in range(4):
        whole = total(weights) + tiny
        mean_x, mean_y = total(weights * x) / whole, total(weights * y) / whole
        dx, dy = x - mean_x, y - mean_y
        prior = np.float32(100)  # a gain of 1 counts as much as an object of 10 σ
        gain = np.sqrt((total(weights * dy * dy) + prior) / (total(weights * dx * dx) + prior))
        squares = np.square(dy - gain * dx) / noise
        root = total(weights * noise * squares**0.25) / (total(weights * noise) + tiny)
        typical = np.square(np.square(root))
        weights = share / noise / (1 + squares / (6 * np.maximum(typical, 0.5))) ** 2
    gain = np.clip(gain, 0.2, 5)
    return Brightness(gain, mean_y - gain * mean_x)


def _jump(frame: Frame, other: Frame) -> np.ndarray:
    """The whole shift at which the frames correlate best, if that is clearly better than none."""
    sizes = [math.prod(level.grid.size) for level in frame.levels]
    index = next((i for i, n in enumerate(sizes) if n <= _SEARCHED_CELLS), len(sizes) - 1)
    grid = frame.levels[index].grid
    shape = [fft.next_fast_len(n + n // 2, True) for n in grid.size]
    spectra, energy = [], 1.0
    for level in (frame.levels[index], other.levels[index]):
        detail = (level.soft - smoothed(level.soft, grid.widths(3.0))) * level.known**2
        detail /= np.sqrt(level.variance + smoothed(np.square(detail), grid.widths(3.0)))
        spectra.append(fft.rfftn(detail, shape, SPACE))
        energy *= float(np.linalg.norm(detail))
    match = fft.irfftn((spectra[0].conj() * spectra[1]).sum(axis=0), shape) / (energy + 1e-30)
    peak = np.array(np.unravel_index(np.argmax(match), match.shape))
    chance = np.sqrt(8 / sizes[index])
    if match.max() < max(4 * chance, match[0, 0, 0] + 2 * chance):
        return np.zeros(3, np.float32)
    return np.asarray(np.where(2 * peak > shape, peak - shape, peak) * grid.cell, np.float32)
