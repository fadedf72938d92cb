"""Pixels at which the detector was full."""

from collections.abc import Sequence

import numpy as np

from napari_kreg.instrument.noise.model import NoiseModel
from napari_kreg.runtime.jit import Mask

_RAGGED = 0.06  # the noise at the top, as a share of the range


def saturated_pixels(data: np.ndarray, known: Mask, models: Sequence[NoiseModel]) -> Mask | None:
    """Of a (channel, z, y, x) image. Without noise, a flat top may well be the truth.

    Where strong noise is cut off, the top says little of the light, and counts as data.
    """
    found = np.zeros(data.shape, bool)
    for values, seen, model, out in zip(data, known, models, found, strict=True):
        ceiling = _ceiling(values[seen])
        if model.sigma > 1e-4 and model.line(ceiling) < (_RAGGED * (ceiling - values.min())) ** 2:
            out[...] = seen & (values == ceiling)
    return found if found.any() else None


def without_saturation(samples: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """With NaN for saturated pixels, whose edges no blur could have made."""
    ceiling = _ceiling(np.concatenate([sample[np.isfinite(sample)] for sample in samples]))
    if np.isnan(ceiling):
        return samples
    return [np.where(sample == ceiling, np.nan, sample) for sample in samples]


def _ceiling(values: np.ndarray) -> float:
    """The greatest value, if more pixels have it than noise would allow; else NaN."""
    top = values.max(initial=-np.inf)
    count = np.count_nonzero(values == top)
    if not 3 <= count < len(values) / 2:
        return np.nan
    # In the tail of whole counts, each value is rarer than the one below it.
    below = np.count_nonzero(values == values.max(where=values < top, initial=-np.inf))
    return float(top) if count > 2 * below else np.nan
