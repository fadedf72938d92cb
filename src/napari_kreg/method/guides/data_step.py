"""Data steps that alternate with a denoiser, and the estimate that they start from."""

from collections.abc import Callable

import numpy as np

from napari_kreg.instrument.operators import Problem, variance_at
from napari_kreg.method.guides.smooth import smooth_fill
from napari_kreg.method.scales import NO_LIMIT, Scales, model_variance
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing
from napari_kreg.runtime.pixelwise import Pixelwise

_CARRIED = 0.7  # of the last call's velocity


class _DataStep:
    """`argmin Σ (y − Fx)² / variance + Σ (x − v)² / s²`, with x at or above its bound.

    It is approached by Nesterov's method, in which each pixel has its own step and momentum. No
    sum over the frame enters, so a bright object changes nothing far from it. For photons, the
    steps are those of Richardson and Lucy.
    """

    def __init__(self, problem: Problem, start: Array, spacing: Spacing) -> None:
        self._problem, operator = problem, problem.operator
        self._work = np.array(operator.forward(start))
        np.copyto(self._work, problem.data, where=problem.weights > 0)
        self._model_variance = model_variance(problem, self._work, spacing)
        self._bound = NO_LIMIT if problem.bound is None else problem.bound
        # A saturated measurement may push x up, but not down.
        saturated = problem.saturated
        self._least_residual = NO_LIMIT if saturated is None else np.where(saturated, 0, NO_LIMIT)
        self.x, self._ahead, self._weights = start.copy(), start.copy(), np.empty_like(self._work)
        self._push, self._step = np.empty_like(start), np.empty_like(start)
        self.hold = np.empty_like(start)  # the share that `v` has in each pixel of `x`

    def __call__(
        self, v: Array, level: Array, stiffness: float, iterations: int, shift: Array
    ) -> None:
        """Move `x` on from `v + shift`. `s` is `level / √stiffness`."""
        problem, operator, work = self._problem, self._problem.operator, self._work
        x, ahead, push = self.x, self._ahead, self._push
        _restart(x, ahead, v, shift, self._bound, out=(x, ahead, push))
        seen, law = operator.brightness(operator.forward(push, work)), problem.law
        weights = _weights(
            problem.weights, seen, *law.line, law.factor(seen), self._model_variance,
            out=self._weights,
        )  # fmt: skip
        curvature = operator.curvature(weights, level, work, push)
        step, hold = _steps(curvature, level, stiffness, out=(self._step, self.hold))
        for _ in range(iterations):
            expected = operator.forward(ahead, work)
            residual = _residual(problem.data, expected, self._least_residual, weights, out=work)
            slope = operator.adjoint(residual, push)
            _advance(x, ahead, slope, v, step, hold, self._bound, out=(x, ahead))


@Pixelwise
def _restart(
    x: Array, ahead: Array, v: Array, shift: Array, bound: Array
) -> tuple[Array, Array, Array]:
    start = np.maximum(v + shift, bound)
    return start, start + _CARRIED * (ahead - x), np.maximum(v, bound)


@Pixelwise
def _weights(
    known: Array,
    expected: Array,
    least: Array,
    gain: Array,
    zero: Array,
    factor: Array,
    of_model: Array,
) -> Array:
    return known / (factor * variance_at(expected, least, gain, zero) + of_model)


@Pixelwise
def _steps(curvature: Array, level: Array, stiffness: float) -> tuple[Array, Array]:
    precision = stiffness / np.square(level)
    step = 1 / (np.abs(curvature) / level + precision)
    return step, step * precision


@Pixelwise
def _residual(data: Array, expected: Array, least: Array, weights: Array) -> Array:
    return np.maximum(data - expected, least) * weights


@Pixelwise
def _advance(
    x: Array, ahead: Array, slope: Array, v: Array, step: Array, hold: Array, bound: Array
) -> tuple[Array, Array]:
    # Nesterov's method is stable for steps up to 4/3 of the safe one.
    value = np.maximum(ahead + 1.3 * (step * slope + hold * (v - ahead)), bound)
    root = np.sqrt(hold)
    return value, value + np.minimum((1 - root) / (1 + root), 0.97) * (value - x)


class Splitting:
    """Accelerated half-quadratic splitting. `v` is the last denoised image.

    `passed` is the share of the frequencies in which a data step lets noise through.
    """

    def __init__(self, problem: Problem, start: Array, spacing: Spacing, passed: float) -> None:
        self._problem, self._spacing, self._passed = problem, spacing, passed
        self._bound = NO_LIMIT if problem.bound is None else problem.bound
        self.v, self._previous = (_bounded(start, self._bound) for _ in range(2))
        self._levels, self._shift = np.empty_like(self.v), np.empty_like(self.v)
        self._data_step = _DataStep(problem, self.v, spacing)

    def measure(self) -> None:
        """Take the local scales from the present estimate."""
        self._scales = Scales.of(self.v, self._problem, self._spacing)

    def level(self, image: Array, *shares: float, out: Array | None = None) -> Array:
        """See `Scales.level`. The light is that of `image`."""
        return self._scales._replace(image=image).level(shares[0], shares[1], out)

    def step(
        self,
        denoise: Callable[[Array, Array], Array],
        shares: tuple[float, float],
        stiffness: float,
        momentum: float,
        iterations: int,
    ) -> None:
        """A data step, then `denoise(image, threshold)`, which may write over the threshold.

        The level has these `shares` of the noise and the contrast. The data step holds on to the
        denoised image with `stiffness / level²`.
        """
        v, data_step = self.v, self._data_step
        level = self.level(v, *shares, out=self._levels)
        room = self._previous, self._shift
        warmth = self._problem.operator.warm_start
        ahead, shift = _extrapolated(v, room[0], data_step.x, momentum, warmth, out=room)
        data_step(ahead, level, stiffness, iterations, shift)
        threshold = _threshold(level, data_step.hold, 9.0 * self._passed / stiffness, out=level)
        self._previous = v
        self.v = _bounded(denoise(data_step.x, threshold), self._bound, out=ahead)


@Pixelwise
def _bounded(image: Array, bound: Array) -> Array:
    return np.maximum(image, bound)


@Pixelwise
def _extrapolated(
    v: Array, previous: Array, x: Array, momentum: float, warmth: float
) -> tuple[Array, Array]:
    return v + momentum * (v - previous), warmth * (x - v)


@Pixelwise
def _threshold(level: Array, hold: Array, let_through: float) -> Array:
    return level * np.sqrt(1 + let_through * (1 - hold))


def extra_effort(problem: Problem) -> float:
    """`√(0.02 / σ)`, from 1 to 5. In cleaner data, finer detail is worth the wait."""
    return float(np.clip((0.02 / problem.noise) ** 0.5, 1, 5))


def first_estimate(problem: Problem, spacing: Spacing) -> Array:
    """The measurements, filled smoothly and brought to the grid of x."""

    def filled() -> Array:
        known = problem.weights > 0
        if problem.saturated is None:
            return smooth_fill(problem.data, known, spacing)
        # Their flanks say how high the clipped tops were.
        tops = smooth_fill(problem.data, known & ~problem.saturated, spacing)
        return np.maximum(tops, problem.data, out=tops, where=problem.saturated)

    return problem.operator.rough_inverse(problem.data, problem.weights, filled)
