"""The data step of plug-and-play methods, and the estimate that they start from."""

from dataclasses import replace

import numpy as np

from napari_kreg.guides.smooth import smooth_fill
from napari_kreg.operators import Blur, Identity, Problem, fourier
from napari_kreg.operators.convolution import Convolution
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing
from napari_kreg.runtime.vectors import conjugate_gradients


class DataStep:
    """`argmin ‖y − Fx‖² + μ‖x − v‖²` over the known measurements.

    It is solved as `x = v + Fᵀa` with `(FFᵀ + μ) a = y − Fv`. For a blur, with or without
    decimation, `FFᵀ` is a convolution, so one FFT pair solves this if nothing is missing, and
    preconditions it otherwise.

    Noise that varies over the image scales both terms alike, and so drops out here. It is the
    denoiser that must follow it, by multiplying its level by `unevenness`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, operator = problem, problem.operator
        typical = np.sqrt(np.mean(problem.local_noise**2, axis=(1, 2, 3), keepdims=True))
        self.unevenness: Array = problem.local_noise / typical
        self._noise = np.float32(problem.noise) * typical
        self._known = (problem.weights > 0).astype(np.float32)
        self._complete = bool(self._known.all())
        self._measurements_per_pixel = problem.data.size / operator.adjoint(problem.data).size
        self._gram = np.ones((1, 1, 1, 1), np.float32)  # the spectrum of FFᵀ
        if isinstance(operator, Blur):
            impulse = np.zeros_like(problem.data)
            impulse[:, 0, 0, 0] = 1
            response = fourier.spectrum(operator.forward(operator.adjoint(impulse)))
            self._gram = np.maximum(response.real, 0)

    def __call__(self, v: Array, level: float, stiffness: float) -> tuple[Array, Array]:
        """`x` for `μ = stiffness · (noise / level)²`, and the noise left in each channel."""
        mu = (stiffness * (self._noise / level) ** 2).astype(np.float32)
        operator, inverse = self._problem.operator, 1 / (self._gram + mu)
        misfit = self._known * (self._problem.data - operator.forward(v))
        x = v + operator.adjoint(self._solve(misfit, mu, inverse))
        power = np.mean(self._gram * inverse * inverse, axis=(1, 2, 3), keepdims=True)
        return x, self._noise * np.sqrt(power * self._measurements_per_pixel)

    def _solve(self, misfit: Array, mu: Array, inverse: Array) -> Array:
        operator, known = self._problem.operator, self._known
        if isinstance(operator, Identity):
            return misfit * inverse
        ridge = mu if isinstance(operator, Blur) else mu.item()

        def multiply(a: Array) -> Array:
            if isinstance(operator, Blur) and not operator.cheap:
                return known * fourier.filtered(a, self._gram + mu)
            return known * operator.forward(operator.adjoint(a)) + ridge * a

        if not isinstance(operator, Blur):
            return conjugate_gradients(
                multiply, misfit, None, lambda residual: residual, reduction=0.02, max_iter=25
            )
        if self._complete:
            return fourier.filtered(misfit, inverse)
        # What is left over is met again at the next step. A volume has far more border.
        iterations = 8 if misfit.shape[1] > 1 else 2
        return conjugate_gradients(
            multiply, misfit, None, lambda residual: known * fourier.filtered(residual, inverse),
            reduction=0.05, max_iter=iterations,
        )  # fmt: skip


def first_estimate(problem: Problem, spacing: Spacing) -> Array:
    """The measurements, filled smoothly and brought to the grid of x."""
    operator = problem.operator
    if not isinstance(operator, Blur | Identity):
        zero = np.zeros_like(operator.adjoint(problem.data))
        return DataStep(replace(problem, noise=0.1))(zero, 1.0, 1.0)[0]
    filled = smooth_fill(problem.data, problem.weights > 0, spacing)
    if not isinstance(operator, Blur) or operator.factor == (1, 1, 1):
        return filled
    # The adjoint puts each sample in its place, and a tent interpolates between the samples.
    tent = np.einsum("i,j,k->ijk", *(1 - np.abs(np.arange(1 - f, f)) / f for f in operator.factor))
    interpolate = Convolution(tent / tent.sum(), operator.shape)
    return interpolate(operator.adjoint(filled)) * np.float32(tent.sum())
