"""Where amplifiers meet: the rows at which every column's stripe changes at once."""

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import Piece
from napari_kreg.instrument.sheet import Sheet

_ROWS = 8  # that are compared on each side
_MOST_COLUMNS = 512
_SURE = 5.0  # standard errors


def find_seams(sheet: Sheet) -> list[int]:
    """The first row of each part but the first."""
    height = sheet.shape[0]
    sheet = sheet.part(slice(0, height), sheet.middle(_MOST_COLUMNS)[1])
    alike, change, count = np.zeros((3, height))
    for band in sheet.bands():
        piece = Piece.of((band,), _ROWS, (height,))
        bends = np.diff(sheet.rows(*piece.around), 2)
        padded = np.pad(np.nan_to_num(bends), ((_ROWS + 1, _ROWS - 1), (0, 0)))
        running = np.cumsum(padded, axis=0, dtype=float)
        sums = running[_ROWS:] - running[:-_ROWS]
        above, below = sums[:-_ROWS][piece.inner], sums[_ROWS:][piece.inner]
        votes = np.sign(above * below)
        alike[band], count[band] = votes.sum(axis=1), np.abs(votes).sum(axis=1)
        # Roots, so that a few columns with a real object in them do not decide.
        change[band] = np.sqrt(np.abs(above - below)).sum(axis=1)
    rows = np.arange(2 * _ROWS, height - 2 * _ROWS + 1)
    alike /= np.sqrt(count + 1)
    beside = np.minimum(alike[rows - _ROWS], alike[rows + _ROWS])
    is_top = (change == ndimage.maximum_filter1d(change, 4 * _ROWS - 1))[rows]
    breaks = beside > np.maximum(2 * alike[rows], _SURE + np.maximum(alike[rows], 0) / 2)
    return rows[is_top & breaks].tolist()


def step_at(sheet: Sheet, seam: int) -> float:
    """By how much the rows from the seam on lie higher, or 0 if that is not sure."""
    before, step, after = np.diff(sheet.rows(slice(seam - 2, seam + 2)), axis=0)
    steps = step - (before + after) / 2
    steps = steps[~np.isnan(steps)]
    if len(steps) < 2 * _ROWS:
        return 0.0
    middle = float(np.median(steps))
    return middle * bool(abs(middle) > 6 * np.median(np.abs(steps - middle)) / len(steps) ** 0.5)
