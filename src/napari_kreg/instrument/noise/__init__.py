"""Finding one channel's noise model, and whether its PSF fits it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.camera import StatedNoise
from napari_kreg.instrument.noise.bands import Bands, autocorrelation, whole_blocks
from napari_kreg.instrument.noise.blocks import FLATTEST, fit_blocks, white_noise
from napari_kreg.instrument.noise.correlation import with_correlation
from napari_kreg.instrument.noise.events import overlooked_photons
from napari_kreg.instrument.noise.model import NoiseModel
from napari_kreg.instrument.noise.photons import Curve, Line, photon_model
from napari_kreg.instrument.noise.psf_fit import contradiction
from napari_kreg.instrument.noise.saturation import (
    black_level,
    clipping_floor,
    saturated_pixels,
    without_saturation,
)
from napari_kreg.instrument.optics import is_irregular, narrowed
from napari_kreg.psf import gaussian

__all__ = ["NoiseModel", "find_model", "saturated_pixels"]

_NO_NOISE = 1e-3  # of the range
_ANY_SMALL_BLUR = gaussian((0, 1.2, 1.2))  # only to order the bands from coarse to fine


def find_model(
    samples: Sequence[NDArray[Any]],
    asked: StatedNoise,
    psf: NDArray[Any] | None = None,
    factor: tuple[int, ...] = (1, 1, 1),
    most: int = 4000,
) -> NoiseModel:
    """From about `most` blocks of (z, y, x) samples of one shape, whose range is about 1.

    NaN marks a missing pixel.
    """
    if psf is not None:
        samples = without_saturation(samples)
        # The bands of such a PSF do not run from coarse to fine, so they prove nothing.
        psf = None if is_irregular(psf) else psf
    planes = np.concatenate(samples)
    model, curve = _noise_of(planes, asked, psf, factor, most)
    is_settled = asked.sigma is not None or asked.gain is not None
    sparse = None if is_settled else overlooked_photons(planes, model)
    if sparse is not None:
        model = _of_single_photons(sparse, asked, planes[np.isfinite(planes)])
    elif (
        asked.sigma is None
        and model.sigma < _NO_NOISE
        and (floor := clipping_floor(planes)) is not None
    ):
        above = np.where(planes > floor, planes, np.nan)
        blocks = fit_blocks(above, most)
        found = _chosen(Curve.of(blocks), white_noise(blocks), asked, above, above[:0], False)
        if found.sigma > _NO_NOISE:
            return replace(found, dark=floor)
    if psf is None or curve is None:
        return model

    variance = (sparse or Line.through(curve)).at
    in_depth, in_plane = (0.0, 1.0), contradiction(planes, variance, psf, factor, 1)
    if len(psf) > 1:
        upright = np.concatenate([sample.swapaxes(0, 1) for sample in samples])
        in_depth = contradiction(upright, variance, narrowed(psf, (1, in_plane[1])), factor, 0)
    # What the PSF was to stop has passed for noise.
    if in_plane[0] and model.correlation == 1 and sparse is None:
        model, _ = _noise_of(planes, asked, None, factor, most)
    errors, widths = zip(in_depth, in_plane, strict=True)
    return replace(model, model_error=max(errors), fitting_widths=widths)


def _of_single_photons(line: Line, asked: StatedNoise, values: NDArray[Any]) -> NoiseModel:
    if asked.kind == "white":  # as strong as it is where the light is
        light = values - line.darkest
        return NoiseModel(float(line.gain * np.sum(light**2) / np.sum(light)) ** 0.5)
    return photon_model(line, asked, values)


def _noise_of(
    planes: NDArray[Any],
    asked: StatedNoise,
    psf: NDArray[Any] | None,
    factor: tuple[int, ...],
    most: int,
) -> tuple[NoiseModel, Curve | None]:
    """The model, and the curve behind it if there were enough whole blocks to be sure of that."""
    values = whole_blocks(planes, most)
    if len(values) < max(30, min(planes.size / 16, most) / 10):
        blocks = fit_blocks(planes, most // 2)
        return _chosen(Curve.of(blocks), white_noise(blocks), asked, planes, values, False), None

    bands = None if psf is None else Bands.of(values, autocorrelation(psf, factor))
    blurred = bands is not None and bands.passed[-2] < 0.01
    if bands is None or not blurred:
        bands = Bands.of(values, autocorrelation(_ANY_SMALL_BLUR, (1, 1, 1)))
    blocks, times, has_strong_grain = with_correlation(bands, values, blurred=blurred)
    # A blur leaves little texture that could be mistaken for noise.
    curve, level = Curve.of(blocks, 0.75 if blurred else FLATTEST), white_noise(blocks)
    if blurred and len(curve.means):  # even if the blocks look drawn: no blur passes their edges
        level = max(level, curve.without_sharp_objects(black_level(planes)).average() ** 0.5)
    model = _chosen(curve, level, asked, planes, values if times == 1 else values[:0], blurred)
    if asked.sigma is not None:
        return model, curve
    is_given = None not in (asked.gain, asked.read_noise)
    doubtful_grain = has_strong_grain and not is_given
    return replace(model, correlation=times, doubtful_grain=doubtful_grain), curve


def _chosen(
    curve: Curve,
    level: float,
    asked: StatedNoise,
    planes: NDArray[Any],
    values: NDArray[np.float32],
    blurred: bool,
) -> NoiseModel:
    """Photon noise if that was asked for or shows. `values` are whole blocks of white noise."""
    if asked.sigma is not None:
        return NoiseModel(asked.sigma)
    if asked.kind == "white" or (asked.kind is None and not level):
        return NoiseModel(level)
    black = black_level(planes)
    curve = curve if blurred else curve.without_sharp_objects(black)
    line = Line.through(curve, asked.gain, textured=not blurred)
    if asked.gain is None and not line.explains(curve):
        other = Line.within_pattern(values, level) or Line.from_skew(values, level)
        if asked.kind is None and other is None:
            return NoiseModel(level)
        line = other or line
    suspect = (
        blurred and asked.gain is asked.offset is asked.read_noise is None and black is not None
    )
    raised = line.raised_if_processed(curve) if suspect else line
    model = photon_model(raised, asked, planes[np.isfinite(planes)])
    return model if raised is line else replace(model, dark=black)
