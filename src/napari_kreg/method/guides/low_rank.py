"""Denoising by keeping the principal components of each group of similar patches.

With C a group's covariance, `B = (I + C/level²)⁻¹` is what a Wiener filter would take away. The
polynomial `3B² − 2B³` pushes B's eigenvalues towards 0 and 1, which makes the filter a soft
projection on the components above `level`, and needs no eigendecomposition.
"""

import numpy as np

from napari_kreg.method.patches.groups import Groups, Members, gather, scatter
from napari_kreg.method.patches.matrices import factor, multiply
from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.simd import (
    LANES,
    load,
    peek,
    poke,
    release,
    scratch,
    splat,
    store,
    transpose_block,
    whole_vectors,
)


def project_groups(groups: Groups, sheets: Sheets, noisy: Array, levels: Array) -> Array:
    """Denoise a padded image. `levels` is the threshold at each pixel, as an amplitude."""
    line = whole_vectors(len(groups.pixels))
    return groups.average(
        sheets, _project, noisy, groups.pixels, line, noisy, levels, groups.taper(0)
    )


@compiled
def _project(
    start: int,
    stop: int,
    bands: Indices,
    sheets: Array,
    members: Members,
    layers: Indices,
    rows: Indices,
    width: int,
    pixels: Indices,
    line: int,
    noisy: Array,
    levels: Array,
    taper: Array,
) -> None:
    # A group has fewer patches than a patch has pixels, so work with its Gram matrix, which has
    # the covariance's eigenvalues.
    count, length = members.shape[1], len(pixels)
    side = (count + LANES - 1) // LANES * LANES
    row, zero, one = 2 * side + 2 * LANES, np.int64(0), np.int64(1)
    patches = scratch((side + 2) * line)
    transposed = scratch(line * side)
    removed = scratch((side + 2) * line)
    mean = scratch(line)
    scales = scratch(line)
    b = scratch(side * side)
    b2 = scratch(side * side)
    b3 = scratch(side * side)
    system = scratch(side * row)
    for band in range(start, stop):
        sheet = sheets[bands[band, 2]]
        for group in range(bands[band, 0], bands[band, 1]):
            for layer in layers:
                gather(noisy, members, group, layer, rows, width, patches, mean)
                power = 0.0
                for i in range(length):
                    level = peek(levels, layer + members[group, 0] + peek(pixels, i))
                    poke(scales, i, 1 / (level * level * count))
                    power += level * level
                for i in range(0, line, LANES):
                    for m in range(0, side, LANES):
                        transpose_block(patches, m * line + i, line, transposed, i * side + m, side)
                for i in range(length):
                    for at in range(i * side, (i + 1) * side, LANES):
                        store(transposed, at, load(transposed, at) * splat(peek(scales, i)))
                multiply(
                    patches, zero, line, one, transposed, zero, side, b, side, length, side, one
                )
                for i in range(count):
                    for j in range(0, side, LANES):
                        store(system, i * row + j, load(b, i * side + j))
                    for j in range(side, row, LANES):
                        store(system, i * row + j, splat(0.0))
                    # Far above the level, a relative ridge keeps float32 rounding harmless.
                    poke(system, i * row + i, 1 + peek(b, i * side + i) * (1 + 1e-5))
                    poke(system, i * row + side + i, 1.0)
                factor(system, count, row, side, 0.5)
                multiply(system, side, one, row, system, side, row, b, side, count, side, one)
                multiply(b, zero, side, one, b, zero, side, b2, side, count, side, one)
                multiply(b, zero, side, one, b2, zero, side, b3, side, count, side, one)
                for i in range(0, side * side, LANES):
                    store(b, i, splat(3.0) * load(b2, i) - splat(2.0) * load(b3, i))
                multiply(b, zero, side, one, patches, zero, line, removed, side, count, line, zero)
                for m in range(count):
                    for j in range(0, line, LANES):
                        at = m * line + j
                        store(removed, at, load(patches, at) + load(mean, j) - load(removed, at))
                # A dim patch may be in a bright one's group, whose coarse filter must not count.
                for m in range(count):
                    corner = layer + members[group, m]
                    scatter(removed, m * line, corner, rows, width, taper, power**-0.5, sheet)
    release((patches, transposed, removed, mean, scales, b, b2, b3, system))
