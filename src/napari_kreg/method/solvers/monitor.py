"""Records a solver's steps and decides when it stops."""

import math
import time
from typing import NamedTuple, TypedDict

import numpy as np

from napari_kreg.method.solvers.system import Observer, System
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.pixelwise import Pixelwise, Sum

_LEAST_ERROR = 0.002  # of the likely error: no result is taken to be better than this
_STRAIGHTNESS = 0.7  # of a solver's path: the distance that it covers, over its length
_SETTLING = 7.0  # applications of W, over the root of the largest eigenvalue
_FLOAT_NOISE = 1e-7  # of the range: steps and residuals this small are float32's rounding


class DivergenceError(ArithmeticError):
    """A solver moved away from the minimiser, so there is no image to return."""


class Finished(Exception):
    """Ends a solver from inside its step, which also works from SciPy's callbacks."""


class Step(TypedDict):
    """One iteration. Iteration 0 is the starting point."""

    iteration: int
    objective: float
    residual: float
    distance: float
    seconds: float
    w_applications: int


class Solution(NamedTuple):
    image: Array
    history: list[Step]
    converged: bool

    @classmethod
    def joined(cls, parts: list["Solution"]) -> "Solution":
        """The solutions of some channels each, as one. Their steps are numbered in turn."""
        if len(parts) == 1:
            return parts[0]
        history = [step for part in parts for step in part.history]
        for number, step in enumerate(history):
            step["iteration"] = number
        image = np.concatenate([part.image for part in parts])
        return cls(image, history, all(part.converged for part in parts))


class Monitor:
    """The record of one solve. Its own measuring is left out of the time and the W count.

    It stops a solver by the distance that x has yet to go, which it extrapolates from the steps
    so far. A residual would not do: it is small long before the slowest pixels have settled.
    """

    def __init__(
        self, system: System, start: Array, tol: float, max_iter: int, observe: Observer
    ) -> None:
        self.history: list[Step] = []
        self.tol, self._max_iter, self._observe = tol, max_iter, observe
        self._start, self.z, self.x = start, start, start.copy()
        self._clock_zero = time.perf_counter()
        self._uncounted = system.denoiser.applications
        self.error = 1.0  # the result's, as a share of what the system's ruler expects
        self._least_work = _SETTLING * system.largest_eigenvalue() ** 0.5
        self.begin_round(system, tol)

    def begin_round(self, system: System, tol: float) -> None:
        """Go on with another system, which differs only in how it holds the bound."""
        self._system, self._round_tol = system, tol
        self.round: list[Step] = []
        self._moves: list[tuple[float, float]] = []

    @property
    def exhausted(self) -> bool:
        return len(self.history) > self._max_iter

    def step(
        self, z: Array, x: Array | None = None, measured: tuple[float, float] | None = None
    ) -> None:
        """Record `z`. A solver that has `x = W z` or (objective, residual) at hand passes them."""
        system, paused = self._system, time.perf_counter()
        applications = system.denoiser.applications - self._uncounted
        if x is None:
            x = system.denoiser(z)
            self._uncounted += 1
        if measured is None:
            vector, objective = system.residual(z, x)
            measured = objective, system.residual_size(vector)
        objective, residual = measured
        if not math.isfinite(objective + residual):
            raise DivergenceError("The solver overflowed: raise rho, or use solver='cg'.")
        distance, self.z = self._distance(x, applications, residual), z
        step = Step(
            iteration=len(self.history),
            objective=objective,
            residual=residual,
            distance=distance,
            seconds=paused - self._clock_zero,
            w_applications=applications,
        )
        self.history.append(step)
        self.round.append(step)
        if self._observe is not None:
            self._observe(x)
        if distance <= self._round_tol or self.exhausted:
            raise Finished
        decades_done = math.log(min(distance, 1)) / math.log(min(self.tol, 0.5))
        progress.report(max(decades_done, len(self.history) / self._max_iter))
        self._clock_zero += time.perf_counter() - paused

    def _distance(self, x: Array, applications: int, residual: float) -> float:
        """What is left to the minimiser, as a share of the result's likely error."""
        system, moves = self._system, self._moves
        _, *sums = _follow(x, self.x, self._start, system.ruler, out=self.x)
        move, plain_move, travelled, plain_way = ((sum_ / system.unknowns) ** 0.5 for sum_ in sums)
        # A solve that has changed little may have had little to mend.
        self.error, plain_error = (
            min(1.0, system.caution.error_over_change * way) + _LEAST_ERROR
            for way in (travelled, plain_way / system.typical_error)
        )
        # Dim parts must have settled, and so must the few bright ones that hold most of the error.
        if self.round:
            moves.append((move, plain_move / system.typical_error))
        if self.round and max(plain_move, residual) < _FLOAT_NOISE:
            return 0.0
        if len(moves) < 2:
            return 1.0
        # The steps of Krylov methods are uneven, so their last third is set against the one before.
        span = -(-len(moves) // 3)
        lengths = np.max(np.divide(moves[-2 * span :], (self.error, plain_error)), axis=1)
        recent, before = float(lengths[-span:].sum()), float(lengths[:-span].sum())
        shrink = min(max(recent / (before + 1e-30), 0.45), 0.9)
        distance = _STRAIGHTNESS * recent * shrink / (1 - shrink)
        distance *= 1 + (system.caution.stall / len(moves)) ** 2
        # Until the stiff parts of the system have settled, they hide how far the rest has to go.
        return max(distance, 1.0) if applications < self._least_work else distance


@Pixelwise
def _follow(x: Array, last: Array, first: Array, ruler: Array) -> tuple[Array, Sum, Sum, Sum, Sum]:
    """`x`, and its squared distances from `last` and from `first`: each by the ruler, and plain."""
    step, way, wanted, weight = np.square(x - last), np.square(x - first), ruler > 0, ruler * ruler
    return x, Sum(step * weight), Sum(step * wanted), Sum(way * weight), Sum(way * wanted)
