"""Whether stripes are offsets or gains."""

import numpy as np
from scipy import ndimage

from napari_kreg.method.destriping.penalties import local_mean


def zero_of_gains(image: np.ndarray, noise: np.ndarray, known: np.ndarray) -> float | None:
    """The brightness at which the stripes vanish, or None if they are as strong at any.

    What sets each column apart from its neighbours is fitted by a multiple of `brightness − zero`.
    """
    brightness = local_mean(image, known, 1.3)
    low, high = np.percentile(brightness[known], [1, 99.5])
    if high <= low:
        return None
    light = (brightness - low) / (high - low)
    steps = ndimage.correlate1d(image, np.array([1, -4, 6, -4, 1]) / 6, mode="mirror")
    # Changes down a column show texture and no stripes, so the weights favour neither kind.
    texture = ndimage.gaussian_filter(np.gradient(steps, axis=0) ** 2, 2.0)
    weights = ndimage.minimum_filter1d(known, 5) / (noise**2 + texture)
    halves = [0, len(image) // 2]
    s0, s1, s2, r0, r1 = (
        np.add.reduceat(weights * term, halves, dtype=float)
        for term in (1, light, light**2, steps, steps * light)
    )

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
