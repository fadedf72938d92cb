"""Lines whose level wanders and jumps, as the rows of a scanning probe do.

The steps between such lines add up: they hold as much at low frequencies as at high ones, while
the steps of mere stripes cancel. What the parts of a line disagree about is the specimen.
"""

import numpy as np
from scipy import fft, linalg, ndimage

from napari_kreg.method.destriping.columns import Steps
from napari_kreg.method.destriping.prior import robust_variance

_BANDS = (0, 1 / 40, 1 / 12, 1 / 4, 1 / 2)  # in cycles for each line
_FEWEST_WAVES = 6  # in the lowest band
_ENOUGH_WAVES = 30  # in the next; fewer are more often high by chance
_OUTLIER = 4.5  # standard deviations of the steps
_LEVEL_GROUND = 30.0  # the slowest waves that all strips share, over those that they do not
_SHARP = 0.08  # of the steps' variance: a walk has 0.29, and what came through a lens far less
_MOST_JUMPS = 0.1  # of the steps
_FAR = 8  # lines
_SIDE = 5  # lines that give the level on each side of a jump


def find_wander(steps: Steps, sharp: float) -> np.ndarray | None:
    """The level of each line, if it wanders or jumps. `sharp` is the variance of white stripes
    that would be as strong in the finest detail."""
    specimen, steps = _disagreement(steps), _without_hills(steps)
    mean, precision = steps.pooled()
    seen = precision > 0
    slope = np.median(mean[seen])
    spread = robust_variance(mean - slope, seen * 1.0) ** 0.5
    far = seen & (np.abs(mean - slope) > _OUTLIER * spread)
    if sharp < _SHARP * spread**2 or far.sum() > _MOST_JUMPS * seen.sum():
        return None
    slope = mean[seen & ~far].mean()
    sheer = _is_sheer(steps, np.where(seen, mean - slope, 0), far, spread)

    waves = fft.dct(np.where(far | ~seen, slope, mean), norm="ortho")
    frequencies = np.arange(len(waves)) / (2 * len(waves))
    of_white = 4 * np.sin(np.pi * frequencies) ** 2
    band = np.digitize(frequencies, _BANDS) - 1
    band[: _FEWEST_WAVES + 2], band[:2] = 0, -1  # the first are the specimen's tilt and bow
    parts = [band == number for number in range(4)]
    if not all(part.any() for part in parts):
        return None
    power, real, usual = (
        np.array([values[part].mean() for part in parts])
        for values in (waves**2, specimen, of_white)
    )
    white = max(power[3] - power[1], 0) / (usual[3] - usual[1])
    walk = min(power[1] - real[1] - white * usual[1], *3 * (power - real))
    doubt = max(1, _ENOUGH_WAVES / parts[1].sum()) ** 0.75
    is_high = walk > max(doubt * 3 * real[:2].max(), doubt * 1.2 * white * usual[1], 0.3 * power[1])
    jumps, slowest = _lasting(mean - slope, sheer), np.median(waves[parts[0]] ** 2)
    # Lines that jump also drift, and on level ground it costs nothing to assume so.
    is_level = jumps.any() and power[0] > _LEVEL_GROUND * real[0]
    if is_level or (is_high and _grows_everywhere(np.where(far, 0, mean)[seen])):
        walk = max(walk, is_level * max(slowest, 0.05 * white))
        stripes = walk + white * of_white
        # Shading and tilt show as a few broad waves that are too high for the walk.
        chance = _OUTLIER**2 * max(walk, slowest)
        specimen += (band <= 0) * (waves**2 > chance) * 100 * stripes
        kept = fft.idct(waves * stripes / (stripes + specimen), norm="ortho")
        levels = np.append(0, np.cumsum(np.where(sheer, mean - slope + kept, kept * seen)))
    elif jumps.any():
        doubts = np.where(far | ~seen, 1e6 * spread**2, real[:2].mean())
        levels = np.append(0, np.cumsum(jumps * _unexplained(mean - slope, spread, doubts)))
    else:
        return None
    return levels - levels.mean()


def _without_hills(steps: Steps) -> Steps:
    """With little trust in the strips that slope where the others do not."""
    weights = np.sqrt(steps.precision) + 1e-30
    usual = np.quantile(steps.means, 0.5, axis=0, weights=weights, method="inverted_cdf")
    slopes = ndimage.gaussian_filter1d((steps.means - usual) * (steps.precision > 0), 3.0)
    doubts = 30 * ndimage.gaussian_filter1d(slopes**2, 3.0)
    return steps._replace(precision=steps.precision / (1 + doubts * steps.precision))


def _grows_everywhere(steps: np.ndarray) -> bool:
    """Whether far lines differ more than near ones all over the frame, and not in an object."""
    levels = np.cumsum(steps)
    near, far = (
        np.abs(levels[2 * lag :] - 2 * levels[lag:-lag] + levels[: -2 * lag])
        for lag in (1, max(min(_FAR, len(steps) // 8), 2))
    )
    growth, unevenness = np.median(far) / np.median(near), far.std() / np.median(far)
    return bool(growth > 1.15 * max(unevenness, 1) or growth > 2)


def _disagreement(steps: Steps) -> np.ndarray:
    """The power of the specimen and the noise in the mean steps, by frequency."""
    strips, powers = np.arange(len(steps.means)), []
    for half in (strips // 4, strips // 2, (strips + 2) // 4):
        halves = (Steps(*(a[half % 2 == side] for a in steps)) for side in (0, 1))
        first, second = (_without_hills(one).pooled() for one in halves)
        share = first.precision / (first.precision + second.precision + 1e-30)
        gap = (first.means - second.means) * np.sqrt(share * (1 - share))
        powers.append(ndimage.gaussian_filter1d(fft.dct(gap, norm="ortho") ** 2, 2.0))
    return np.median(powers, axis=0)


def _is_sheer(steps: Steps, mean: np.ndarray, far: np.ndarray, spread: float) -> np.ndarray:
    """Whether a step is as high all along the line, and has no shoulders as a real edge has."""
    heights = np.where(far, mean, 1)
    shoulders = ndimage.correlate1d(mean, [1, 0, 1], mode="constant") / heights
    gaps = np.abs(steps.means - steps.pooled().means) - 3 / np.sqrt(steps.precision + 1e-30)
    is_even = np.mean(gaps < 0.25 * np.abs(heights) + spread, axis=0) > 0.7
    return far & is_even & (shoulders < np.minimum(0.2 + 3 * spread / np.abs(heights), 0.65))


def _lasting(mean: np.ndarray, sheer: np.ndarray) -> np.ndarray:
    """The steps that the next lines neither take back nor go on with."""
    levels, lasting = np.append(0, np.cumsum(mean)), np.zeros(len(mean), bool)
    for at in np.flatnonzero(sheer):
        before, after = levels[max(at + 1 - _SIDE, 0) : at + 1], levels[at + 1 : at + 1 + _SIDE]
        beside = np.r_[mean[max(at - _SIDE, 0) : at], mean[at + 1 : at + 1 + _SIDE]]
        is_alone = abs(mean[at]) > _OUTLIER * np.median(np.abs(beside))
        lasting[at] = is_alone and 0.6 < (np.median(after) - np.median(before)) / mean[at] < 1.5
    return lasting


def _unexplained(mean: np.ndarray, spread: float, doubts: np.ndarray) -> np.ndarray:
    """The part of each step that white stripes do not account for, given its variance."""
    bands = np.array([np.full(len(mean), -(spread**2) / 2), spread**2 + doubts])
    return doubts * linalg.solveh_banded(bands, mean)
