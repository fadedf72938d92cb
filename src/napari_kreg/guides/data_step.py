"""The data step of plug-and-play methods, and the estimate that they start from."""

import numpy as np

from napari_kreg.guides.smooth import smooth_fill
from napari_kreg.operators import Blur, External, Operator, Problem
from napari_kreg.operators.convolution import Convolution
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, compiled
from napari_kreg.runtime.lattice import Spacing
from napari_kreg.runtime.simd import peek, poke
from napari_kreg.runtime.vectors import conjugate_gradients
from napari_kreg.scales import model_variance

_CHUNK = 100_000
_CARRIED = 0.7  # of the last call's velocity


class DataStep:
    """`argmin Σ (y − Fx)² / variance + Σ (x − v)² / doubt²`, with x at or above its bound.

    It is approached by Nesterov's method, in which each pixel has its own step and momentum. No
    sum over the frame enters, so a bright object changes nothing far from it. For photons, the
    steps are those of Richardson and Lucy.
    """

    def __init__(self, problem: Problem, start: Array, spacing: Spacing) -> None:
        self._problem, operator = problem, problem.operator
        filled = np.where(problem.weights > 0, problem.data, operator.forward(start))
        self._model_variance = model_variance(problem, filled, spacing)
        self._velocity = np.zeros_like(start)
        self._magnitudes: Operator = operator
        if isinstance(operator, Blur) and any((psf < 0).any() for psf in operator.psfs):
            self._magnitudes = Blur([*map(np.abs, operator.psfs)], operator.shape, operator.factor)

    def __call__(
        self, v: Array, doubt: Array, iterations: int, start: Array
    ) -> tuple[Array, Array]:
        """`x`, from `start`, and the share that `v` has in each of its pixels."""
        problem, operator = self._problem, self._problem.operator
        variance = problem.law.variance(operator.forward(problem.bounded(v)))
        weights = problem.weights / (variance + self._model_variance)
        precision = 1 / np.square(doubt)
        step = 1 / (self._curvature(weights, doubt) + precision)
        hold = step * precision
        x = np.array(problem.bounded(start))
        ahead = x + np.float32(_CARRIED) * self._velocity
        least = np.full(len(x), -np.inf, np.float32)
        if problem.bound is not None:
            least[:] = problem.bound.ravel()
        root = np.sqrt(hold)
        momentum = np.minimum((1 - root) / (1 + root), np.float32(0.97))
        step *= np.float32(1.3)  # Nesterov's method is stable up to 4/3
        for _ in range(iterations):
            residual = problem.data - operator.forward(ahead)
            if problem.saturated is not None:
                np.maximum(residual, 0, out=residual, where=problem.saturated)
            residual *= weights
            push = operator.adjoint(residual)
            threads.run(
                _advance, x.size, _CHUNK, push, v, precision, step, momentum, least, x, ahead
            )
        self._velocity = ahead - x
        return x, hold

    def _curvature(self, weights: Array, shape: Array) -> Array:
        """A diagonal that is no less than `FᵀΛF`. Any positive `shape` gives one (De Pierro's)."""
        if isinstance(self._magnitudes, External):  # its norm is about 1
            return np.float32(1.3) * weights.max()
        return np.abs(self._magnitudes.adjoint(weights * self._magnitudes.forward(shape))) / shape


@compiled
def _advance(
    start: int,
    stop: int,
    push: Array,
    v: Array,
    precision: Array,
    step: Array,
    momentum: Array,
    least: Array,
    x: Array,
    ahead: Array,
) -> None:
    volume = x.size // len(x)
    for channel in range(len(x)):
        bound = least[channel]
        for i in range(max(start, channel * volume), min(stop, (channel + 1) * volume)):
            point = peek(ahead, i)
            slope = peek(push, i) + peek(precision, i) * (peek(v, i) - point)
            value = max(point + peek(step, i) * slope, bound)
            poke(ahead, i, value + peek(momentum, i) * (value - peek(x, i)))
            poke(x, i, value)


def first_estimate(problem: Problem, spacing: Spacing) -> Array:
    """The measurements, filled smoothly and brought to the grid of x."""
    operator, known = problem.operator, problem.weights
    if isinstance(operator, External):
        shares = conjugate_gradients(
            lambda a: known * operator.forward(operator.adjoint(a)) + np.float32(0.01) * a,
            known * problem.data, None, lambda residual: residual, reduction=0.02, max_iter=25,
        )  # fmt: skip
        return operator.adjoint(shares)
    if problem.saturated is None:
        filled = smooth_fill(problem.data, known > 0, spacing)
    else:  # their flanks say how high the clipped tops were
        filled = smooth_fill(problem.data, (known > 0) & ~problem.saturated, spacing)
        np.maximum(filled, problem.data, out=filled, where=problem.saturated)
    if not isinstance(operator, Blur) or operator.factor == (1, 1, 1):
        return filled
    # The adjoint puts each sample in its place, and a tent interpolates between the samples.
    tent = np.einsum("i,j,k->ijk", *(1 - np.abs(np.arange(1 - f, f)) / f for f in operator.factor))
    interpolate = Convolution(tent / tent.sum(), operator.shape)
    return interpolate(operator.adjoint(filled)) * np.float32(tent.sum())
