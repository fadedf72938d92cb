"""A smooth fill of holes of any size: a thin plate under slight tension, coarse to fine."""

import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.lattice import Lattice
from napari_kreg.runtime.simd import LANES, fma, load, splat, store, total

_TENSION = 0.02  # per pixel² of each level; it keeps the plate from overshooting in wide holes
_MOST_ITERATIONS = 100  # at each level; narrow holes need far fewer


def smooth_fill(image: Array, known: NDArray[np.bool_], spacing: tuple[float, ...]) -> Array:
    """A (channel, z, y, x) image with its unknown pixels replaced. Empty channels become zero."""
    return _fill(np.where(known, image, np.float32(0)), known.astype(np.float32), spacing)


def _fill(sums: Array, counts: Array, spacing: tuple[float, ...]) -> Array:
    """Fill one level of the pyramid, whose pixels are the means `sums / counts`."""
    known = counts > 0
    image = sums / np.maximum(counts, 1)
    long_axes = [axis for axis in range(3) if image.shape[axis + 1] > 1]
    if known.all() or not long_axes:
        return image
    finest = min(spacing[axis] for axis in long_axes)
    halved = [axis for axis in long_axes if spacing[axis] < 1.5 * finest]
    for axis in halved:
        sums, counts = _halve(sums, axis + 1), _halve(counts, axis + 1)
    coarser = tuple(step * (2 if axis in halved else 1) for axis, step in enumerate(spacing))
    start = _fill(sums, counts, coarser)
    for axis in halved[::-1]:
        start = _double(start, axis + 1, image.shape[axis + 1])
    np.copyto(image, start, where=~known)

    lattice = Lattice(image.shape[1:], [axis in long_axes for axis in range(3)])
    padded, free = lattice.pad(image), lattice.pad(~known)
    steps = np.array([lattice.plane, lattice.row, 1], np.int64)[long_axes]
    stiffness = ((finest / np.array(spacing)[long_axes]) ** 2).astype(np.float32)
    inside = lattice.pad(np.ones((1, *lattice.shape), np.float32))
    work = np.zeros((4, *padded.shape), np.float32)
    threads.run(_relax, len(image), 1, padded, free, inside, steps, stiffness, work)
    return np.ascontiguousarray(lattice.inside(padded))


def _halve(values: Array, axis: int) -> Array:
    """Sums of neighbouring pairs along an axis."""
    moved = np.moveaxis(values, axis, 0)
    sums = moved[0::2].copy(order="K")
    sums[: len(moved) // 2] += moved[1::2]
    return np.moveaxis(sums, 0, axis)


def _double(values: Array, axis: int, size: int) -> Array:
    """Linear interpolation to twice as many pixels along an axis."""
    doubled = np.repeat(values, 2, axis)
    fine, slope = (
        np.moveaxis(doubled, axis, 0),
        np.moveaxis(np.diff(values, axis=axis), axis, 0) / 4,
    )
    fine[1:-1:2] += slope
    fine[2::2] -= slope
    return np.moveaxis(fine[:size], 0, axis)


@compiled
def _laplacian(
    image: Array, inside: Array, where: Indices, steps: Indices, stiffness: Array, out: Array
) -> None:
    """Minus the Laplacian, with nothing assumed past the border, on the listed vectors."""
    for at in where:
        centre, value = load(image, at), splat(0.0)
        for axis in range(len(steps)):
            step = steps[axis]
            both = (centre - load(image, at + step)) * load(inside, at + step)
            both = fma(centre - load(image, at - step), load(inside, at - step), both)
            value = fma(both, splat(stiffness[axis]), value)
        store(out, at, value * load(inside, at))


@compiled
def _relax(
    start: int,
    stop: int,
    images: Array,
    frees: Array,
    inside: Array,
    steps: Indices,
    stiffness: Array,
    work: Array,
) -> None:
    """Conjugate gradients on `(Δ² − tension·Δ) x = 0` at the free pixels of each channel."""
    for channel in range(start, stop):
        image, free = images[channel], frees[channel]
        bending, product = work[0, channel], work[1, channel]
        residual, direction = work[2, channel], work[3, channel]
        vectors = np.zeros(image.size // LANES, np.int64)
        count = 0
        for at in range(steps[0], image.size - steps[0] - LANES + 1, LANES):
            near = load(free, at)
            for step in steps:
                near = near + load(free, at + step) + load(free, at - step)
            vectors[count] = at
            count += total(near) > 0
        where = vectors[:count]

        previous = goal = 0.0
        for iteration in range(_MOST_ITERATIONS + 1):
            _laplacian(direction if iteration else image, inside, where, steps, stiffness, bending)
            _laplacian(bending, inside, where, steps, stiffness, product)
            summed = splat(0.0)
            for at in where:
                value = fma(splat(_TENSION), load(bending, at), load(product, at)) * load(free, at)
                store(product, at, value)
                summed = fma(value, load(direction, at), summed)
            length = splat(previous / max(total(summed), 1e-30) if iteration else 1.0)
            summed = splat(0.0)
            for at in where:
                store(image, at, fma(length, load(direction, at), load(image, at)))
                value = load(residual, at) - length * load(product, at)
                store(residual, at, value)
                summed = fma(value, value, summed)
            current = np.float64(total(summed))
            goal = goal if iteration else max(1e-7 * current, 1e-16)
            if current < goal:
                break
            keep = splat(current / previous if iteration else 0.0)
            for at in where:
                store(direction, at, fma(keep, load(direction, at), load(residual, at)))
            previous = current
