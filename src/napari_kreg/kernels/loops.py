"""The compiled loops that build and apply a kernel.

Each symmetric pair of pixels is stored once, as a 16-bit fraction, in `weights[1 + row, offset,
lead + column]`. Row 0 and the first `lead` columns stay zero and stand for pixels outside the
image. Work is listed as boxes (z, y0, y1, x0, x1) whose x0 is a multiple of the vector length.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.simd import (
    LANES,
    fma,
    if_less,
    load,
    peek,
    poke,
    prefetch,
    root,
    splat,
    store,
    total,
)

WEIGHT_UNIT = 65535.0
BOX_HEIGHT = 16
BOX_WIDTH = 1024

BANDWIDTHS = (2.0, 2 / 3, 2 / 9)
# A pixel favours the bandwidth √((slope + _FLAT) / _STEEP), with slopes in ranges per pixel.
_FLAT, _STEEP = 0.006, 0.056


@compiled
def share_bandwidths(
    start: int, stop: int, guide: Array, active: Array, steps: Indices, shares: Array
) -> None:
    """Each active pixel's share in each bandwidth, for rows `start` to `stop` of the lattice."""
    row, volume = guide.shape[3], active.size
    norm, one = splat(1 / (len(guide) * max(len(steps), 1))), splat(1.0)
    for at in range(start * row, stop * row, LANES):
        on = load(active, at)
        if total(on) == 0:
            continue
        squares = splat(0.0)
        for here in range(at, guide.size, volume):
            for step in steps:
                ahead = load(guide, here + step) - load(guide, here)
                behind = load(guide, here - step) - load(guide, here)
                squares = fma(ahead, ahead, fma(behind, behind, squares))
        steepness = (root(squares * norm) + splat(_FLAT)) * splat(1 / _STEEP)
        steepness = if_less(steepness, splat(16.0), steepness, splat(16.0))
        favoured = root(steepness)
        length = splat(0.0)
        for j in range(len(BANDWIDTHS)):
            ratio = favoured * splat(1 / BANDWIDTHS[j])
            bell = ratio / fma(ratio, ratio, one)
            share = bell * bell
            store(shares, j * volume + at, share)
            length = fma(share, share, length)
        for j in range(at, shares.size, volume):
            store(shares, j, load(shares, j) * on / root(length))


@compiled
def _decay(distance: Any) -> Any:
    """`exp(−distance)`, as the 32nd power of a short series for `exp(−distance / 32)`."""
    one, largest = splat(1.0), splat(16.0)
    t = if_less(distance, largest, distance, largest) * splat(-1 / 32)
    e = fma(fma(fma(fma(t, splat(1 / 24), splat(1 / 6)), t, splat(0.5)), t, one), t, one)
    for _ in range(5):
        e = e * e
    return e


