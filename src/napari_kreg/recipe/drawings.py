"""What looks like damage and is not: drawings, scale bars and line scans. NaN is missing."""

from itertools import product

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import widened
from napari_kreg.repairs.classes import looks_like_classes

_BLOCK = 4  # pixels, over which a detector's stripes mostly cancel


def is_drawing(planes: np.ndarray) -> bool:
    """Whether a channel is a mask, a map of labels, or their outlines or skeletons."""
    levels, counts = np.unique(planes[np.isfinite(planes)], return_counts=True)
    if len(levels) <= 2:
        return len(levels) == 2
    marks = np.nan_to_num(np.abs(planes - levels[counts.argmax()]))
    # A thickened line is a flat area. So is a photon, but that has no like neighbour.
    alike = sum(np.roll(marks, step, (1, 2)) == marks for step in product((-1, 0, 1), repeat=2))
    is_joined = np.mean(alike > 1, where=marks > 0) > 0.95
    return bool(is_joined and looks_like_classes(ndimage.maximum_filter(marks, (1, 3, 3))[None]))


def has_scale_bar(plane: np.ndarray) -> bool:
    """Whether the highest or the lowest value fills a long rectangle that touches nothing."""
    for extreme in (np.fmin, np.fmax):
        drawn = plane == extreme.reduce(plane, axis=None)
        patches = ndimage.label(ndimage.binary_opening(drawn, np.ones((2, 2))))[0]
        for box in ndimage.find_objects(patches):
            bar, around = drawn[box], drawn[widened(box, 1, plane.shape)]
            is_alone = np.array_equal(around, np.pad(bar, 1))
            if max(bar.shape) > 5 * min(bar.shape) and bar.all() and is_alone:
                return True
    return False


def is_mostly_lines(values: np.ndarray) -> bool:
    """Whether one profile, along all rows or columns of each plane, is most of its structure."""
    *outer, rows, columns = np.floor_divide(values.shape, (1, 1, _BLOCK, _BLOCK))
    known = np.ma.masked_invalid(values[..., : rows * _BLOCK, : columns * _BLOCK])
    if min(rows, columns) < _BLOCK:
        return False
    coarse = known.reshape(*outer, rows, _BLOCK, columns, _BLOCK).mean(axis=(3, 5))
    steps = np.ma.diff(coarse, axis=3), np.ma.diff(coarse, axis=2).swapaxes(2, 3)
    return any(one.mean(axis=2).var() > 0.5 * one.var() for one in steps)
