"""Local scales of an image. Thresholds on single pixels follow these, not the frame's range."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_kreg.instrument.operators import Problem, variance_at
from napari_kreg.instrument.operators.convolution import Convolution
from napari_kreg.psf import gaussian
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing
from napari_kreg.runtime.pixelwise import Pixelwise
from napari_kreg.runtime.vectors import product

NO_LIMIT = np.full(1, -np.inf, np.float32)
_DETAIL_TO_CONTRAST = 1.5  # the local mean has taken up the rest


class Scales(NamedTuple):
    """Two standard deviations at each pixel of an estimate, and the way down to darkness."""

    noise: Array
    contrast: Array  # of the fine detail close by
    image: Array
    dark: Array  # minus infinity if there is none

    @classmethod
    def of(cls, image: Array, problem: Problem, spacing: Spacing) -> "Scales":
        mean = local_mean(image, 2.0, spacing)
        power = local_mean(_squared_difference(image, mean), 3.0, spacing)
        if share := problem.operator.far_contrast:
            power += share * power.mean()
        law, seen = problem.law, problem.operator.brightness(mean)
        room = (mean, power) if len(image) >= len(law.gain) else None  # or one serves all
        noise, contrast = _deviations(
            seen, power, *law.line, law.factor(seen), law.model_error, out=room
        )
        return cls(noise, contrast, image, NO_LIMIT if problem.dark is None else problem.dark)

    def level(self, of_noise: float, of_contrast: float, out: Array | None = None) -> Array:
        """How far off an estimate may be: in proportion to the noise, and to the contrast.

        It is only a part of a pixel's light, though: beside a bright object, dark is dark.
        """
        return _level(*self, of_noise, of_contrast, out=out)


@Pixelwise
def _squared_difference(image: Array, mean: Array) -> Array:
    return np.square(image - mean)


@Pixelwise
def _deviations(
    mean: Array,
    power: Array,
    least: Array,
    gain: Array,
    zero: Array,
    factor: Array,
    model_error: Array,
) -> tuple[Array, Array]:
    variance, power = factor * variance_at(mean, least, gain, zero), _DETAIL_TO_CONTRAST**2 * power
    hidden = 0.4 * variance  # noise may hide this much detail
    return np.sqrt(variance + np.square(model_error) * power), np.sqrt(power + hidden)


@Pixelwise
def _level(
    noise: Array, contrast: Array, image: Array, dark: Array, of_noise: float, of_contrast: float
) -> Array:
    error = np.sqrt(np.square(of_noise * noise) + np.square(of_contrast * contrast))
    return np.minimum(error, 0.5 * np.maximum(image - dark, 0) + 0.25 * noise)


def model_variance(problem: Problem, filled: Array, spacing: Spacing) -> Array:
    """What the model's own error adds to the variance of each measurement.

    `filled` is the measurements without their gaps.
    """
    steps = problem.operator.measured_spacing(filled.shape[1:], spacing)
    if steps is None:
        return np.zeros(1, np.float32)
    squares = _squared_difference(filled, local_mean(filled, 3.0, steps))
    return product(problem.law.model_error**2, local_mean(squares, 3.0, steps), out=squares)


def local_mean(image: Array, width: float, spacing: Spacing) -> Array:
    """A Gaussian mean, whose σ is `width` pixels of the finest axis. The border is a mirror."""
    return _smoother(tuple(width / step for step in spacing))(image)


@lru_cache(maxsize=16)
def _smoother(sigmas: tuple[float, ...]) -> Convolution:
    taps = gaussian(sigmas, [2 * round(2.2 * sigma) + 1 for sigma in sigmas])
    return Convolution(taps, (0, 0, 0), "separable", mirror=True)
