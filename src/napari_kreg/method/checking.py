"""A result beside its data: lost flux is put back, and what it does not explain is told."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.guides.data_step import first_estimate
from napari_kreg.method.scales import local_mean
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, finer

# Flux debiasing.
_OBJECT, _BACKGROUND = 2.5, 6.0  # σ in pixels of the means that tell an object from its background
_NEIGHBOURS = 14.0
_RIDGE = 0.003
_CLEAR = 1.5  # an object's flux over its noise, at which half of what it lost is put back
_SPOT = 2.0  # σ in pixels of the window in which a spot is refitted
_CHANCE = 5.0  # squared standard errors of its loss, up to which nothing is put back

# The misfit.
_NOISE_ALLOWED = 2.5  # times the variance, in the mean over a few dozen pixels
_CONTRAST_ALLOWED = 0.3  # of the data's own, as a standard deviation
_ONE_PIXEL = 6.0  # times what is allowed: a hot pixel counts for no more
_WINDOW = 3.0  # σ in pixels of that mean
_WORTH_A_WARNING = 0.02  # of the pixels are unexplained
_WORTH_INFLATING = 0.005  # of the pixels are unexplained, and near some that are at the bound
_FAILING = (0.2, 0.4)  # of a tile unexplained: from one to the other, all of it comes to give way
_INFLATION = 6.0  # times the squared residual, which a fit keeps smaller than the model's error


def with_flux_debiased(problem: Problem, image: Array, spacing: Spacing) -> Array:
    """A prior draws faint objects towards their background, each by about one share of the noise.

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
    variance = problem.law.variance(operator.brightness(near(image)))
    noise = np.sqrt(variance / (density * _pixels(_OBJECT, spacing)))
    relief = image - local_mean(image, _BACKGROUND, spacing)
    rise = np.maximum(relief, 0)
    flux = near(rise)
    shape = rise * noise * flux / (np.square(flux) + np.square(_CLEAR * noise))
    pattern = near(shape) / noise
    pattern -= around(pattern)
    share = around(lost / noise * pattern) / (around(np.square(pattern)) + _RIDGE)
    # In a texture the troughs gain what the peaks lose, and no flux is missing.
    peaks, troughs = (around(np.square(part / noise)) for part in (rise, rise - relief))
    share *= np.clip(1.4 - 2 * troughs / (peaks + 1e-12), 0, 1)
    added = np.clip(share * shape, -0.5 * rise, rise)
    return image + added - local_mean(added, 2 * _BACKGROUND, spacing)


def with_spots_refitted(problem: Problem, image: Array, spacing: Spacing) -> Array:
    """In a denoised volume, a spot has enough voxels of its own to show what it has lost.

    Its height is fitted to them by least squares, wherever that clearly asks for more.
    """
    rise = np.maximum(image - local_mean(image, _OBJECT, spacing), 0)
    seen = rise * (problem.weights == 1)
    noise = problem.law.variance(local_mean(image, _SPOT, spacing)) / _pixels(_SPOT, spacing)
    power = local_mean(np.square(seen), _SPOT, spacing) + noise
    lost = np.maximum(local_mean(seen * (problem.data - image), _SPOT, spacing), 0)
    sure = np.maximum(1 - _CHANCE * noise * power / (np.square(lost) + 1e-30), 0)
    return np.asarray(image + sure * np.minimum(lost / power, 2) * rise)


def _pixels(width: float, spacing: Spacing) -> np.float32:
    """What `local_mean` divides the variance of white noise by."""
    return np.float32(np.prod([max(2 * np.pi**0.5 * width / step, 1) for step in spacing]))


class Misfit(NamedTuple):
    """The residual of a result at each measurement."""

    excess: Array  # above one where it is unexplained: more than noise and a share of the contrast
    squares: Array  # over the variance that the noise and the model's error give it
    steps: Spacing  # of the measurements

    @classmethod
    def of(cls, problem: Problem, image: Array, spacing: Spacing) -> "Misfit | None":
        """None if the measurements are no image."""
        operator, error = problem.operator, problem.law.model_error
        steps = operator.measured_spacing(problem.data.shape[1:], spacing)
        if steps is None:
            return None
        expected = operator.forward(image)
        data = np.where(problem.weights == 1, problem.data, expected)
        contrast = local_mean(np.square(data - local_mean(data, _WINDOW, steps)), _WINDOW, steps)
        noise = local_mean(problem.law.variance(operator.brightness(data)) + 0 * data, 1.5, steps)
        squares, forgiven = np.square(data - expected), np.square(_CONTRAST_ALLOWED + 2 * error)
        allowed = np.float32(_NOISE_ALLOWED) * noise + forgiven * contrast
        excess = local_mean(np.minimum(squares / allowed, _ONE_PIXEL), _WINDOW, steps)
        squares /= noise + np.square(error) * contrast
        return cls(excess, squares, steps)

    def with_variance_inflated(self, problem: Problem, guide: Array) -> tuple[Problem, float]:
        """Data that no image above the bound explains count as noisier. Also their share, or zero.

        A background that was taken away leaves such data. Fitting them would draw rims and specks.
        """
        if problem.bound is None:
            return problem, 0.0
        missed, law, frame = self.excess > 1, problem.law, problem.observed()
        # Around very bright points the guide has only not converged, and is clear of the bound.
        pinned = local_mean(guide <= problem.bound, _WINDOW, self.steps) > 0
        if np.mean((missed & pinned)[:, *frame]) < _WORTH_INFLATING:
            return problem, 0.0
        squares = local_mean(np.minimum(self.squares, 1e4), _WINDOW, self.steps)
        field = 1 + np.float32(_INFLATION) * squares
        field *= 1 if law.field is None else law.field
        share = max(float(missed[:, *frame].mean()), _WORTH_A_WARNING)  # it is always told
        return replace(problem, law=law._replace(field=field)), share

    def given_way(self, problem: Problem, image: Array, spacing: Spacing) -> tuple[Array, float]:
        """The result, with the data wherever it does not explain them. Also that share of it."""
        if self.excess.max() <= 1:
            return image, 0.0
        share = local_mean(np.clip(2 * (self.excess - 1), 0, 1), 2.0, self.steps)
        # Where the model fails in much of an image, what fits in between is chance.
        everywhere = np.interp(share.mean(axis=(1, 2, 3), keepdims=True), _FAILING, (0, 1))
        share = np.maximum(share, everywhere.astype(np.float32))
        share = finer(share, np.floor_divide(image.shape, share.shape)[1:])
        cautious = problem.bounded(first_estimate(problem, spacing))
        return image + share * (cautious - image), float(np.mean(share[:, *problem.frame] > 0.5))


def misfit_warning(share: float) -> dict[str, str]:
    if share < _WORTH_A_WARNING:
        return {}
    return {
        "misfit": f"The result did not explain up to {share:.0%} of the image, which was restored "
        "more gently. The noise, the PSF or the lowest value that was assumed does not fit there."
    }
