"""Images whose values are not simply light: raw colour mosaics, and wrapped phases."""

from collections.abc import Sequence

import numpy as np

COLOUR_SITES = [(slice(y, None, 2), slice(x, None, 2)) for y in (0, 1) for x in (0, 1)]
_FEWEST_CELLS = 100  # of 2 × 2 pixels


def is_colour_mosaic(samples: Sequence[np.ndarray]) -> bool:
    """Whether (z, y, x) samples have Bayer's pattern: two greens on a diagonal, red and blue."""
    rows, columns = (n // 2 * 2 for n in samples[0].shape[1:])
    planes = np.concatenate([sample[:2, :rows, :columns] for sample in samples])
    a, b, c, d = (planes[:, y, x][:, :: rows // 128 + 1] for y, x in COLOUR_SITES)
    cells = np.array([a - d, b - c, (a + d - b - c) / 2, np.abs(a - np.roll(a, 1, 2))])
    cells = cells[:, np.isfinite(cells).all(axis=0)]
    if cells.shape[1] < _FEWEST_CELLS:
        return False
    falling, rising, across, grain = np.abs(np.median(cells, axis=1))
    greens, colours = sorted([falling, rising])
    contrast = max(colours, across)
    # An even slope also tells a cell's corners apart, by half as much as it tells the cells.
    is_marked = contrast > 1.5 * grain > 0
    return bool(is_marked and greens < 0.25 * contrast and colours > 0.1 * contrast)


def is_wrapped(samples: Sequence[np.ndarray]) -> bool:
    """Whether neighbours differ by little or by the whole range, and seldom by half of it."""
    planes = np.concatenate([s[:2] for s in samples])
    values = planes[np.isfinite(planes)][::7]
    if len(np.unique(values[:4000])) < 50 or not (period := np.ptp(values)):
        return False
    planes = (planes / period).astype(np.float32)
    steps = np.abs(np.concatenate([np.diff(planes, axis=axis).ravel() for axis in (1, 2)]))
    jumps, halves = np.count_nonzero(steps > 0.8), np.count_nonzero(abs(steps - 0.5) < 0.1)
    is_even = np.mean(abs((values - values.min()) / period - 0.5) < 0.2) > 0.05  # unlike a drawing
    return bool(jumps > max(20, 0.001 * steps.size, 5 * halves) and is_even)
