"""Noise that resampling has correlated: it is stronger in coarse detail than in the finest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.noise.bands import MIDDLE, Bands
from napari_kreg.instrument.noise.blocks import Blocks
from napari_kreg.instrument.noise.photons import Curve, Line

_Values = NDArray[np.float64]

_CORRELATED = 1.6  # times the variance of the finest detail
_HARMLESS_GRAIN = 0.07  # of the contrast within blocks


class CoarseNoise(NamedTuple):
    blocks: Blocks
    times: float = 1.0  # the variance of the finest detail
    has_strong_grain: bool = False


def with_correlation(bands: Bands, values: NDArray[np.float32], *, blurred: bool) -> CoarseNoise:
    """The blocks with their noise in coarse detail, and how many times stronger it is there."""
    finest = bands.blocks()
    power = _flat_spectrum(bands, finest, values)
    if power is None:
        return CoarseNoise(finest)
    noise = _noise_in(power, bands.passed, blurred=blurred)
    # Bright objects can hide the noise in all but the two finest bands. Interpolation's roll-off
    # between those tells how much more there is in the rest.
    roll_off = noise[-2] / power[-1]
    times = max(noise.max(), min(roll_off, 4.5) ** 2.4 if roll_off > _CORRELATED else 0)
    if blurred and (grain := _filtered_grain(power, bands.passed)) > 3 * times:
        variance = grain * finest.variance
        is_strong = variance.mean() > _HARMLESS_GRAIN**2 * values.var(axis=1).mean()
        return CoarseNoise(finest._replace(variance=variance), grain, bool(is_strong))
    if times < _CORRELATED:
        return CoarseNoise(finest)
    found = finest._replace(variance=times * finest.variance)
    if roll_off < _CORRELATED and times > 4:  # sharp objects, which are no noise
        found, times = finest, 1.0
    # What little is left in the finest band may be that of rounding, which ignores the brightness.
    middle = bands.blocks(MIDDLE)
    if (power := _flat_spectrum(bands, middle, values)) is not None:
        more = _noise_in(power, bands.passed, blurred=blurred).max()
        if more > _CORRELATED and more * np.median(middle.variance) > np.median(found.variance):
            found, times = middle._replace(variance=more * middle.variance), max(more, times)
    return CoarseNoise(found, float(times))


def _flat_spectrum(bands: Bands, blocks: Blocks, values: NDArray[np.float32]) -> _Values | None:
    """The power of the flattest blocks in each band, over the variance that `blocks` predict."""
    line = Line.through(Curve.of(blocks))
    variance, overall = line.at(bands.mean) + 1e-20, line.at(values.mean(axis=1, dtype=float))
    # Where a block is brighter at its rim than inside, its bands differ in their photons.
    usable = np.flatnonzero((bands.ties < 0.5) & (overall < 1.2 * variance))
    if len(usable) < 40:
        return None
    structure = bands.power[usable, :2].sum(axis=1) / variance[usable]
    flat = usable[np.argsort(structure, kind="stable")[: max(len(usable) // 4, 20)]]
    return bands.even_power(flat, variance) + 1e-12


def _filtered_grain(power: _Values, passed: _Values) -> float:
    """The noise of an image that was filtered or sectioned; 1 if there is no sign of that.

    It looks much like white grain seen through the PSF, but reaches further than that could.
    """
    excess = power - power[-1]
    within = np.flatnonzero((passed > 0.08) & (passed < 0.6))
    beyond = np.flatnonzero((passed > 0.0005) & (passed < 0.03))
    if not len(within) or len(beyond) < 2 or excess[beyond].min() < 0.5:
        return 1.0
    source, peaked = excess / passed, (power[4:] > 1.15 * power[3:-1]).any()  # as a fine pattern is
    if peaked or np.median(source[beyond]) < 1.3 * np.median(source[within]):
        return 1.0
    # The coarse bands hold objects too, so the grain's own slope is followed up to them.
    line = np.polyfit(np.log(passed[beyond]), np.log(excess[beyond]), 1)
    followed = power[-1] + np.exp(np.polyval(line, np.log(passed[within])))
    return float(np.median(np.minimum(followed, power[within])))


def _noise_in(power: _Values, passed: _Values, *, blurred: bool) -> _Values:
    """The part of each band's power that is surely noise."""
    # Texture goes on rising towards the coarse bands, and noise that was resampled levels off.
    levels_off = power[5] < 2.5 * power[8] and power[8] > 6 * power[-1]
    noise = np.minimum(power, power[5]) * levels_off
    if not blurred:
        return noise
    # An object has no more power in a band than in a coarser one, give or take a factor of two.
    # Bands two apart are compared, since odd and even ones respond differently to an edge.
    shares = 2 * passed[4:] / passed[2:-2]
    unexplained = (power[4:] - shares * power[2:-2]) / np.maximum(1 - shares, 0.1)
    sure = (shares < 0.6) & (unexplained > 0.5 * power[4:])
    sure &= power[4:] > np.max(power[:4] / passed[:4]) * passed[4:]
    noise[4:] = np.maximum(noise[4:], np.minimum(unexplained, power[4:]) * sure)
    return noise
