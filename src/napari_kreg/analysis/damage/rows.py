"""Dropped and striped rows. Transpose a plane to find its columns."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.damage.pixel_noise import PixelNoise
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.runtime.progress import counted

_WIDEST_DROP = 16  # wider ones are gaps between a detector's modules
_WIDEST_STRIPE = 8
_WIDEST_ERRATIC = 4
_SHORTEST_ROW = 16


class _Steps(NamedTuple):
    """From each row that counts to the next, for each row that lies between them."""

    low: np.ndarray  # the quartiles along the row
    high: np.ndarray
    mean: np.ndarray  # of what lies between those
    known: np.ndarray
    small: np.ndarray  # the lower quartile of the steps' sizes, less the slope around them
    usual: np.ndarray  # their median
    spread: np.ndarray  # between their quartiles, with their signs
    bend: np.ndarray  # how far that slope changes to the next row, which it is no surer than


def find_bad_rows(sheet: Sheet, noise: PixelNoise, threshold: float) -> np.ndarray:
    """One flag per row of a plane in which NaN pixels are left out."""
    bad = np.zeros(sheet.shape[0], bool)
    counts, levels, shares = np.hstack([_levels(sheet.rows(b)) for b in sheet.bands(least=1)])
    rows = np.flatnonzero(counts >= _SHORTEST_ROW)
    if rows.size < 3:
        return bad
    bad[rows] = _dropped(sheet, rows, levels[rows], shares[rows] > 0.95)
    rows = rows[~bad[rows]]
    if rows.size > 2 * _WIDEST_STRIPE:
        steps = _steps(sheet, rows)
        bad[rows] = _striped(steps, np.diff(rows), noise, threshold)
        bad[rows] |= _erratic(steps, noise, threshold)
    return bad


def _row_quantiles(plane: np.ndarray, *quantiles: float) -> list[np.ndarray]:
    """A column for each quantile, ignoring NaN. (`np.nanquantile` loops over rows in Python.)"""
    ordered = np.sort(plane, axis=1)
    last = np.isfinite(plane).sum(axis=1, keepdims=True) - 1
    return [np.take_along_axis(ordered, np.rint(q * last).astype(int), 1) for q in quantiles]


def _levels(band: np.ndarray) -> np.ndarray:
    """For each row: its known pixels, their median, and the share of them that have it."""
    counts, (level,) = np.isfinite(band).sum(axis=1), _row_quantiles(band, 0.5)
    return np.array([counts, level.ravel(), (band == level).sum(axis=1) / np.maximum(counts, 1)])


def _dropped(sheet: Sheet, rows: np.ndarray, level: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Runs of rows of one value, which the rows next to them do not share."""
    dropped = np.zeros(len(rows), bool)
    for (run,) in ndimage.find_objects(ndimage.label(constant)[0]):
        shares, drawn = [], False
        for out, edge in (run.start - 1, run.start), (run.stop, run.stop - 1):
            if 0 <= out < len(rows):
                beside = sheet.rows(slice(rows[out], rows[out] + 1))
                beside = beside[np.isfinite(beside)]
                shares.append(np.mean(beside == level[edge]))
                # Beside the wide, empty background of a drawing, the rows are flat in parts too.
                drawn |= (np.diff(beside) == 0).mean() > 0.8
        narrow = run.stop - run.start <= _WIDEST_DROP
        dropped[run] = max(shares, default=1) < 0.5 and (narrow or not drawn)
    return dropped


def _steps(sheet: Sheet, rows: np.ndarray) -> _Steps:
    parts, last = [], np.zeros((0, sheet.shape[1]))
    for band in counted(sheet.bands(least=1)):
        own = rows[(rows >= band.start) & (rows < band.stop)]
        values = np.vstack([last, sheet.rows(band)[own - band.start]])
        differences, last = np.diff(values, axis=0), values[-1:]
        differences[np.isnan(differences).all(axis=1)] = 0
        low, high = _row_quantiles(differences, 0.25, 0.75)
        mean = np.mean(differences, axis=1, where=(differences >= low) & (differences <= high))
        count = np.isfinite(differences).sum(axis=1)
        slopes = ndimage.median_filter(np.nan_to_num(differences), (5, 1), mode="mirror")
        sizes = _row_quantiles(np.abs(differences - slopes), 0.25, 0.5)
        lower, upper = _row_quantiles(differences - slopes, 0.25, 0.75)
        (bend,) = _row_quantiles(np.abs(np.diff(slopes, axis=0, append=slopes[-1:])), 0.5)
        parts.append(np.c_[low, high, mean, count, *sizes, upper - lower, bend])
    steps, gaps = _Steps(*np.vstack(parts).T), np.diff(rows)
    return _Steps(*(values / gaps for values in steps))._replace(known=steps.known)


