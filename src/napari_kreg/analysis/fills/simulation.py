"""Simulate what a hole may hold, given the pixels around it.

Block by block, the hole takes a piece of the image nearby whose rim is like its own (after Efros
and Freeman's quilting), and kriging bends that piece to meet the rim (Journel's conditional
simulation). So the simulations differ by errors that kriging really makes on known pixels, with
their texture and their noise. Where too few pieces are whole, Gaussian fields stand in for them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import linalg, ndimage, optimize

from napari_kreg.image import windows
from napari_kreg.image.windows import Window, start_of
from napari_kreg.runtime.progress import report

BATCH = 24  # simulations are made together, so that no two take the same piece
REACH = {2: 64, 3: 16}  # how far from a hole pieces are sought, in a plane and in a volume

_RIM_WIDTH = {2: 12, 3: 4}
_MOST_SIDE, _MOST_PIXELS, _MOST_RIM = 40, 1200, 300  # of a block
_CANDIDATES, _PROBES = 4000, 96
_FEWEST_KNOWN = 10  # on a rim, to measure a contrast
_PAIRS = 500  # at each lag of a variogram
_MOST_GAPS = 0.15  # the share of a piece that may be missing itself
_LAGS = np.array([0, 1, 2, 3, 5, 9, 16, 28])
_WIDTHS = np.array([0.1, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 11, 22, 1e3])  # white noise to a constant


def simulate(values: np.ndarray, missing: np.ndarray, wanted: np.ndarray, rng: Generator) -> Any:
    """As (`wanted` pixels, `BATCH`, channels). The channels of `values` share the two masks."""
    if missing.all():  # only the guess in `values` shows where errors are likely
        slopes = np.stack([ndimage.gaussian_gradient_magnitude(one, 2)[wanted] for one in values])
        fields = rng.standard_normal((*missing.shape, BATCH, 1), np.float32)
        fields = ndimage.gaussian_filter(fields, 2, axes=range(missing.ndim))[wanted]
        return values[:, wanted].T[:, None] + 4 * slopes.T[:, None] * fields / fields.std()
    crop = windows.widened(windows.bounds(wanted), REACH[missing.ndim], missing.shape)
    if not missing[crop].all():
        values, missing, wanted = values[:, *crop], missing[crop], wanted[crop]
    depth, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
    image = np.moveaxis(values, 0, -1)[tuple(nearest)]
    centre, unit = image[~missing].mean(axis=0), image[~missing].std(axis=0)
    image = ((image - centre) / np.where(unit > 0, unit, 1)).astype(np.float32)

    row, given = np.cumsum(wanted).reshape(wanted.shape) - 1, ~missing
    drawn = np.zeros((wanted.sum(), BATCH, len(values)), np.float32)
    boxes = windows.boxes_around(wanted, [4] * wanted.ndim)
    blocks = [block for box in boxes for block in _blocks(wanted, wanted | given, box)]
    for block in sorted(blocks, key=lambda block: depth[block][wanted[block]].mean()):
        report()
        hole = np.argwhere(wanted[block]) + start_of(block)
        width = _RIM_WIDTH[missing.ndim] + int(depth[*hole.T].min())
        box = windows.widened(block, width, missing.shape)
        rim = _rim(given[box], hole - start_of(box), rng) + start_of(box)
        ours = np.where(missing[*rim.T, None, None], drawn[row[*rim.T]], image[*rim.T, None])
        covariance = _covariance(image[box], missing[box], rng)
        pieces = _borrowed(image, missing, rim, hole, ours, rng)
        if pieces is None:
            pieces = _gaussian(covariance, rim, hole, ours[:, 0], ~missing[*rim.T], rng)
        misfit = (ours - pieces[: len(rim)]).reshape(len(rim), -1)
        # Where the pieces miss an edge, bending them all the way would ring into the hole.
        squares = np.mean(misfit**2, axis=1)
        slack = 0.1 * np.maximum(squares - 36 * np.median(squares), 0)
        factor = linalg.cho_factor(_between(rim, rim, covariance) + np.diag(slack))
        weights = linalg.cho_solve(factor, misfit)
        bend = (_between(hole, rim, covariance) @ weights).reshape(len(hole), BATCH, -1)
        drawn[row[*hole.T]], given[*hole.T] = pieces[len(rim) :] + bend, True
    return drawn * unit + centre


def _blocks(wanted: np.ndarray, usable: np.ndarray, box: Window) -> Iterator[Window]:
    """Halve the `wanted` pixels of a box until all `usable` ones that touch them fit in a rim."""
    if not wanted[box].any():
        return
    box = windows.moved(windows.bounds(wanted[box]), start_of(box))
    shape, around = windows.shape_of(box), windows.widened(box, 1, wanted.shape)
    if max(shape) <= _MOST_SIDE and wanted[box].sum() <= _MOST_PIXELS:
        inside = np.zeros_like(wanted[around])
        inside[windows.within(box, around)] = wanted[box]
        if np.sum(ndimage.binary_dilation(inside) & ~inside & usable[around]) <= 0.6 * _MOST_RIM:
            yield box
            return
    sides = [-(-n // 2) if axis == np.argmax(shape) else n for axis, n in enumerate(shape)]
    for half in windows.tiles(shape, sides):
        yield from _blocks(wanted, usable, windows.moved(half, start_of(box)))


def _rim(given: np.ndarray, hole: np.ndarray, rng: Generator) -> np.ndarray:
    """The `given` pixels that touch the hole, and then ever fewer of those farther out."""
    outside = np.ones(given.shape, bool)
    outside[*hole.T] = False
    gap = ndimage.distance_transform_edt(outside) - 1
    order = np.argsort(gap[given] ** 2 * rng.random(given.sum()), kind="stable")
    return np.argwhere(given)[order[: min(40 + 3 * np.sum(gap == 0), _MOST_RIM)]]


def _covariance(image: np.ndarray, missing: np.ndarray, rng: Generator) -> np.ndarray:
    """At each lag, from a sum of Gaussian bells that is fitted to the variogram.

    A bell has one width along the first axis and another across it, so stacks need no spacing.
    """
    points, shape = rng.choice(np.argwhere(~missing), _PAIRS), missing.shape
    first, other = (lags.ravel()[1:] for lags in np.meshgrid(_LAGS, _LAGS, indexing="ij"))
    signs = rng.choice([-1, 1], (2, _PAIRS, 1))
    across = rng.integers(1, len(shape), (_PAIRS, 1))
    ends = [points[:, :1] + signs[0] * first]
    ends += [points[:, [a]] + signs[1] * (across == a) * other for a in range(1, len(shape))]
    at = np.ravel_multi_index(tuple(ends), shape, mode="clip")
    inside = [(end >= 0) & (end < n) for end, n in zip(ends, shape, strict=True)]
    paired = ~missing.take(at) & np.all(inside, axis=0)
    steps = image.reshape(missing.size, -1).take(at, axis=0) - image[*points.T, None]
    pairs, squares = paired.sum(axis=0), np.einsum("plc,plc,pl->l", steps, steps, paired)
    kinds = np.ones((len(_WIDTHS),) * 2, bool)
    if len(shape) == 2 and pairs.max() < _PAIRS / 2:  # too few to tell the directions apart
        alike = np.hypot(first, other) == np.hypot(first, other)[:, None]
        pairs, squares, kinds = alike @ pairs, alike @ squares, np.eye(len(_WIDTHS), dtype=bool)
    kinds[-1, -1] = False  # a constant, which a variogram cannot see
    variogram = squares / np.maximum(2 * pairs * image.shape[-1], 1) + 1e-9

    def bells(lags: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (lags[..., None] / _WIDTHS) ** 2)

    design, heights = 1 - (bells(first)[:, :, None] * bells(other)[:, None])[:, kinds], 0.0 * kinds
    trust = np.sqrt(pairs / np.hypot(first, other)) / variogram
    heights[kinds], _ = optimize.nnls(design * trust[:, None], variogram * trust, maxiter=5000)
    along, radii = bells(np.arange(shape[0])), np.linalg.norm(np.indices(shape[1:]), axis=0)
    table, sill = np.tensordot(along @ heights, bells(radii), (1, -1)), heights.sum() + 1e-9
    table.flat[0] += 1e-7 * sill + 0.02 * variogram[pairs > 0].min(initial=sill)  # for stability
    return table + 3 * sill  # the mean is unknown


def _between(some: np.ndarray, others: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each pair of points, the entry of a table of lags."""
    index = np.zeros((len(some), len(others)), np.int32)
    for a, b, n in zip(some.T.astype("i4"), others.T.astype("i4"), table.shape, strict=True):
        index *= n
        index += abs(a[:, None] - b)
    return table.take(index)