@compiled
def build_weights(
    start: int,
    stop: int,
    boxes: Indices,
    weights: NDArray[np.uint16],
    lead: int,
    guide: Array,
    active: Array,
    shares: Array,
    rates: Array,
    origin: int,
    height: int,
    offsets: Indices,
    similar: Array,
    nearness: Array,
    layers: Indices,
    layer_weights: Array,
    along_y: Array,
    along_x: Array,
    laplacian: bool,
) -> None:
    """Fill `weights` in the boxes. `layers` are the channels and slices that a patch spans."""
    row, plane = guide.shape[3], guide.shape[2] * guide.shape[3]
    reach_y, reach_x = len(along_y) // 2, len(along_x) // 2
    line = BOX_WIDTH + 2 * (reach_x + LANES)
    squares = np.zeros((BOX_HEIGHT + 2 * reach_y + 1) * line, np.float32)
    column_sums = (BOX_HEIGHT + 2 * reach_y) * line
    zero, half, one = splat(0.0), splat(0.5), splat(1.0)  # adding a half rounds to nearest
    for box in range(start, stop):
        z, y0, y1 = boxes[box, 0], boxes[box, 1], boxes[box, 2]
        x0, width = boxes[box, 3], boxes[box, 4] - boxes[box, 3]
        corner = origin + z * plane + y0 * row + x0
        for k in range(len(offsets)):
            offset = offsets[k]
            for y in range(y1 - y0 + 2 * reach_y):
                for layer in range(len(layers)):
                    here = corner + layers[layer] + (y - reach_y) * row - reach_x
                    share = splat(layer_weights[layer])
                    for x in range(0, width + 2 * reach_x, LANES):
                        step = load(guide, here + x) - load(guide, here + x + offset)
                        before = load(squares, y * line + x) if layer else zero
                        store(squares, y * line + x, fma(step * share, step, before))
            gain, base, near = splat(similar[k]), splat(nearness[k]), nearness[k] > 0.01
            for y in range(y1 - y0):
                for x in range(0, width + 2 * reach_x, LANES):
                    summed = zero
                    for j in range(len(along_y)):
                        value = load(squares, (y + j) * line + x)
                        summed = fma(splat(peek(along_y, j)), value, summed)
                    store(squares, column_sums + x, summed)
                here = corner + y * row
                target = ((1 + z * height + y0 + y) * len(offsets) + k) * weights.shape[2]
                for x in range(0, width, LANES):
                    distance = zero
                    for j in range(len(along_x)):
                        value = load(squares, column_sums + x + j)
                        distance = fma(splat(peek(along_x, j)), value, distance)
                    tie = base / root(one + distance) if near else zero
                    if laplacian:
                        distance = root(distance)
                    e = zero
                    for j in range(len(BANDWIDTHS)):
                        at = j * active.size + here + x
                        share = load(shares, at) * load(shares, at + offset)
                        e = fma(share, _decay(distance * splat(peek(rates, j))), e)
                    both = load(active, here + x) * load(active, here + x + offset)
                    store(weights, target + lead + x0 + x, fma(e, gain, tie + half) * both)


@compiled
def apply_weights(
    start: int,
    stop: int,
    boxes: Indices,
    weights: NDArray[np.uint16],
    lead: int,
    image: Array,
    origin: int,
    offsets: Indices,
    row_steps: Indices,
    column_steps: Indices,
    diagonal: float,
    scale: Array,
    out: Array,
) -> None:
    """`out = scale · (K @ image)` in the boxes. The number of offsets must be even.

    A pixel gathers both halves of its window, so that threads never write to the same place.
    """
    channels, depth, height, full_width = out.shape
    row, plane = image.shape[3], image.shape[2] * image.shape[3]
    line, count = weights.shape[2], len(offsets)
    sums = np.zeros(BOX_WIDTH, np.float32)
    for box in range(start, stop):
        z, x0, width = boxes[box, 0], boxes[box, 3], boxes[box, 4] - boxes[box, 3]
        for y in range(boxes[box, 1], boxes[box, 2]):
            r = z * height + y
            for channel in range(channels):
                here = origin + (channel * image.shape[1] + z) * plane + y * row + x0
                for x in range(0, width, LANES):
                    store(sums, x, splat(diagonal) * load(image, here + x))
                for k in range(0, count, 2):
                    ahead = ((1 + r) * count + k) * line + lead + x0
                    behind0 = (max(0, 1 + r - row_steps[k]) * count + k) * line
                    behind1 = (max(0, 1 + r - row_steps[k + 1]) * count + k + 1) * line
                    behind0 += lead + x0 - column_steps[k]
                    behind1 += lead + x0 - column_steps[k + 1]
                    d0, d1 = offsets[k], offsets[k + 1]
                    for x in range(0, width, LANES):
                        # Rows of weights are too short for the processor to see them coming.
                        prefetch(weights, ahead + 6 * line + x)
                        prefetch(weights, ahead + 7 * line + x)
                        prefetch(weights, behind0 + 6 * line + x)
                        prefetch(weights, behind1 + 6 * line + x)
                        at = here + x
                        s = fma(load(weights, ahead + x), load(image, at + d0), load(sums, x))
                        s = fma(load(weights, ahead + line + x), load(image, at + d1), s)
                        s = fma(load(weights, behind0 + x), load(image, at - d0), s)
                        s = fma(load(weights, behind1 + x), load(image, at - d1), s)
                        store(sums, x, s)
                pixel = r * full_width + x0
                target = pixel + channel * depth * height * full_width
                for x in range(width):
                    poke(out, target + x, peek(sums, x) * peek(scale, pixel + x))
