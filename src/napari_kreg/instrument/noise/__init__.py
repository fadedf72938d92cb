"""Measuring one channel's noise."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.noise.blocks import SIDE, SMALL_SIDE, Blocks, Sample, read_with_gaps
from napari_kreg.instrument.noise.curve import contradicts, fit_curve, fit_field
from napari_kreg.instrument.noise.model import NoiseModel, Values
from napari_kreg.instrument.noise.spectrum import fit_spectrum, share_along_depth

__all__ = ["NoiseModel", "Sample", "find_model"]

_CELLS = 8  # of the field, along each axis
_LEAST_CELL = 28  # pixels


def find_model(
    samples: Sequence[Sample],
    stated: StatedNoise,
    passed: Values | None = None,
    most: int = 4000,
    shared: NoiseModel | None = None,
) -> NoiseModel:
    """From about `most` blocks of samples of one shape.

    `passed` is a PSF's power at frequencies from 0 to ½ along y and x. The model is the `shared`
    one of other planes, unless these samples contradict that.
    """
    values = np.concatenate([s.values[np.isfinite(s.values)] for s in samples])
    if stated.sigma is not None:
        return NoiseModel.white(stated.sigma)
    if None not in (stated.gain, stated.offset, stated.read_noise):
        return _completed(NoiseModel(0.0, stated.gain or 0.0, **stated.shape), 0.0, stated, values)

    blocks = Blocks.of(samples, SIDE, most)
    gappy = [read_with_gaps(samples, most // 2)] if blocks is None else []
    if gappy and not len(gappy[0].fine):
        return shared or _guess(values, stated)
    if shared is not None and not shared.is_guess:
        seen = gappy[0] if blocks is None else blocks.read(shared.spectrum, passed)
        if not contradicts(seen, shared):
            return shared
    spectrum, readings = None, gappy
    if blocks is not None:
        spectrum = fit_spectrum(blocks, blocks.read(None, passed), passed)
        sizes = filter(None, [blocks, Blocks.of(samples, SMALL_SIDE, 3 * most)])
        readings = [some.read(spectrum, passed) for some in sizes]
    depth_share, field = share_along_depth(samples), None
    readings = [some.over(depth_share) for some in readings]
    model, least_gain = fit_curve(readings, stated)
    # The curve and the field are each measured with the other taken out.
    for _ in range(4 * (model.sigma > 0 and stated.kind != "white")):
        field = fit_field(readings[0], replace(model, field=field), _cells(samples[0]))
        if field is None:
            break
        uneven = replace(model, field=field)
        evened = [some.over(uneven.field_at(some.y, some.x)) for some in readings]
        model, least_gain = fit_curve(evened, stated)
    if model.sigma:
        model = replace(model, field=field, spectrum=spectrum, depth_share=depth_share)
    return _completed(model, least_gain, stated, values, readings[0].mean.min(initial=np.inf))


def _guess(values: NDArray[Any], stated: StatedNoise) -> NoiseModel:
    """The steps between known pixels count as noise. Too much of it invents no detail."""
    steps = np.abs(np.diff(values))
    sigma = float(steps.mean()) if stated.is_needed and len(steps) else 0.0
    return replace(NoiseModel.white(sigma), is_guess=True)


def _cells(sample: Sample) -> tuple[int, int]:
    lengths = (1 / np.diff(places[:2], append=2).min() for places in sample[1:])
    rows, columns = (int(np.clip(length / _LEAST_CELL, 1, _CELLS)) for length in lengths)
    return rows, columns


def _completed(
    model: NoiseModel,
    least_gain: float,
    stated: StatedNoise,
    values: NDArray[Any],
    darkest_block: float = np.inf,
) -> NoiseModel:
    """With the stated figures, the dark level and the typical σ.

    A line fixes only one of offset and read noise. With neither stated, the offset is the darkest
    level, and the read noise is the noise there.
    """
    gain, darkest, at_darkest = model.gain, model.offset, model.read_noise**2
    offset, read_noise, dark = stated.offset, stated.read_noise, stated.dark
    if offset is None:
        excess = 0.0 if read_noise is None or not gain else (at_darkest - read_noise**2) / gain
        offset = darkest - excess
    if read_noise is None:
        read_noise = max(0.0, at_darkest - gain * (darkest - offset)) ** 0.5
    if dark is None and gain:
        dark = stated.offset
    if dark is None and least_gain > 0:  # where the variance would be zero
        some = values[:: len(values) >> 17 | 1]
        lowest = float(np.partition(some, rank := round(1e-4 * len(some)))[rank])
        dark = min(darkest - at_darkest / least_gain, lowest + 3 * at_darkest**0.5, darkest_block)
    model = replace(model, offset=offset, read_noise=read_noise, dark=dark)
    return replace(model, sigma=float(model.variance(values.mean())) ** 0.5)