def _borrowed(
    image: np.ndarray,
    missing: np.ndarray,
    rim: np.ndarray,
    hole: np.ndarray,
    ours: np.ndarray,
    rng: Generator,
) -> np.ndarray | None:
    """For each simulation, the rim and then the inside of a piece whose rim is like `ours`."""
    points, shape, reach = np.concatenate([rim, hole]), missing.shape, REACH[missing.ndim]
    low, high = np.maximum(-points.min(axis=0), -reach), shape - points.max(axis=0)
    moved = points[0] + rng.integers(low, np.minimum(high, reach + 1), (_CANDIDATES, len(shape)))
    at = np.ravel_multi_index(tuple(points.T), shape)
    shifts = np.unique(np.ravel_multi_index(tuple(moved.T), shape))[:, None] - at[0]
    near = max(len(rim) // 2, 1)  # the nearer half of the rim tells most about the inside
    outer, inner = rng.permutation(near)[:_PROBES], rng.choice(at[len(rim) :], _PROBES)
    outer_gaps, inner_gaps = (missing.take(shifts + p[::2]).mean(1) for p in (at[outer], inner))
    gaps = np.maximum(inner_gaps, outer_gaps / 2)
    shifts, gaps = shifts[gaps <= _MOST_GAPS], gaps[gaps <= _MOST_GAPS]
    if len(shifts) < 2 * BATCH:
        return None
    pixels, level = image.reshape(missing.size, -1), ours.mean(axis=(0, 1))
    theirs = (pixels.take(shifts + at[outer], axis=0) - level).reshape(len(shifts), -1)
    order = rng.permutation(BATCH)  # or the first simulation would always get the best piece
    mine = (ours[outer][:, order] - level).swapaxes(0, 1).reshape(BATCH, -1)
    squares = np.sum(mine**2, axis=1)[:, None] + np.sum(theirs**2, axis=1) - 2 * mine @ theirs.T
    _, chosen = optimize.linear_sum_assignment(np.log(np.maximum(squares, 1e-9)) + 4 * gaps)
    pieces = pixels.take(at[:, None] + shifts[chosen[np.argsort(order)], 0], axis=0)
    # In a small quiet place, some pieces have to come from livelier ones.
    own, other = (x.var(axis=0).sum(axis=1, keepdims=True) for x in (ours[:near], pieces[:near]))
    pieces -= pieces[:near].mean(axis=0)
    calming = np.sqrt(np.minimum((2 * own + 1e-12) / (other + 1e-12), 1))
    return ours[:near].mean(axis=0) + pieces * calming


def _gaussian(
    covariance: Any, rim: np.ndarray, hole: np.ndarray, ours: np.ndarray, known: Any, rng: Generator
) -> np.ndarray:
    """Pieces of a Gaussian field that are flat on the rim.

    Leaving out each `known` pixel in turn shows the local contrast, and what channels share.
    Simulated ones serve only deep in a hole, since they would raise it from block to block.
    """
    points, count = np.concatenate([rim, hole]), len(rim)
    root = linalg.cholesky(_between(points, points, covariance), lower=True)
    if known.sum() >= _FEWEST_KNOWN:
        rim, ours = rim[known], ours[known]
    inverse = np.linalg.inv(_between(rim, rim, covariance))
    surprise = inverse @ ours / np.sqrt(np.diag(inverse))[:, None]
    mixing: Any = np.linalg.qr(surprise, "r")
    mixing /= np.sqrt(np.sum(mixing**2) / ours.shape[1]) + 1e-30
    white = rng.standard_normal((len(hole), BATCH, len(mixing))) @ mixing
    near = _between(hole, rim, np.exp(-np.sum(np.indices(covariance.shape) ** 2, axis=0) / 12))
    contrast = (near @ np.mean(surprise**2, axis=1) + 1e-3) / (near.sum(axis=1) + 1e-3)
    root[count:] *= np.sqrt(contrast)[:, None]
    return ours.mean(axis=0) + np.tensordot(root[:, count:], white, 1)
