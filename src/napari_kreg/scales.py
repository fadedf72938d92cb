"""Local scales of an image. Every threshold and weight follows these, and none the whole frame."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_kreg.operators import Blur, External, Problem
from napari_kreg.operators.convolution import Convolution
from napari_kreg.psf import gaussian
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing

_DETAIL_TO_CONTRAST = 1.5  # the local mean has taken up the rest


class Scales(NamedTuple):
    """At each pixel of an estimate: two standard deviations, and the way down to darkness."""

    noise: Array
    contrast: Array  # of the fine detail close by
    light: Array | None

    @classmethod
    def of(cls, image: Array, problem: Problem, spacing: Spacing) -> "Scales":
        mean = local_mean(image, 2.0, spacing)
        power = np.float32(_DETAIL_TO_CONTRAST**2) * local_mean(
            np.square(image - mean), 3.0, spacing
        )
        if isinstance(problem.operator, External):  # it may spread any error over the whole frame
            power += 2 * power.mean()
        variance = problem.law.variance(mean)
        noise = np.sqrt(variance + problem.law.model_error**2 * power)
        contrast = np.sqrt(power + np.float32(0.4) * variance)  # noise may hide this much
        return cls(noise, contrast, None).lit_by(image, problem)

    def lit_by(self, image: Array, problem: Problem) -> "Scales":
        """With the light of a later estimate."""
        if problem.dark is None:
            return self
        return self._replace(light=np.maximum(image - problem.dark, 0))

    def doubt(self, of_noise: float, of_contrast: float) -> Array:
        """How far off an estimate may be: in proportion to the noise, and to the contrast."""
        return np.sqrt(
            np.square(np.float32(of_noise) * self.noise)
            + np.square(np.float32(of_contrast) * self.contrast)
        )

    def level(self, of_noise: float, of_contrast: float) -> Array:
        """The doubt, but only a part of a pixel's light: beside a bright object, dark is dark."""
        doubt = self.doubt(of_noise, of_contrast)
        if self.light is None:
            return doubt
        return np.minimum(
            doubt,
            np.float32(0.5) * self.light + np.float32(0.25) * self.noise,
        )


def model_variance(problem: Problem, filled: Array, spacing: Spacing) -> Array:
    """What the model's own error adds to the variance of each measurement.

    `filled` is the measurements without their gaps.
    """
    if isinstance(problem.operator, External):
        return np.zeros(1, np.float32)
    if isinstance(problem.operator, Blur):
        steps = np.where(np.array(filled.shape[1:]) > 1, problem.operator.factor, np.inf) * spacing
        spacing = tuple(steps / min(steps.min(), 1e9))
    detail = filled - local_mean(filled, 3.0, spacing)
    return problem.law.model_error**2 * local_mean(np.square(detail), 3.0, spacing)


def local_mean(image: Array, width: float, spacing: Spacing) -> Array:
    """A Gaussian mean, whose σ is `width` pixels of the finest axis. The border is a mirror."""
    convolve, reach = _smoother(tuple(width / step for step in spacing))
    padded = np.pad(image, [(0, 0), *((r, r) for r in reach)], "symmetric")
    inside = (slice(r, r + n) for r, n in zip(reach, image.shape[1:], strict=True))
    return convolve(padded)[:, *inside]


@lru_cache(maxsize=16)
def _smoother(sigmas: tuple[float, ...]) -> tuple[Convolution, list[int]]:
    reach = [round(2.2 * sigma) for sigma in sigmas]
    taps = gaussian(sigmas, [2 * r + 1 for r in reach])
    return Convolution(taps, (0, 0, 0), "separable"), reach
