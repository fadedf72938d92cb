"""The data step of plug-and-play methods, and the estimate that they start from."""

import numpy as np
from numpy.typing import ArrayLike

from napari_kreg.guides.smooth import smooth_fill
from napari_kreg.operators import Blur, Identity, Problem, fourier
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.vectors import conjugate_gradients


class DataStep:
    """`argmin ‖y − Fx‖² + μ‖x − v‖²` over the known measurements.

    It is solved as `x = v + Fᵀa` with `(FFᵀ + μ) a = y − Fv`. For a blur, with or without
    decimation, `FFᵀ` is a convolution, so one FFT pair solves this if nothing is missing, and
    preconditions it otherwise.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, operator = problem, problem.operator
        self._known = (problem.weights > 0).astype(np.float32)
        self._complete = bool(self._known.all())
        self._measurements_per_pixel = problem.data.size / operator.adjoint(problem.data).size
        self._gram = None
        if isinstance(operator, Blur):
            impulse = np.zeros_like(problem.data)
            impulse[:, 0, 0, 0] = 1
            response = fourier.spectrum(operator.forward(operator.adjoint(impulse)))
            self._gram = np.maximum(response.real, 0)

    def noise_gain(self, mu: Array) -> Array:
        """The standard deviation in `x` of unit noise in `y`, for each channel's `mu`."""
        gram = np.ones_like(mu) if self._gram is None else self._gram
        power = np.mean(gram / (gram + mu) ** 2, axis=(1, 2, 3), keepdims=True)
        return np.sqrt(power * self._measurements_per_pixel)

    def __call__(self, v: Array, mu: ArrayLike) -> Array:
        operator, known, gram = self._problem.operator, self._known, self._gram
        mu32 = np.asarray(mu, np.float32)
        misfit = known * (self._problem.data - operator.forward(v))
        if isinstance(operator, Identity):
            return v + misfit / (1 + mu32)
        if gram is None:
            pull = conjugate_gradients(
                lambda a: known * operator.forward(operator.adjoint(a)) + mu32.item() * a,
                misfit, None, lambda residual: residual, reduction=0.02, max_iter=25,
            )  # fmt: skip
            return v + operator.adjoint(pull)
        inverse = 1 / (gram + mu32)
        if self._complete:
            return v + operator.adjoint(fourier.filtered(misfit, inverse))
        pull = conjugate_gradients(
            lambda a: known * fourier.filtered(a, gram + mu32),
            misfit, None, lambda residual: known * fourier.filtered(residual, inverse),
            reduction=0.05, max_iter=12,
        )  # fmt: skip
        return v + operator.adjoint(pull)


def first_estimate(problem: Problem, spacing: tuple[float, ...]) -> Array:
    """The measurements, filled smoothly and brought to the grid of x."""
    operator = problem.operator
    if not isinstance(operator, Blur | Identity):
        return DataStep(problem)(np.zeros_like(operator.adjoint(problem.data)), 1e-2)
    filled = smooth_fill(problem.data, problem.weights > 0, spacing)
    if isinstance(operator, Blur) and operator.factor != (1, 1, 1):
        for axis, factor in enumerate(operator.factor):
            filled = np.repeat(filled, factor, axis + 1)
    return filled
