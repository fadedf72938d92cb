"""A result beside its data: lost light is put back, and what it does not explain is told."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.guides.data_step import first_estimate
from napari_kreg.method.scales import local_mean
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing

_NOISE_ALLOWED = 2.5  # times the variance, in the mean over a few dozen pixels
_CONTRAST_ALLOWED = 0.3  # of the data's own, as a standard deviation
_ONE_PIXEL = 6.0  # times what is allowed: a hot pixel counts for no more
_WINDOW = 3.0  # σ in pixels of that mean
_WORTH_A_WARNING = 0.02  # of the pixels
_WORTH_DOUBT = 0.05  # of the pixels
_NEAR_THE_BOUND = 0.05  # of the pixels around one are at the bound
_BLAMED_ON_THE_BOUND = 0.2  # of the unexplained pixels are so near it
_FAILING = (0.2, 0.4)  # of a tile unexplained: from one to the other, all of it comes to give way
_DOUBT = 6.0  # times the squared residual, which a fit keeps smaller than the model's error
_OBJECT, _GROUND = 2.5, 6.0  # σ in pixels of the means that tell an object from its ground
_NEIGHBOURS = 14.0
_SHY = 0.003
_BACK = 2.0
_CLEAR = 1.5  # an object's light over its noise, at which half of what it lost is put back


def with_its_light(problem: Problem, image: Array, spacing: Spacing) -> Array:
    """A prior draws faint objects towards their ground, each by about the same share of the noise.

    That share is found from the residuals of all objects nearby, and put back.
    """
    operator, weights = problem.operator, (problem.weights == 1).astype(np.float32)

    def near(values: Array) -> Array:
        return local_mean(values, _OBJECT, spacing)

    def around(values: Array) -> Array:
        return local_mean(values, _NEIGHBOURS, spacing)

    density = near(operator.adjoint(weights))
    density = np.maximum(density, np.float32(0.1) * density.max())
    lost = near(operator.adjoint(weights * (problem.data - operator.forward(image)))) / density
    pixels = np.float32(np.prod([max(2 * np.pi**0.5 * _OBJECT / step, 1) for step in spacing]))
    noise = np.sqrt(problem.law.variance(near(image)) / (density * pixels))  # of a mean over these
    relief = image - local_mean(image, _GROUND, spacing)
    rise = np.maximum(relief, 0)
    light = near(rise)
    shape = rise * noise * light / (np.square(light) + np.square(_CLEAR * noise))
    pattern = near(shape) / noise
    pattern -= around(pattern)
    share = around(lost / noise * pattern) / (around(np.square(pattern)) + _SHY)
    # In a texture the troughs gain what the peaks lose, and no light is missing.
    peaks, troughs = (around(np.square(part / noise)) for part in (rise, rise - relief))
    share *= np.clip(1.4 - 2 * troughs / (peaks + 1e-12), 0, 1)
    added = np.clip(share * shape, -0.5 * rise, rise)
    return image + added - local_mean(added, _GROUND * _BACK, spacing)


class Misfit(NamedTuple):
    """Three variances at each measurement."""

    squares: Array  # of the data less what a result predicts
    noise: Array
    contrast: Array  # of the data close by
    steps: Spacing  # of the measurements

    @classmethod
    def of(cls, problem: Problem, image: Array, spacing: Spacing) -> "Misfit | None":
        """None if the measurements are no image."""
        operator = problem.operator
        steps = operator.measured_spacing(problem.data.shape[1:], spacing)
        if steps is None:
            return None
        expected = operator.forward(image)
        data = np.where(problem.weights == 1, problem.data, expected)
        contrast = local_mean(np.square(data - local_mean(data, _WINDOW, steps)), _WINDOW, steps)
        noise = local_mean(problem.law.variance(operator.brightness(data)) + 0 * data, 1.5, steps)
        return cls(np.square(data - expected), noise, contrast, steps)

    def excess(self, forgiven: Array) -> Array:
        """Above one where the residual is more than noise and this share of the contrast."""
        allowed = np.float32(_NOISE_ALLOWED) * self.noise + np.square(forgiven) * self.contrast
        return local_mean(np.minimum(self.squares / allowed, _ONE_PIXEL), _WINDOW, self.steps)


def with_doubt(problem: Problem, misfit: Misfit, guide: Array) -> tuple[Problem, float]:
    """Data that no image above the bound explains count as noisier. Also their share, or zero.

    A background that was taken away leaves such data. Fitting them would draw rims and specks.
    """
    law, observed = problem.law, (slice(None), *problem.observed())
    if problem.bound is None:
        return problem, 0.0
    missed = misfit.excess(np.float32(_NOISE_ALLOWED**0.5) * law.model_error)[observed] > 1
    if (share := float(missed.mean())) < _WORTH_DOUBT:
        return problem, 0.0
    # Around very bright points the guide has only not converged, and is clear of the bound.
    pinned = local_mean(guide <= problem.bound, _WINDOW, misfit.steps) > _NEAR_THE_BOUND
    if pinned[observed][missed].mean() < _BLAMED_ON_THE_BOUND:
        return problem, 0.0
    squares = misfit.squares / (misfit.noise + np.square(law.model_error) * misfit.contrast)
    field = 1 + np.float32(_DOUBT) * local_mean(np.minimum(squares, 1e4), _WINDOW, misfit.steps)
    field *= 1 if law.field is None else law.field
    return replace(problem, law=law._replace(field=field)), share


def with_caution(
    problem: Problem, misfit: Misfit, image: Array, spacing: Spacing
) -> tuple[Array, float]:
    """Where the result does not explain the data, it gives way to them. Also that share of it."""
    excess = misfit.excess(_CONTRAST_ALLOWED + 2 * problem.law.model_error)
    if excess.max() <= 1:
        return image, 0.0
    share = local_mean(np.clip(2 * (excess - 1), 0, 1), 2.0, misfit.steps)
    # Where the model fails in much of an image, what fits in between is chance.
    everywhere = np.interp(share.mean(axis=(1, 2, 3), keepdims=True), _FAILING, (0, 1))
    share = np.maximum(share, everywhere.astype(np.float32))
    for axis in (1, 2, 3):
        share = share.repeat(image.shape[axis] // share.shape[axis], axis)
    cautious = problem.bounded(first_estimate(problem, spacing))
    return image + share * (cautious - image), float(np.mean(share[:, *problem.frame] > 0.5))


def misfit_warning(share: float) -> dict[str, str]:
    if share < _WORTH_A_WARNING:
        return {}
    return {
        "misfit": f"The result did not explain up to {share:.0%} of the image, which was restored "
        "more gently. The noise, the PSF or the lowest value that was assumed does not fit there."
    }
