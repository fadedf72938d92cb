"""The exact lean of stripes."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from napari_kreg.instrument.sheet import Sheet
from napari_kreg.method.destriping.profile import PARTS, Profile
from napari_kreg.method.destriping.spectrum import SIDE
from napari_kreg.method.destriping.strips import Strips

_LEAST_SHIFT = 0.7  # pixels from one end of a stripe to the other, for it to lean
_TRIALS = 21


def exact_lean(sheets: Sequence[Sheet], lean: float, memory: float) -> float:
    """From a spectrum's ridge: on the middle, and then on ever longer parts of the lines."""
    side, length, known = SIDE, sheets[0].shape[0], 0
    while lean and known < length:
        parts = [sheet.part(*sheet.middle(side)).upright(lean) for sheet in sheets]
        most, known = 2.5 / (known or parts[0].shape[0]), parts[0].shape[0]
        lean += _further_lean(*Profile(Strips.of(parts, memory), False).means(PARTS), known, most)
        side *= 4
    return lean if abs(lean) * length > _LEAST_SHIFT else 0.0


def _further_lean(steps: np.ndarray, precision: np.ndarray, height: int, most: float) -> float:
    """The lean, up to `most`, that lines up the steps in the parts of a nearly upright sheet."""
    count, width = steps.shape
    usual = np.median(precision[precision > 0]) if precision.any() else 1.0
    waves = fft.rfft(steps * np.minimum(precision / usual, 1))
    power = ndimage.gaussian_filter1d(np.mean(np.abs(waves) ** 2, axis=0), 1 + width / 100)
    waves /= np.sqrt(power + 1e-30)
    turns = -2j * np.pi * np.outer((np.arange(count) + 0.5) * height / count, fft.rfftfreq(width))
    best = 0.0
    for zoom in range(3):
        trials = best + np.linspace(-most, most, _TRIALS) / 8**zoom
        powers = [np.sum(np.abs(np.sum(waves * np.exp(t * turns), axis=0)) ** 2) for t in trials]
        best = float(trials[np.argmax(powers)])
    return best
