"""Records a solver's steps and decides when it stops."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypedDict

from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.solvers.system import System


class DivergenceError(ArithmeticError):
    """A solver moved away from the minimiser, so there is no image to return."""


class Finished(Exception):
    """Ends a solver from inside its step, which also works from SciPy's callbacks."""


class Step(TypedDict):
    """One iteration. Iteration 0 is the starting point."""

    iteration: int
    objective: float
    residual: float
    seconds: float
    w_applications: int


class Solution(NamedTuple):
    image: Array
    history: list[Step]
    converged: bool


class Monitor:
    """The record of one solve. Its own measuring is left out of the time and the W count."""

    def __init__(
        self, system: System, tol: float, max_iter: int, observe: Callable[[Array], object] | None
    ) -> None:
        self.history: list[Step] = []
        self._system, self._tol, self._max_iter, self._observe = system, tol, max_iter, observe
        self._clock_zero = time.perf_counter()
        self._uncounted = system.denoiser.applications

    def step(
        self, z: Array, x: Array | None = None, measured: tuple[float, float] | None = None
    ) -> None:
        """Record `z`. A solver that has `x = W z` or (objective, residual) at hand passes them."""
        system, paused = self._system, time.perf_counter()
        applications = system.denoiser.applications - self._uncounted
        if x is None:
            x = system.denoiser(z)
            self._uncounted += 1
        objective, residual = measured or (
            system.objective(z, x),
            system.residual_size(system.rhs - system.product(z, x)),
        )
        if not math.isfinite(objective + residual):
            raise DivergenceError("The solver overflowed: raise rho, or use solver='cg'.")
        iteration = len(self.history)
        self.history.append(
            Step(
                iteration=iteration,
                objective=objective,
                residual=residual,
                seconds=paused - self._clock_zero,
                w_applications=applications,
            )
        )
        self._image = x
        if self._observe is not None:
            self._observe(x)
        if residual <= self._tol or iteration >= self._max_iter:
            raise Finished
        first = self.history[0]["residual"]
        decades_done = math.log(first / residual) / math.log(first / self._tol)
        progress.report(max(decades_done, iteration / self._max_iter))
        self._clock_zero += time.perf_counter() - paused

    def solution(self) -> Solution:
        return Solution(self._image, self.history, self.history[-1]["residual"] <= self._tol)
