"""Patch-group kriging: each patch's Gaussian conditional mean, given its measured pixels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.guides.groups import Groups, Members, gather, scatter
from napari_kreg.guides.matrices import back_substitute, factor, multiply
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.simd import LANES, fma, load, peek, poke, splat, store, whole_vectors

# Added to the diagonal, in units of the group's variance: no pixel is fitted exactly.
_NUGGET = 3e-4


def krige(
    groups: Groups, estimate: Array, data: Array, variance: Array, prior: NDArray[Any], targets: int
) -> Array:
    """One pass over padded images. `variance` is the noise's, and infinite at missing pixels.

    A group's covariance is that of its patches in `estimate`, plus `prior` times their mean
    variance. Its first `targets` patches are estimated again from `data`.
    """
    line = whole_vectors(len(prior))
    padded = np.zeros((line, line), np.float32)
    padded[: len(prior), : len(prior)] = prior
    return groups.average(
        _krige, estimate,
        groups.pixels, estimate, data, variance, padded, groups.taper(1), targets,
    )  # fmt: skip


@compiled
def _krige(
    start: int,
    stop: int,
    bands: Indices,
    members: Members,
    layers: Indices,
    rows: Indices,
    width: int,
    sums: Array,
    weights: Array,
    pixels: Indices,
    estimate: Array,
    data: Array,
    variance: Array,
    prior: Array,
    taper: Array,
    targets: int,
) -> None:
    count, length, line = members.shape[1], len(pixels), len(prior)
    patches = np.zeros((count + 2) * line, np.float32)
    mean = np.zeros(line, np.float32)
    covariance = np.zeros(line * line, np.float32)
    system = np.zeros(line * (line + 4 * LANES), np.float32)
    coefficients = np.zeros(line + 2 * LANES, np.float32)
    patch = np.zeros(line + 2 * LANES, np.float32)
    zero, one = np.int64(0), np.int64(1)
    seen = np.zeros(length + 1, np.int64)
    for band in range(start, stop):
        for group in range(bands[band, 0], bands[band, 1]):
            for layer in layers:
                gather(estimate, members, group, layer, rows, width, patches, mean)
                multiply(
                    patches, zero, one, line, patches, zero, line, covariance, line, count, line
                )
                spread = 1e-12
                for i in range(length):
                    spread += peek(covariance, i * line + i) / (length * count)
                # In units of the group's variance, so that faint groups lose no precision.
                scale = splat(1 / (spread * count))
                for i in range(0, line * line, LANES):
                    store(covariance, i, fma(load(covariance, i), scale, load(prior, i)))

                for target in range(min(targets, count)):
                    corner = layer + members[group, target]
                    known = 0
                    for i in range(length):
                        poke(seen, known, i)
                        known += peek(variance, corner + peek(pixels, i)) < np.inf
                    if known == 0:
                        continue
                    row = (known // LANES + 3) * LANES
                    for i in range(known):
                        source, at = peek(seen, i) * line, corner + peek(pixels, peek(seen, i))
                        store(system, i * row + i // LANES * LANES, splat(0.0))
                        for j in range(known // LANES * LANES, row, LANES):
                            store(system, i * row + j, splat(0.0))
                        for j in range(i, known):
                            poke(system, i * row + j, peek(covariance, source + peek(seen, j)))
                        system[i * row + i] += min(peek(variance, at) / spread, 1e12) + _NUGGET
                        system[i * row + known] = peek(data, at) - peek(mean, peek(seen, i))
                    factor(system, known, row, known + 1, zero, _NUGGET)
                    back_substitute(system, known, row, coefficients)
                    # A patch that its group explains well counts for more.
                    surprise = 0.0
                    for i in range(known):
                        surprise += peek(system, i * row + known) ** 2
                    for j in range(0, line, LANES):
                        value = load(mean, j)
                        for i in range(known):
                            share = splat(peek(coefficients, i))
                            value = fma(share, load(covariance, peek(seen, i) * line + j), value)
                        store(patch, j, value)
                    weight = ((surprise + spread) / (known + 1) + 1e-7) ** -0.4
                    scatter(patch, zero, corner, rows, width, taper, weight, sums, weights)
