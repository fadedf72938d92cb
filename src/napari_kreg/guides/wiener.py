"""Patch-group Wiener denoising."""

import numpy as np

from napari_kreg.guides.groups import Groups, Members, gather, scatter
from napari_kreg.guides.matrices import factor, multiply
from napari_kreg.runtime.jit import Array, Indices, compiled
from napari_kreg.runtime.simd import LANES, fma, load, peek, poke, splat, store, whole_vectors


def denoise(
    groups, noisy, pilot, variance, prior, targets, sharpen=0, taper=1.0, power=0.0, colour=None
):
    line = whole_vectors(len(prior))
    padded = np.zeros((2, line, line), np.float32)
    padded[0, : len(prior), : len(prior)] = prior
    padded[1, : len(prior), : len(prior)] = np.eye(len(prior)) if colour is None else colour
    return groups.average(
        _denoise, noisy, noisy, pilot, variance, padded[0], padded[1], colour is not None, groups.taper(taper), targets, sharpen, float(power), pilot is noisy
    )  # fmt: skip


@compiled
def _denoise(
    start,
    stop,
    bands,
    members,
    layers,
    rows,
    width,
    sums,
    weights,
    noisy,
    pilot,
    variance,
    prior,
    colour,
    coloured,
    taper,
    targets,
    sharpen,
    power,
    same,
) -> None:
    count, length, line = members.shape[1], len(rows) * width, len(prior)
    targets = min(targets, count)
    row = 2 * line + 2 * LANES
    patches = np.zeros((count + 2 * LANES) * line, np.float32)
    noise = np.zeros((count + 2 * LANES) * line, np.float32)
    mean = np.zeros(line, np.float32)
    square = np.zeros(line * line, np.float32)
    square2 = np.zeros(line * line, np.float32)
    square3 = np.zeros(line * line, np.float32)
    system = np.zeros(line * row, np.float32)
    for band in range(start, stop):
        for group in range(bands[band, 0], bands[band, 1]):
            for layer in layers:
                level = peek(variance, layer + members[group, 0])
                gather(pilot, members, group, layer, rows, width, patches, mean)
                multiply(patches, 0, 1, line, patches, 0, line, square, line, count, line)
                spread = 0.0
                for i in range(length):
                    spread += peek(square, i * line + i) / (length * count * level)
                scale, share = splat(1 / (count * level)), splat(spread)
                for i in range(length):
                    for j in range(0, line, LANES):
                        value = fma(load(prior, i * line + j), share, load(colour, i * line + j))
                        store(system, i * row + j, fma(load(square, i * line + j), scale, value))
                    for j in range(line, row, LANES):
                        store(system, i * row + j, splat(0.0))
                    poke(system, i * row + line + i, 1.0)
                factor(system, length, row, line + 1, 1, 1e-3)
                multiply(system, line, 1, row, system, line, row, square, line, length, line)
                if coloured:
                    multiply(
                        square, 0, line, 1, colour.ravel(), 0, line, square2, line, length, line
                    )
                    for i in range(0, line * line, LANES):
                        store(square, i, load(square2, i))
                for _ in range(sharpen):
                    multiply(square, 0, line, 1, square, 0, line, square2, line, length, line)
                    multiply(square, 0, line, 1, square2, 0, line, square3, line, length, line)
                    for i in range(0, line * line, LANES):
                        store(
                            square, i, splat(3.0) * load(square2, i) - splat(2.0) * load(square3, i)
                        )
                kept = length + 1.0
                for i in range(length):
                    kept -= peek(square, i * line + i)
                if not same:
                    gather(noisy, members, group, layer, rows, width, patches, mean)
                multiply(
                    patches,
                    0,
                    line,
                    1,
                    square,
                    0,
                    line,
                    noise,
                    (targets + 7) // 8 * 8,
                    length,
                    line,
                )
                weight = max(kept, 1.0) ** -power
                for target in range(targets):
                    for j in range(0, line, LANES):
                        at = target * line + j
                        store(noise, at, load(patches, at) + load(mean, j) - load(noise, at))
                for target in range(targets):
                    corner = layer + members[group, target]
                    scatter(noise, target * line, corner, rows, width, taper, weight, sums, weights)
