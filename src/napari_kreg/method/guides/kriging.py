"""Patch-group kriging: each patch's Gaussian conditional mean, given its measured pixels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.method.patches.groups import Groups, Members, gather, scatter
from napari_kreg.method.patches.matrices import multiply, rows_above
from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.runtime.jit import Array, Indices, compiled_loop, helper
from napari_kreg.runtime.simd import (
    WIDE,
    fma,
    index_scratch,
    load_wide,
    peek,
    poke,
    release,
    scratch,
    splat_wide,
    store,
    whole_vectors,
)

# Added to the diagonal, in units of the group's variance: no pixel is fitted exactly.
_NUGGET = 3e-4


def krige(
    groups: Groups,
    sheets: Sheets,
    estimate: Array,
    data: Array,
    variance: Array,
    prior: NDArray[Any],
    targets: int,
    *,
    denoise: bool,
) -> Array:
    """One pass over padded images. `variance` is the noise's, and infinite at missing pixels.

    A group's covariance is that of its patches in `estimate`, plus `prior` times their mean
    variance. Its first `targets` patches are estimated again from `data`; those that miss no
    pixel only with `denoise`.
    """
    line = whole_vectors(len(prior), WIDE)
    padded = np.zeros((line, line), np.float32)
    padded[: len(prior), : len(prior)] = prior
    return groups.average(
        sheets, _krige, estimate,
        groups.pixels, estimate, data, variance, padded, groups.taper(0.7), targets, denoise,
    )  # fmt: skip


@compiled_loop
def _krige(
    start: int,
    stop: int,
    bands: Indices,
    sheets: Array,
    members: Members,
    layers: Indices,
    rows: Indices,
    width: int,
    pixels: Indices,
    estimate: Array,
    data: Array,
    variance: Array,
    prior: Array,
    taper: Array,
    targets: int,
    denoise: bool,
) -> None:
    count, length, line = members.shape[1], len(pixels), len(prior)
    patches = scratch((count + 2) * line)
    mean = scratch(line)
    covariance = scratch(line * line + 4 * WIDE)
    factor = scratch(line * (line + 4 * WIDE))
    patch = scratch(line + 2 * WIDE)
    values, noises = scratch(length + 1), scratch(length + 1)
    seen = index_scratch(length + 1)
    zero, one = np.int64(0), np.int64(1)
    for band in range(start, stop):
        sheet = sheets[bands[band, 2]]
        for group in range(bands[band, 0], bands[band, 1]):
            for layer in layers:
                gather(estimate, members, group, layer, rows, width, patches, mean)
                multiply(
                    patches, zero, one, line, patches, zero, line,
                    covariance, line, count, line, one,
                )  # fmt: skip
                spread = 1e-12
                for i in range(length):
                    spread += peek(covariance, i * line + i) / (length * count)
                # In units of the group's variance, so that faint groups lose no precision.
                scale, unit = splat_wide(1 / (spread * count)), np.float32(1 / spread)
                for i in range(0, line * line, WIDE):
                    store(covariance, i, fma(load_wide(covariance, i), scale, load_wide(prior, i)))

                for target in range(min(targets, count)):
                    corner = layer + members[group, target]
                    known = 0
                    for i in range(length):
                        at = corner + peek(pixels, i)
                        poke(seen, known, i)
                        poke(values, known, peek(data, at))
                        poke(noises, known, peek(variance, at) * unit)
                        known += peek(variance, at) < np.inf
                    if known == 0 or (known == length and not denoise):
                        continue
                    for j in range(0, line, WIDE):
                        store(patch, j, load_wide(mean, j))
                    surprise = _condition(
                        patch, covariance, line, seen, values, noises, known, factor
                    )
                    # A patch counts for more if much of it is known, and its group explains that.
                    weight = ((surprise + spread) / (known + 1) + 1e-12) ** -0.4
                    weight *= known / length * np.sqrt(known / length)
                    scatter(patch, zero, corner, rows, width, taper, weight, sheet)
    release((patches, mean, covariance, factor, patch, values, noises, seen))


@helper
def _condition(
    mean: Array,
    covariance: Array,
    line: int,
    seen: Indices,
    values: Array,
    noises: Array,
    known: int,
    factor: Array,
) -> float:
    """Update a Gaussian's `mean` for noisy `values` of the entries `seen`, one after another.

    Each adds a row to the covariance's Cholesky factor. Returns their squared Mahalanobis distance.
    """
    row, surprise = line + 3 * WIDE, np.float32(0)
    for k in range(known):
        i, here = peek(seen, k), k * row
        for j in range(0, line, 4 * WIDE):
            s0, s1, s2, s3 = rows_above(factor, here, row, i, j)
            at = i * line + j
            store(factor, here + j, load_wide(covariance, at) - s0)
            store(factor, here + j + WIDE, load_wide(covariance, at + WIDE) - s1)
            store(factor, here + j + 2 * WIDE, load_wide(covariance, at + 2 * WIDE) - s2)
            store(factor, here + j + 3 * WIDE, load_wide(covariance, at + 3 * WIDE) - s3)
        pivot = max(peek(factor, here + i), np.float32(0)) + peek(noises, k) + np.float32(_NUGGET)
        inverse = np.float32(1) / np.sqrt(pivot)
        news = (peek(values, k) - peek(mean, i)) * inverse
        surprise += news * news
        for j in range(0, line, WIDE):
            column = load_wide(factor, here + j) * splat_wide(inverse)
            store(factor, here + j, column)
            store(mean, j, fma(column, splat_wide(news), load_wide(mean, j)))
    return float(surprise)
