"""The waves that a real lattice or grating leaves in the profile across the columns."""

import numpy as np
from scipy import fft, ndimage

_FIRST, _FURTHER = 40.0, 10.0  # a wave's power, over the median around it
_FINER = 8  # frequencies for each bin
_MOST_WAVES = 48
_MOST_STEPS = 4096


def real_waves(steps: np.ndarray, in_a_lattice: bool) -> np.ndarray:
    """The frequencies of the waves in a profile's steps, unless they are a sensor's.

    A sensor repeats itself after a few lines too, but no lens has weakened its finest waves.
    """
    steps = steps[:_MOST_STEPS]
    power = np.abs(fft.rfft(steps * np.hanning(len(steps)), _FINER * len(steps))) ** 2
    span = 2 * max(12, len(steps) // 20) + 1
    usual = ndimage.median_filter(power[::_FINER], span, mode="mirror").repeat(_FINER)
    excess = power / (usual[: len(power)] + 1e-30)
    is_top = power == ndimage.maximum_filter1d(power, 4 * _FINER + 1, mode="mirror")
    tops = np.flatnonzero(is_top & (excess > _FURTHER) & (np.arange(len(power)) > 4 * _FINER))
    if not tops.size or excess[tops].max() < _FIRST / (1 + in_a_lattice):
        return np.zeros(0)
    tops = tops[np.argsort(-power[tops])[:_MOST_WAVES]]
    frequencies = tops / (_FINER * len(steps))
    heights = np.sqrt(power[tops]) / np.sin(np.pi * frequencies)
    is_sharp = heights[frequencies > 0.3].max(initial=0) > 0.3 * heights.max()
    return frequencies[:0] if is_sharp and not in_a_lattice else frequencies


def without_waves(profiles: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Along the last axis. Each wave may change its height and its phase evenly across them."""
    if not frequencies.size:
        return profiles
    count = profiles.shape[-1]
    angles = 2 * np.pi * np.outer(np.arange(count), frequencies)
    basis = np.hstack([np.cos(angles), np.sin(angles)])
    basis = np.hstack([basis, basis * np.linspace(-1, 1, count)[:, None]])
    return profiles - (basis @ np.linalg.lstsq(basis, profiles.T, rcond=1e-3)[0]).T
