"""Streaks along part of a row. Transpose a plane to find those along columns.

A streak is a band of a few rows with sheer walls, a level top and a sudden end. A fibre has
shoulders, and an edge has only one wall.
"""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.damage.pixel_noise import PixelNoise
from napari_kreg.analysis.filters import robust_std
from napari_kreg.runtime.progress import report

_THICKEST = 4
_SHORTEST = 12
_LONG = 36  # real lines are rarely so straight for so long, so less contrast will do
_WINDOW = 9  # the pixels along a row that must look like a streak together
_END = 4  # the pixels on each side of an end that are compared
_SHOULDER = 0.1  # as a share of the height


def usual_bends(tiles: Iterable[np.ndarray]) -> list[float]:
    """By thickness, the shoulders that the curves of a surface give to a streak on it."""
    steps = [np.diff(tile, axis=0) for tile in tiles]
    bends = []
    for apart in range(3, _THICKEST + 3):
        shoulders = (np.nan_to_num(one[:-apart:4] - one[apart::4]) / 2 for one in steps)
        means = [ndimage.uniform_filter1d(one, _WINDOW).ravel() for one in shoulders]
        bends.append(robust_std(np.concatenate([[], *means])))
    return bends


def find_streaks(
    plane: np.ndarray, noise: PixelNoise, bends: list[float], threshold: float
) -> np.ndarray:
    """Flag the pixels of streaks. NaN pixels are left out."""
    found = np.zeros(plane.shape, bool)
    if len(plane) < 2 * _THICKEST or plane.shape[1] < _SHORTEST + _END:
        return found
    steps = np.diff(_without_spikes(plane, noise, threshold), axis=0) / noise.step
    steps = np.pad(steps.astype(np.float32), ((1, 1), (0, 0)))
    for thickness in range(1, _THICKEST + 1):
        report()
        count = len(steps) - thickness - 2
        above, up, *inner, down, below = (steps[i : i + count] for i in range(thickness + 3))
        slope, shoulder, height = (above + below) / 2, (above - below) / 2, (up - down) / 2
        misfits = [shoulder, (up + down) / 2 - slope, *((step - slope) / 2 for step in inner)]
        power = np.mean(np.square(misfits), axis=0)
        unknown = np.isnan(power)
        height[unknown], power[unknown] = 0, 0
        mean, texture = (ndimage.uniform_filter1d(a, _WINDOW) for a in (height, power))
        seeds = mean**2 > threshold**2 * np.maximum(texture, 1)
        bend = bends[thickness - 1] / noise.step
        for row in np.flatnonzero(seeds.any(axis=1)):
            rows = slice(row + 1, row + 1 + thickness)
            for (seed,) in ndimage.find_objects(ndimage.label(seeds[row])[0]):
                span = _extent(height[row], seed)
                parts = height[row], shoulder[row], power[row], bend
                if span.stop - span.start >= _SHORTEST and _is_streak(*parts, span, threshold):
                    found[rows, span] = True
    return found & ~np.isnan(plane)


def _without_spikes(plane: np.ndarray, noise: PixelNoise, threshold: float) -> np.ndarray:
    """Hot pixels and tracks that touch a streak would pass for the texture of a real line."""
    usual = ndimage.median_filter(np.nan_to_num(plane, nan=noise.level), (1, 5), mode="mirror")
    roughness = ndimage.median_filter(np.nan_to_num(np.abs(plane - usual)), (1, 7), mode="mirror")
    bar = 2 * threshold * np.maximum(noise.sigma(usual), np.maximum(3 * roughness, noise.step))
    bar = np.maximum(bar, ndimage.morphological_gradient(usual, (5, 1)))  # less does no harm
    return np.where(np.abs(plane - usual) > bar, usual, plane)


def _extent(height: np.ndarray, seed: slice) -> slice:
    """The span around the seed in which the band keeps about half of its height or more."""
    level, middle = np.median(height[seed]), (seed.start + seed.stop) // 2
    if not level:
        return slice(middle, middle)
    votes = np.clip(height / level - 0.4, -0.6, 0.4)
    reaches = []
    for side in (votes[:middle][::-1], votes[middle:]):
        running = np.append(0, np.cumsum(side))
        lost = np.maximum.accumulate(running) - running > 2  # do not leap to the next streak
        reaches.append(int(running[: lost.argmax() or None].argmax()))
    return slice(middle - reaches[0], middle + reaches[1])


def _is_streak(
    height: np.ndarray,
    shoulder: np.ndarray,
    power: np.ndarray,
    bend: float,
    span: slice,
    threshold: float,
) -> bool:
    level, length = np.median(height[span]), span.stop - span.start
    texture = np.sqrt(power[span].mean())
    if abs(level) <= threshold * texture * (1 if length >= _LONG else 1.8):
        return False
    sides = shoulder[span] / level
    slack = np.nanstd(sides) / np.sqrt(length)
    if height[span].std() < 0.11 * abs(level):  # real lines are not so even
        slack = max(slack, min(1.5 * bend / abs(level), _SHOULDER))
    if abs(np.nanmean(sides)) > _SHOULDER + slack:
        return False
    shares = height / level
    ends = (
        (shares[span][:_END], shares[: span.start][-_END:]),
        (shares[span][-_END:], shares[span.stop :][:_END]),
    )
    return any(
        outside.size and inside.mean() > 0.6 and abs(outside.mean()) < 0.2 * inside.mean()
        for inside, outside in ends
    )
