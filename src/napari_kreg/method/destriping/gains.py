"""Whether stripes are offsets or gains."""

import numpy as np
from scipy import ndimage

from napari_kreg.method.destriping.columns import Columns

_BROAD = 9  # pixels
_MOST_COLUMNS = 512  # more would add only time


def zero_of_gains(columns: Columns) -> float | None:
    """The brightness at which the stripes vanish, or None if they are as strong at any.

    What sets each column apart from its neighbours is fitted by a multiple of `brightness − zero`.
    """
    # A fibre is no light that a column's gain could have scaled, so fibres do not decide.
    return None if _fitted_zero(columns, _BROAD) is None else _fitted_zero(columns, 1)


def _fitted_zero(columns: Columns, narrowest: int) -> float | None:
    height, sums, levels = columns.shape[0], [], []
    for window in _spread(columns.shape[1]):
        part = columns.part(slice(0, height), window)
        sums.append(np.zeros((5, 2, part.shape[1])))
        for _, rows, (image, known, noise, _) in part.bands():
            light = ndimage.gaussian_filter(image, 1.3)
            light = ndimage.grey_opening(light, (1, narrowest)).astype(float)
            levels.append(light[known][:: 1 + height * len(columns.sheets) // 64])
            steps = ndimage.correlate1d(image, np.array([1, -4, 6, -4, 1]) / 6, mode="mirror")
            # Changes down a column show texture and no stripes, so the weights favour neither kind.
            texture = ndimage.gaussian_filter(np.gradient(steps, axis=0) ** 2, 2.0)
            weights = ndimage.minimum_filter1d(known, 5) / (noise**2 + texture)
            upper = np.arange(rows.start, rows.stop) < height // 2
            for total, term in zip(
                sums[-1], (1, light, light**2, steps, steps * light), strict=True
            ):
                total += np.array([upper, ~upper], float) @ (weights * term)
    seen = np.concatenate(levels)
    low, high = np.percentile(seen, [1, 99.5]) if seen.size else (0, 0)
    if high <= low:
        return None
    # From here on, the brightness runs from 0 at `low` to 1 at `high`.
    s0, s1, s2, r0, r1 = np.concatenate(sums, axis=2)
    s2 = (s2 - 2 * low * s1 + low**2 * s0) / (high - low) ** 2
    s1, r1 = (s1 - low * s0) / (high - low), (r1 - low * r0) / (high - low)

    def explained(depth: float) -> np.ndarray:
        return (r1 + depth * r0) ** 2 / np.maximum(s2 + 2 * depth * s1 + depth**2 * s0, 1e-30)

    depths = np.append(0, np.geomspace(0.002, 10, 60))
    fits = np.array([explained(depth) for depth in depths])
    plain = r0**2 / np.maximum(s0, 1e-30)
    # Square roots, so that a few columns with a real line in them do not decide.
    scores = np.sqrt(1 + fits).sum(axis=(1, 2))
    best = int(scores.argmax())
    gained = np.sqrt(1 + fits[best]) - np.sqrt(1 + plain)
    if gained.sum() < 4 * np.linalg.norm(gained):
        return None
    return float(low - depths[best] * (high - low))


def _spread(width: int) -> list[slice]:
    """All columns, or four runs of them from all over the width."""
    if width <= _MOST_COLUMNS:
        return [slice(0, width)]
    run = _MOST_COLUMNS // 4
    return [slice(start, start + run) for start in range(0, width - run, (width - run - 1) // 3)]