def _erratic(steps: _Steps, noise: PixelNoise, threshold: float) -> np.ndarray:
    """Narrow bands that do not follow their neighbours: too bright here, and too dark there.

    Such are the lines of detector pixels that respond too little or too much, or flicker.
    """
    # The first and the last row have only one wall.
    usual, small = (np.pad(a, 1, constant_values=np.inf) for a in (steps.usual, steps.small))
    around = ndimage.median_filter(
        np.maximum(steps.usual, steps.bend), 2 * _WIDEST_STRIPE + 1, mode="mirror"
    )
    around = np.pad(np.maximum(around, max(0.8 * noise.typical, noise.step)), 1, mode="edge")
    walls = np.flatnonzero((usual > 1.5 * threshold * around) & (small > 2 * around))
    # A real ridge has shoulders beyond its walls.
    shoulders = np.pad(steps.usual, 2) - 1.5 * np.pad(around, 1, mode="edge")
    erratic = np.zeros(len(usual) - 1, bool)
    for first, last in combinations(walls.tolist(), 2) if len(walls) < len(usual) / 4 else ():
        if last - first <= (_WIDEST_ERRATIC if np.isfinite(usual[first] + usual[last]) else 1):
            height = min(usual[first], usual[last])
            is_sheer = max(shoulders[first], shoulders[last + 2]) < 0.05 * height
            # A wall that is the same all along is an edge, or the side of a stripe.
            varies = any(
                steps.spread[at - 1] > 2 * threshold * around[at]
                for at in (first, last)
                if np.isfinite(usual[at])
            )
            erratic[first:last] |= is_sheer and varies and not erratic[first - 1]
    return erratic


def _striped(found: _Steps, gaps: np.ndarray, noise: PixelNoise, threshold: float) -> np.ndarray:
    """Narrow bands between an abrupt step along most of a row and the step that undoes it."""
    low, high, steps = found.low, found.high, found.mean
    standard_error = (high - low) / np.sqrt(found.known)

    window = 2 * _WIDEST_STRIPE + 1
    jumps = (steps - ndimage.median_filter(steps, window, mode="mirror")) * gaps
    roughness = 2 * ndimage.percentile_filter(np.abs(jumps), 30, window, mode="mirror")
    # A stripe that is lost in the pixel noise is better left alone than replaced by a guess.
    visible = max(noise.typical, np.median(high - low) / 2, 1.5 * noise.step)
    abrupt = np.abs(jumps) > np.maximum(threshold * np.hypot(standard_error, roughness), visible)
    abrupt &= low * high >= 0  # the same way along three quarters of the row
    # The gap between two stripes also lies between opposite steps, but at the usual level.
    levels = np.append(0, np.cumsum(jumps))
    unusual = levels - ndimage.median_filter(levels, 2 * window + 1, mode="mirror")

    def is_sharp(step: int, beyond: int) -> bool:
        """A real ridge goes on climbing over the next row; a stripe does not."""
        return not 0 <= beyond < len(jumps) or jumps[beyond] / jumps[step] < 0.25

    striped = np.zeros(len(jumps) + 1, bool)
    for first in np.flatnonzero(abrupt).tolist():
        if striped[first] or (first > 0 and unusual[first + 1] / jumps[first] < 0.5):
            continue
        offsets = np.cumsum(jumps[first : first + _WIDEST_STRIPE + 1])
        undone = np.abs(offsets) < abs(jumps[first]) / 3
        ends = first + np.flatnonzero(undone & abrupt[first : first + offsets.size])
        if ends.size:
            last = ends[0]
            is_level = (np.abs(jumps[first + 1 : last]) < abs(jumps[first]) / 2).all()
            has_walls = is_sharp(first, first - 1) and is_sharp(last, last + 1)
            striped[first + 1 : last + 1] = is_level and has_walls
        elif first == 0:  # a stripe on the rim has only one step
            striped[0] = is_sharp(0, 1)
        elif first == len(jumps) - 1:
            striped[-1] = is_sharp(first, first - 1)
    return striped
