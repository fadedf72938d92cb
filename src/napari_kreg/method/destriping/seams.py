"""Where amplifiers meet: the rows at which every column's stripe changes at once."""

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import Piece
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.method.destriping.columns import Columns
from napari_kreg.method.destriping.prior import FILTERS, robust_variance

_ROWS = 8  # that are compared on each side
_MOST_ROWS = 32
_MOST_COLUMNS = 512
_SIGNIFICANCE = 5.0


def find_seams(columns: Columns) -> list[int]:
    """The first row of each part but the first."""
    height = columns.shape[0]
    columns = columns.part(slice(0, height), columns.sheets[0].middle(_MOST_COLUMNS)[1])
    changes, counts = np.zeros((2, height))
    for sheet in columns.sheets:
        for band in sheet.bands():
            piece = Piece.of((band,), _ROWS, (height,))
            image, known, noise, _ = columns.band(sheet, piece.around[0])
            bends = ndimage.correlate1d(image, [1, -2, 1], mode="mirror") / 6**0.5
            weights = ndimage.minimum_filter1d(known, 3) / noise**2
            (sum_above, sum_below), (above, below) = map(_both_sides, (weights * bends, weights))
            seen = np.minimum(*_both_sides(weights > 0)) > _ROWS / 2
            gaps = np.abs(sum_above * below - sum_below * above)
            gaps /= np.sqrt(above * below * (above + below) + 1e-30)
            changes[band] += np.sum(np.sqrt(gaps) * seen, axis=1)[piece.inner]
            counts[band] += seen.sum(axis=1)[piece.inner]
    # Roots, so that a few columns with a real object in them do not decide.
    changes = np.where(counts > 0.3 * counts.max(), changes / np.maximum(counts, 1), np.nan)
    rows = np.arange(2 * _ROWS, height - 2 * _ROWS + 1)
    beside = np.maximum(changes[rows - _ROWS], changes[rows + _ROWS])
    is_top = changes == ndimage.maximum_filter1d(np.nan_to_num(changes), 4 * _ROWS - 1)
    chance = 0.7 / np.sqrt(counts[rows] + 1)
    seams = rows[is_top[rows] & (changes[rows] > beside * (1 + _SIGNIFICANCE * chance))].tolist()
    ends = [0, *seams, height]
    return [
        seam
        for before, seam, after in zip(ends, seams, ends[2:], strict=False)
        if _lasts(columns, seam, min(seam - before, after - seam, _MOST_ROWS))
    ]


def _lasts(columns: Columns, seam: int, reach: int) -> bool:
    """Whether the stripes still differ farther from the seam. At an object's edge they do not."""
    around = columns.part(slice(seam - reach, seam + reach), slice(0, columns.shape[1]))
    means, precision = around.steps(4).pooled()
    profiles = ndimage.correlate1d(means, FILTERS[0], mode="mirror")
    above, below, across = (
        robust_variance(profiles[a] - profiles[b], np.minimum(precision[a], precision[b]))
        for a, b in ((0, 1), (2, 3), (0, 3))
    )
    return across > 0.8 * (above + below)


def step_at(sheet: Sheet, seam: int) -> float:
    """By how much the rows from the seam on lie higher, or 0 if that is not sure."""
    before, step, after = np.diff(sheet.rows(slice(seam - 2, seam + 2)), axis=0)
    steps = step - (before + after) / 2
    steps = steps[~np.isnan(steps)]
    if len(steps) < 2 * _ROWS:
        return 0.0
    middle = float(np.median(steps))
    return middle * bool(abs(middle) > 6 * np.median(np.abs(steps - middle)) / len(steps) ** 0.5)


def _both_sides(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums over the rows above each row, and over it and those below."""
    running = np.cumsum(np.pad(values, ((_ROWS + 1, _ROWS - 1), (0, 0))), axis=0, dtype=float)
    sums = running[_ROWS:] - running[:-_ROWS]
    return sums[:-_ROWS], sums[_ROWS:]
