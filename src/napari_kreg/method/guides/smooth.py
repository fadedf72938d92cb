"""A smooth fill of holes of any size: a thin plate under slight tension, coarse to fine."""

import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled_loop, helper
from napari_kreg.runtime.lattice import Lattice
from napari_kreg.runtime.simd import (
    LANES,
    fma,
    index_scratch,
    load,
    peek,
    poke,
    release,
    splat,
    store,
    total,
)

# One for each long axis. They are tuples so that the loop over the axes unrolls.
Steps = tuple[int, ...]
Stiffness = tuple[float, ...]

_MOST_ITERATIONS = 100  # at each scale; narrow holes need far fewer


def smooth_fill(
    image: Array,
    known: NDArray[np.bool_],
    spacing: tuple[float, ...],
    tol: float = 6e-3,
    tension: float = 0.02,
) -> Array:
    """A (channel, z, y, x) image with its unknown pixels replaced. Empty channels become zero.

    At each scale, the residual falls to `tol` times what the coarser scale left. `tension` is per
    pixel² of each scale, and keeps the plate from overshooting in wide holes.
    """
    sums = np.ascontiguousarray(np.where(known, image, np.float32(0)))
    return _fill(sums, known.astype(np.float32, order="C"), np.array(spacing), tol, tension)


def _fill(
    sums: Array, counts: Array, spacing: NDArray[np.float64], tol: float, tension: float
) -> Array:
    """Fill one scale of the pyramid, whose pixels are the means `sums / counts`."""
    size = np.array(sums.shape[1:])
    long = size > 1
    if counts.min() > 0 or not long.any():
        return sums / np.maximum(counts, 1)
    finest = spacing[long].min()
    halved = (long & (spacing < 1.5 * finest)).astype(np.int64)
    coarse = np.zeros((2, len(sums), *((size + halved) >> halved)), np.float32)
    threads.run(_shrink, len(sums), 1, sums, counts, halved, *coarse)
    start = _fill(coarse[0], coarse[1], spacing * (1 + halved), tol, tension)

    lattice = Lattice(size, long)
    padded, free, inside = lattice.zeros(len(sums)), lattice.zeros(len(sums)), lattice.zeros()
    lattice.inside(inside)[...] = 1
    threads.run(_enlarge, len(sums), 1, sums, counts, halved, start, lattice.origin, padded, free)
    steps = tuple(lattice.offset(np.eye(3)[long]))
    stiffness = tuple(((finest / spacing[long]) ** 2).astype(np.float32))
    work = np.zeros((4, *padded.shape), np.float32)
    threads.run(_relax, len(sums), 1, padded, free, inside, steps, stiffness, tol, tension, work)
    return np.ascontiguousarray(lattice.inside(padded))


@compiled_loop
def _shrink(
    start: int,
    stop: int,
    sums: Array,
    counts: Array,
    halved: Indices,
    coarse_sums: Array,
    coarse_counts: Array,
) -> None:
    """Add up each channel's pixels in pairs along the `halved` axes."""
    _, depth, height, width = sums.shape
    _, deep, high, wide = coarse_sums.shape
    hz, hy, hx = halved[0], halved[1], halved[2]
    for row in range(start * depth * height, stop * depth * height):
        y, z, channel = row % height, row // height % depth, row // (height * depth)
        first = ((channel * deep + (z >> hz)) * high + (y >> hy)) * wide
        for x in range(width):
            at, here = first + (x >> hx), row * width + x
            poke(coarse_sums, at, peek(coarse_sums, at) + peek(sums, here))
            poke(coarse_counts, at, peek(coarse_counts, at) + peek(counts, here))


@compiled_loop
def _enlarge(
    start: int,
    stop: int,
    sums: Array,
    counts: Array,
    halved: Indices,
    coarse: Array,
    origin: int,
    padded: Array,
    free: Array,
) -> None:
    """Put the means in `padded`. Mark the gaps as `free`, and interpolate them from `coarse`."""
    _, depth, height, width = sums.shape
    _, deep, high, wide = coarse.shape
    for row in range(start * depth * height, stop * depth * height):
        y, z, channel = row % height, row // height % depth, row // (height * depth)
        first = origin + ((channel * padded.shape[1] + z) * padded.shape[2] + y) * padded.shape[3]
        z0, z1 = _nearest_two(z, halved[0], deep)
        y0, y1 = _nearest_two(y, halved[1], high)
        z0, z1 = (channel * deep + z0) * high, (channel * deep + z1) * high
        rows = (z0 + y0) * wide, (z0 + y1) * wide, (z1 + y0) * wide, (z1 + y1) * wide
        for x in range(width):
            count = peek(counts, row * width + x)
            if count > 0:
                poke(padded, first + x, peek(sums, row * width + x) / count)
                continue
            x0, x1 = _nearest_two(x, halved[2], wide)
            value = 0.0
            for k in range(4):
                value += (9 if k == 0 else 1 if k == 3 else 3) * (
                    3 * peek(coarse, rows[k] + x0) + peek(coarse, rows[k] + x1)
                )
            poke(padded, first + x, value / 64)
            poke(free, first + x, 1.0)


@helper
def _nearest_two(fine: int, halved: int, size: int) -> tuple[int, int]:
    """The coarse pixel that holds this fine one, and the next nearest."""
    coarse = fine >> halved
    return coarse, min(max(coarse + halved * (2 * (fine & 1) - 1), 0), size - 1)


@helper
def _laplacian(
    image: Array, inside: Array, where: Indices, steps: Steps, stiffness: Stiffness, out: Array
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


@compiled_loop
def _relax(
    start: int,
    stop: int,
    images: Array,
    frees: Array,
    inside: Array,
    steps: Steps,
    stiffness: Stiffness,
    tol: float,
    tension: float,
    work: Array,
) -> None:
    """Conjugate gradients on `(Δ² − tension·Δ) x = 0` at the free pixels of each channel."""
    vectors = index_scratch(inside.size // LANES)
    for channel in range(start, stop):
        image, free = images[channel], frees[channel]
        bending, product = work[0, channel], work[1, channel]
        residual, direction = work[2, channel], work[3, channel]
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
                value = fma(splat(tension), load(bending, at), load(product, at)) * load(free, at)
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
            goal = goal if iteration else max(tol * tol * current, 1e-16)
            if current < goal:
                break
            keep = splat(current / previous if iteration else 0.0)
            for at in where:
                store(direction, at, fma(keep, load(direction, at), load(residual, at)))
            previous = current
    release((vectors,))
