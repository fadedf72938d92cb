"""The compiled loops that build and apply a kernel.

Each symmetric pair of pixels is stored once, as a 16-bit fraction, in `weights[block, offset,
lane]`. See `Cover` for blocks, boxes and runs.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.runtime.jit import Array, Indices, compiled_loop, helper
from napari_kreg.runtime.simd import (
    LANES,
    fma,
    if_less,
    load,
    peek,
    poke,
    prefetch,
    registers,
    release,
    root,
    scratch,
    splat,
    store,
    total,
)

WEIGHT_UNIT = 65535.0
BOX_HEIGHT, BOX_WIDTH, RUN_LENGTH = 16, 128, 1024  # at most, in pixels

BANDWIDTHS = (2.0, 2 / 3, 2 / 9)
# A pixel favours the bandwidth √((slope + _FLAT) / _STEEP), with slopes in ranges per pixel.
_FLAT, _STEEP = 0.006, 0.056


@compiled_loop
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


@helper
def _decay(distance: Any) -> Any:
    """`exp(−distance)`, as the 32nd power of a short series for `exp(−distance / 32)`."""
    one, largest = splat(1.0), splat(16.0)
    t = if_less(distance, largest, distance, largest) * splat(-1 / 32)
    e = fma(fma(fma(fma(t, splat(1 / 24), splat(1 / 6)), t, splat(0.5)), t, one), t, one)
    for _ in range(5):
        e = e * e
    return e


@compiled_loop
def build_weights(
    start: int,
    stop: int,
    boxes: Indices,
    blocks: Indices,
    weights: NDArray[np.uint16],
    guide: Array,
    active: Array,
    shares: Array,
    rates: Array,
    origin: int,
    offsets: Indices,
    similar: Array,
    nearness: Array,
    layers: Indices,
    layer_weights: Array,
    along_y: tuple[float, ...],
    along_x: tuple[float, ...],
    laplacian: bool,
) -> None:
    """Fill `weights` in the boxes. `layers` are the channels and slices that a patch spans.

    The patch's weights along y and x are tuples, so that their loops unroll.
    """
    row, plane = guide.shape[3], guide.shape[2] * guide.shape[3]
    reach_y, reach_x = len(along_y) // 2, len(along_x) // 2
    line = BOX_WIDTH + 2 * (reach_x + LANES)
    squares = scratch((BOX_HEIGHT + 2 * reach_y + 1) * line)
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
                        summed = fma(splat(along_y[j]), value, summed)
                    store(squares, column_sums + x, summed)
                here = corner + y * row
                for x in range(0, width, LANES):
                    block = peek(blocks, boxes[box, 5] + y * blocks.shape[2] + x // LANES)
                    if block == 0:
                        continue
                    distance = zero
                    for j in range(len(along_x)):
                        value = load(squares, column_sums + x + j)
                        distance = fma(splat(along_x[j]), value, distance)
                    tie = base / root(one + distance) if near else zero
                    if laplacian:
                        distance = root(distance)
                    e = zero
                    for j in range(len(BANDWIDTHS)):
                        at = j * active.size + here + x
                        share = load(shares, at) * load(shares, at + offset)
                        e = fma(share, _decay(distance * splat(peek(rates, j))), e)
                    both = load(active, here + x) * load(active, here + x + offset)
                    target = (block * len(offsets) + k) * LANES
                    store(weights, target, fma(e, gain, tie + half) * both)
    release((squares,))


@compiled_loop
def place_runs(
    start: int, stop: int, runs: Indices, packed: Array, origin: int, image: Array
) -> None:
    """Copy the runs from `packed` to their places in the padded `image`."""
    channels, depth, height, row = image.shape
    for channel in range(channels):
        for run in range(start, stop):
            z, y, x0 = runs[run, 0], runs[run, 1], runs[run, 2]
            source = channel * (packed.size // channels) + runs[run, 5]
            target = origin + ((channel * depth + z) * height + y) * row + x0
            for x in range(runs[run, 3] - x0):
                poke(image, target + x, peek(packed, source + x))


@compiled_loop
def apply_weights(
    start: int,
    stop: int,
    runs: Indices,
    blocks: Indices,
    weights: np.ndarray,
    image: Array,
    origin: int,
    window_radius: int,
    columns: tuple[int, ...],
    line_offsets: Indices,
    line_blocks: Indices,
    diagonal: float,
    scale: Array,
    out: Array,
) -> None:
    """`out = scale · (K @ image)` on the runs.

    The half window that is stored is made of lines of offsets, of which the first has only its
    right half. A pixel gathers the other half from the blocks behind it, so that threads never
    write to the same place. `columns` is as long as a line, so that its loops unroll, or empty.
    """
    row, plane, volume = image.shape[3], image.shape[2] * image.shape[3], image[0].size
    across = len(columns) if len(columns) else 2 * window_radius + 1
    radius, size = across // 2, weights.shape[1] * LANES
    lead = (radius + LANES - 1) // LANES * LANES
    line = RUN_LENGTH + 2 * lead + LANES
    ahead = scratch(line)
    behind = scratch(across * line)  # what each column gives each of its neighbours
    room = scratch(across * LANES)
    gifts = registers(columns) if len(columns) else room
    for run in range(start, stop):
        z, y, x0, width = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3] - runs[run, 2]
        first_block, first_pixel = runs[run, 4] - lead // LANES, runs[run, 5]
        for channel in range(len(image)):
            corner = channel * volume + origin + z * plane + y * row + x0 - lead
            for x in range(0, width + 2 * lead, LANES):
                block = first_block + x // LANES
                own, summed = peek(blocks, block) * size, splat(0.0)
                for j in range(across):
                    store(gifts, j * LANES, splat(0.0))
                for k in range(len(line_offsets)):
                    other = peek(blocks, block - peek(line_blocks, k)) * size
                    if own + other == 0:
                        continue
                    first = (k * across - radius - 1) * LANES
                    here, step = corner + x, peek(line_offsets, k)
                    source, part = load(image, here - step), splat(0.0)
                    # Asking for later blocks now takes a third off the time.
                    for j in range(0, across * LANES, 64 // weights.itemsize):
                        prefetch(weights, other + size + first + j)
                        prefetch(weights, own + 3 * size + first + j)
                    for j in range(across):
                        if k == 0 and j <= radius:
                            continue
                        at, gift = first + j * LANES, j * LANES
                        neighbour = load(image, here + step + j - radius)
                        part = fma(load(weights, own + at), neighbour, part)
                        share = load(weights, other + at)
                        store(gifts, gift, fma(share, source, load(gifts, gift)))
                    summed = summed + part
                store(ahead, x, summed)
                for j in range(across):
                    store(behind, j * line + x, load(gifts, j * LANES))
            for x in range(lead, lead + width, LANES):
                summed = load(ahead, x)
                for j in range(across):
                    summed = summed + load(behind, j * line + x + radius - j)
                store(ahead, x, summed)
            target = channel * len(scale) + first_pixel
            for x in range(width):
                value = peek(ahead, lead + x) + diagonal * peek(image, corner + lead + x)
                poke(out, target + x, value * peek(scale, first_pixel + x))
    release((ahead, behind, room))
