"""Pixels at which the detector was full, or below its black level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.noise.model import NoiseModel


def saturated_pixels(
    data: NDArray[Any], known: NDArray[np.bool_], models: Sequence[NoiseModel]
) -> NDArray[np.bool_] | None:
    """Of a (channel, z, y, x) image. Without noise, a flat top may well be the truth."""
    found = np.zeros(data.shape, bool)
    for values, seen, model, out in zip(data, known, models, found, strict=True):
        if model.sigma > 1e-4:
            out[...] = seen & (values == _ceiling(values[seen]))
    return found if found.any() else None


def without_saturation(samples: Sequence[NDArray[Any]]) -> Sequence[NDArray[Any]]:
    """With NaN for saturated pixels, whose edges no blur could have made."""
    ceiling = _ceiling(np.concatenate([sample[np.isfinite(sample)] for sample in samples]))
    if np.isnan(ceiling):
        return samples
    return [np.where(sample == ceiling, np.nan, sample) for sample in samples]


def black_level(planes: NDArray[Any]) -> float | None:
    """The least value, if it is common, as zero is when photons are counted on a dark ground."""
    values = planes[np.isfinite(planes)]
    least = float(values.min())
    return least if np.count_nonzero(values == least) > 0.02 * len(values) else None


def clipping_floor(planes: NDArray[Any]) -> float | None:
    """The least value, if much of the image has it and the rest is no drawing of a few shades.

    A black level that was set too high leaves a background without noise, which says nothing of
    the noise on the objects.
    """
    values = planes[np.isfinite(planes)]
    floor = float(values.min())
    above = values[values > floor]
    varied = len(np.unique(above[:10_000])) > 50
    return floor if varied and len(above) < 0.8 * len(values) else None


def _ceiling(values: NDArray[Any]) -> float:
    """The greatest value, if more pixels have it than noise would allow; else NaN."""
    top = values.max(initial=-np.inf)
    count = np.count_nonzero(values == top)
    if not 3 <= count < len(values) / 2:
        return np.nan
    # In the tail of whole counts, each value is rarer than the one below it.
    below = np.count_nonzero(values == values.max(where=values < top, initial=-np.inf))
    return float(top) if count > 2 * below else np.nan
