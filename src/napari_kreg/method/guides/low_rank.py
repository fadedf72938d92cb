"""Denoising by keeping the principal components of each group of similar patches.

With C a group's covariance, `B = (I + C/level²)⁻¹` is what a Wiener filter would take away. The
polynomial `3B² − 2B³` pushes B's eigenvalues towards 0 and 1, which makes the filter a soft
projection on the components above `level`, and needs no eigendecomposition.
"""

import numpy as np

from napari_kreg.method.patches.groups import Groups, Members, gather, scatter
from napari_kreg.method.patches.matrices import factor, multiply
from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.runtime.jit import Array, Indices, compiled_loop
from napari_kreg.runtime.simd import (
    LANES,
    WIDE,
    load_wide,
    peek,
    poke,
    release,
    scratch,
    splat_wide,
    store,
    transpose_block,
    whole_vectors,
)


def project_groups(groups: Groups, sheets: Sheets, noisy: Array, levels: Array) -> Array:
    """Denoise a padded image. `levels` is the threshold at each pixel, as an amplitude."""
    line = whole_vectors(len(groups.pixels), WIDE)
    return groups.average(
        sheets, _project, noisy, groups.pixels, line, noisy, levels, groups.taper(0)
    )


@compiled_loop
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
    used, side = (count + LANES - 1) // LANES * LANES, (count + WIDE - 1) // WIDE * WIDE
    row, zero, one = 2 * side + WIDE, np.int64(0), np.int64(1)
    patches = scratch((side + 2) * line)
    transposed = scratch(line * side)
    removed = scratch((side + 2) * line)
    mean = scratch(line)
    scales = scratch(line)
    b = scratch(side * side)
    b2 = scratch(side * side)
    b3 = scratch(side * side)
    system, identity = scratch(side * row), scratch(2 * side)
    poke(identity, side, 1.0)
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
                for i in range(0, length, LANES):
                    for m in range(0, used, LANES):
                        transpose_block(patches, m * line + i, line, transposed, i * side + m, side)
                for i in range(length):
                    scale = splat_wide(peek(scales, i))
                    for at in range(i * side, (i + 1) * side, WIDE):
                        store(transposed, at, load_wide(transposed, at) * scale)
                multiply(
                    patches, zero, line, one, transposed, zero, side, b, used, length, side, one
                )
                for i in range(used):
                    # Far above the level, a relative ridge keeps float32 rounding harmless.
                    ridge = splat_wide(1 + peek(b, i * side + i) * np.float32(1e-5))
                    for j in range(0, side, WIDE):
                        unit = load_wide(identity, side + j - i)
                        store(system, i * row + j, load_wide(b, i * side + j) + ridge * unit)
                        store(system, i * row + side + j, unit)
                factor(system, used, row, side, 0.5)
                multiply(system, side, one, row, system, side, row, b, used, count, side, one)
                multiply(b, zero, side, one, b, zero, side, b2, used, count, side, one)
                multiply(b, zero, side, one, b2, zero, side, b3, used, count, side, one)
                for i in range(0, used * side, WIDE):
                    square, cube = load_wide(b2, i), load_wide(b3, i)
                    store(b, i, splat_wide(3.0) * square - splat_wide(2.0) * cube)
                multiply(b, zero, side, one, patches, zero, line, removed, used, count, line, zero)
                for j in range(0, line, WIDE):
                    for at in range(j, count * line, line):
                        kept = load_wide(patches, at) + load_wide(mean, j) - load_wide(removed, at)
                        store(removed, at, kept)
                # A dim patch may be in a bright one's group, whose coarse filter must not count.
                weight = 1 / np.sqrt(power)
                for m in range(count):
                    corner = layer + members[group, m]
                    scatter(removed, m * line, corner, rows, width, taper, weight, sheet)
    release((patches, transposed, removed, mean, scales, b, b2, b3, system, identity))
