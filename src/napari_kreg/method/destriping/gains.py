"""Whether stripes are offsets or gains."""

import numpy as np
from scipy import ndimage

from napari_kreg.method.destriping.strips import Strips, steps, summed

_BROAD = 9  # columns
_PARTS = (2, 8)  # of a column: long ones for even stripes, and short ones for those that fade
_SURE = 2.0  # standard errors


def zero_of_gains(strips: Strips, weights: np.ndarray) -> float | None:
    """The brightness at which the stripes vanish, or None if they are as strong at any.

    The steps in each part of a column are fitted by a multiple of `brightness − zero`.
    """
    seen = weights > 0
    # A fibre is no light that a column's gain could have scaled.
    light = (strips.levels[..., 1:] + strips.levels[..., :-1]) / 2 * seen
    light = ndimage.median_filter(light, (1, 1, _BROAD))
    low, high = np.percentile(light[seen], [1, 99.5]) if seen.any() else (0, 0)
    if high <= low:
        return None
    light = (light - low) / (high - low)
    # Less the specimen's slope, which grows with the brightness too.
    step = steps(strips.levels) * seen
    step -= ndimage.uniform_filter1d(step, 5)
    s0, s1, s2, r0, r1 = (
        np.concatenate([summed(weights * term, parts) for parts in _PARTS], dtype=float)
        for term in (1, light, light**2, step, step * light)
    )

    def fit(depth: float) -> np.ndarray:
        # Square roots, so that a few columns with a real line in them do not decide.
        total = np.maximum(s2 + 2 * depth * s1 + depth**2 * s0, 1e-30)
        return np.sqrt(1 + (r1 + depth * r0) ** 2 / total).sum(axis=0)

    depth = max(np.append(0, np.geomspace(0.002, 10, 40)), key=lambda one: fit(one).sum())
    gained = fit(depth) - fit(1e6)
    is_gain = gained.sum() > _SURE * np.linalg.norm(gained)
    return float(low - depth * (high - low)) if is_gain else None
