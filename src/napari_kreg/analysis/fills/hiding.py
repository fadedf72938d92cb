"""Choose known pixels to hide, so that filling them is as hard as filling the real holes."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.fills.holes import Surroundings, depth

_CLEARANCE = 2  # known pixels to keep between a copy and any other hole
_CROWDED = 0.5  # a copy that touches other holes with more than this share of its pixels
_THINNING = 0.08  # the share of known pixels to hide where there is no room for a copy
_GROUP_SIDE = 96
_SMALL_HOLE = 30  # pixels; smaller holes are moved together
_SPARSEST_SCATTER = 0.05
_PROBES = 300
_DIRECTIONS = 8


def choose_hidden(window: Surroundings, used: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Known pixels that form a copy of each piece of the mask, close by but clear of it.

    `used` are the pixels that earlier rounds hid, which are avoided where there is a choice.
    """
    missing = window.missing
    shape = np.array(missing.shape[1:])
    deepest = depth(missing)[window.own].max()
    taken = ndimage.maximum_filter(missing.any(axis=0), 2 * _CLEARANCE + 1)
    stale = used.max(axis=0)
    hidden = np.zeros_like(missing)
    pieces = []
    for points, holes in _groups(window.own.max(axis=0), int(max(_GROUP_SIDE, 8 * deepest))):
        box = _box(points, 0)
        if _is_scattered(missing[:, *box]):
            # In a random mask, a known pixel has the same surroundings as a missing one.
            hidden[:, *box] |= rng.random(taken[box].shape) < _THINNING
        else:
            pieces += _split(points, holes)
    for number in rng.permutation(len(pieces)):
        points = pieces[number]
        shift, contact = _best_shift(points, missing, taken, stale, deepest, rng)
        moved = points + shift
        inside = ((moved >= 0) & (moved < shape)).all(axis=1)
        source, target = points[inside], moved[inside]
        if contact > _CROWDED and len(target):
            # Hiding all of a crowded copy would leave too little to fill it from.
            keep = _some_blocks(target, int(max(8, 4 * deepest)), rng)
            source, target = source[keep], target[keep]
        if len(target):
            hidden[:, *target.T] |= missing[:, *source.T]
            near = _box(target, _CLEARANCE)
            taken[near] |= ndimage.maximum_filter(hidden[:, *near].any(axis=0), 2 * _CLEARANCE + 1)
    hidden &= ~missing
    for channel, holes in zip(hidden, missing, strict=True):
        if (channel | holes).all():
            channel[...] = False
    return hidden


def _groups(missing: np.ndarray, side: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group the missing pixels by a grid of this side, cutting only holes longer than it.

    Each group comes with the number of each pixel's hole, which is -1 for all the small ones.
    """
    labels, _ = ndimage.label(missing, np.ones((3,) * missing.ndim))
    ends = np.array([[(s.start, s.stop) for s in box] for box in ndimage.find_objects(labels)])
    is_long = (ends[..., 1] - ends[..., 0]).max(axis=1) > side
    points = np.argwhere(missing)
    hole = labels[missing] - 1
    anchors = np.where(is_long[hole, None], points, ends.sum(axis=2)[hole] // 2)
    cells = np.ravel_multi_index(tuple(((anchors - points.min(axis=0)) // side).T), missing.shape)
    hole = np.where(np.bincount(hole)[hole] < _SMALL_HOLE, -1, hole)
    yield from zip(_split(points, cells), _split(hole, cells), strict=True)


def _split(values: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(keys, kind="stable")
    return np.split(values[order], np.flatnonzero(np.diff(keys[order])) + 1)


def _best_shift(
    points: np.ndarray,
    missing: np.ndarray,
    taken: np.ndarray,
    stale: np.ndarray,
    deepest: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """A short shift that lands `points` on free pixels, and the share that does not."""
    ndim = taken.ndim
    radii = np.geomspace(_CLEARANCE + 1, 4 * deepest + 16, 10)
    directions = rng.normal(size=(len(radii), _DIRECTIONS * (ndim - 1), ndim))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    shifts = np.rint(directions * radii[:, None, None]).astype(int).reshape(-1, ndim)
    probes = points if len(points) <= _PROBES else rng.choice(points, _PROBES, replace=False)
    moved = probes + shifts[:, None]
    clipped = np.clip(moved, 0, np.array(taken.shape) - 1)
    at = tuple(np.moveaxis(clipped, -1, 0))
    outside = (moved != clipped).any(axis=-1)
    contact = (taken[at] | outside).mean(axis=1)
    hides = (missing[:, *probes.T][:, None] & ~missing[:, *at]).any(axis=0) & ~outside
    length = np.linalg.norm(shifts, axis=1) / radii[-1]
    cost = contact - 0.5 * hides.mean(axis=1) + 0.3 * stale[at].mean(axis=1) + 0.3 * length
    best = np.argmin(cost)
    return shifts[best], contact[best]


def _is_scattered(missing: np.ndarray) -> bool:
    """Whether many pixels are missing, and each says little about its neighbours."""
    share = missing.mean()
    if share < _SPARSEST_SCATTER:
        return False
    centred = missing - share
    for axis in range(1, missing.ndim):
        along = np.moveaxis(centred, axis, 0)
        if len(along) > 1 and abs((along[1:] * along[:-1]).mean()) >= 0.3 * share * (1 - share):
            return False
    return bool(share < 1)


def _some_blocks(points: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    """Select the points in a random quarter of the blocks of this side that they fall in."""
    blocks = (points - points.min(axis=0)) // side
    numbers = np.ravel_multi_index(tuple(blocks.T), tuple(blocks.max(axis=0) + 1))
    present = np.unique(numbers)
    return np.isin(numbers, rng.choice(present, -(-present.size // 4), replace=False))


def _box(points: np.ndarray, margin: int) -> tuple[slice, ...]:
    ends = zip(points.min(axis=0), points.max(axis=0), strict=True)
    return tuple(slice(max(low - margin, 0), high + margin + 1) for low, high in ends)
