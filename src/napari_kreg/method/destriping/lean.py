"""The exact lean of stripes."""

import numpy as np
from scipy import fft, ndimage

from napari_kreg.method.destriping.columns import Steps

_TRIALS = 21


def further_lean(steps: Steps, height: int, most: float) -> float:
    """The lean, up to `most`, that lines up the profiles of a nearly upright sheet's strips."""
    count, width = steps.means.shape
    usual = np.median(steps.precision[steps.precision > 0]) if steps.precision.any() else 1.0
    waves = fft.rfft(steps.means * np.minimum(steps.precision / usual, 1))
    power = ndimage.gaussian_filter1d(np.mean(np.abs(waves) ** 2, axis=0), 1 + width / 100)
    waves /= np.sqrt(power + 1e-30)
    turns = -2j * np.pi * np.outer((np.arange(count) + 0.5) * height / count, fft.rfftfreq(width))
    best = 0.0
    for zoom in range(3):
        trials = best + np.linspace(-most, most, _TRIALS) / 8**zoom
        powers = [np.sum(np.abs(np.sum(waves * np.exp(t * turns), axis=0)) ** 2) for t in trials]
        best = float(trials[np.argmax(powers)])
    return best
