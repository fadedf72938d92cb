"""Fill maps of classes or orientations, in which a blend of two values means nothing."""

import numpy as np
from scipy import ndimage, spatial

from napari_kreg.image import windows
from napari_kreg.runtime import progress

_VOTERS = 32
_RIM = 3  # how deep into the known pixels the voters lie
_SCATTER = 5  # values are of one class within this many typical steps between neighbours
_AT_ONCE = 4096  # pixels


def fill_classes(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Give each masked pixel the whole value of a known pixel nearby, chosen by their vote.

    `image` is (channels, *spatial), of any type. Values are only copied, so they stay exact.
    """
    filled = image.copy()
    for box in windows.boxes_around(mask, [2 * _RIM] * mask.ndim):
        box = windows.widened(box, _RIM, mask.shape)
        seen, missing = filled[:, *box], mask[box]
        known = ~missing & np.isfinite(seen).all(axis=0)
        rim = known & ndimage.maximum_filter(~known, 2 * _RIM + 1)
        if not rim.any():
            raise ValueError("No pixel beside the mask has a value to fill it with.")
        values, tree = seen[:, rim], spatial.KDTree(np.argwhere(rim))
        scatter = _SCATTER * _typical_step(_steps(np.where(known, seen, np.nan)))
        places = np.argwhere(missing)
        for part in windows.cuts(len(places), _AT_ONCE):
            progress.report()
            distances, voters = tree.query(places[part], range(1, min(_VOTERS, tree.n) + 1))
            seen[:, *places[part].T] = values[:, _elected(values, voters, distances, scatter)]
    return filled


def looks_like_classes(sample: np.ndarray) -> bool:
    """Whether a (channels, *spatial) sample consists of flat areas that meet without a ramp."""
    steps = _steps(sample.astype(float))
    typical = _typical_step(steps)[:, None, None]
    flat = ~(steps > _SCATTER * typical).any(axis=0)
    jumps = (steps > 4 * _SCATTER * typical).any(axis=0)[:, 1:-1]
    sheer = jumps & flat[:, :-2] & flat[:, 2:]
    if not sheer.any() or flat.mean() < 0.8 or sheer.sum() < 0.6 * (~flat[:, 1:-1]).sum():
        return False
    # A rounded slope has flat areas too, but each meets only the next value up or down.
    levels = np.unique(sample[np.isfinite(sample)]).astype(float)
    leaps = steps[..., 1:-1][:, sheer].max(axis=0) > 1.5 * np.median(np.diff(levels))
    return len(levels) <= 4 or bool(leaps.mean() > 0.2)


def _steps(image: np.ndarray) -> np.ndarray:
    """The differences between neighbours in each row, as (channels, rows, columns - 1)."""
    return abs(np.diff(image.reshape(len(image), -1, image.shape[-1])))


def _typical_step(steps: np.ndarray) -> np.ndarray:
    """For each channel. It is 0 in a map of classes, and the noise in a map of orientations."""
    finite = (channel[np.isfinite(channel)] for channel in steps)
    return np.array([np.median(channel) if channel.size else 0 for channel in finite])


def _elected(
    values: np.ndarray, voters: np.ndarray, distances: np.ndarray, scatter: np.ndarray
) -> np.ndarray:
    """Of each row of voters, nearest first, the one whose class has the most weight."""
    agree = np.ones((*voters.shape, voters.shape[1]), bool)
    for votes, tolerance in zip(values[:, voters], scatter, strict=True):
        if tolerance and votes.dtype.kind == "f":
            agree &= abs(votes[:, None] - votes[..., None]) <= tolerance
        else:
            agree &= votes[:, None] == votes[..., None]
    support = np.einsum("pij,pj->pi", agree, distances.astype(np.float32) ** -6)
    return voters[np.arange(len(voters)), support.argmax(axis=1)]
