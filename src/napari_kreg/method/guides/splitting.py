"""Accelerated half-quadratic splitting: data steps that alternate with a denoiser."""

from collections.abc import Callable

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.guides.data_step import DataStep
from napari_kreg.method.scales import NO_LIMIT, Scales
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing
from napari_kreg.runtime.pixelwise import Pixelwise


class Splitting:
    """The last denoised image `v`, and what carries over from one step to the next.

    `passed` is the share of the frequencies in which a data step lets noise through.
    """

    def __init__(self, problem: Problem, start: Array, spacing: Spacing, passed: float) -> None:
        self._problem, self._spacing, self._passed = problem, spacing, passed
        self._bound = NO_LIMIT if problem.bound is None else problem.bound
        self.v, self._previous = (_bounded(start, self._bound) for _ in range(2))
        self._levels, self._shift = np.empty_like(self.v), np.empty_like(self.v)
        self._data_step = DataStep(problem, self.v, spacing)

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
