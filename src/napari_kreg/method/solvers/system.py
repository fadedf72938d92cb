"""The linear system that every solver solves."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.kernels import Denoiser
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.pixelwise import Pixelwise, Sum
from napari_kreg.runtime.vectors import NOTHING

Observer = Callable[[Array], object] | None  # is shown each `x` of a solve, off the clock


class Caution(NamedTuple):
    """What the estimate of a solver's distance from the minimiser allows for."""

    error_over_change: float = 8.0  # the most that a result's error is, over the solve's change
    stall: int = 0  # for about so many steps, a solver can seem to have arrived


class Tikhonov(NamedTuple):
    """The term `½ Σ weight · (x − centre)²`."""

    weight: Array = NOTHING
    centre: Array = NOTHING


class System:
    """`C z = FᵀΛy` with `C = FᵀΛF W + ρD(I − W)`.

    Its solution gives `x = W z`, the minimiser of `½‖y − Fx‖² + (ρ/2) xᵀD(z − x)`. A `Tikhonov`
    term is added to that.

    `ruler` is one over the likely error of each pixel, and zero at those that are thrown away.
    """

    def __init__(
        self,
        problem: Problem,
        denoiser: Denoiser,
        rho: float,
        ruler: Array | None = None,
        tikhonov: Tikhonov = Tikhonov(),  # noqa: B008
        caution: Caution = Caution(),  # noqa: B008
    ) -> None:
        self.problem, self.denoiser, self.rho = problem, denoiser, rho
        self.tikhonov, self.caution = tikhonov, caution
        coverage = problem.coverage()
        self.ruler = np.ones_like(coverage) if ruler is None else ruler
        count, squares = _errors(self.ruler)
        self.unknowns = max(1, round(count))
        self.typical_error = (squares / self.unknowns) ** 0.5 or 1.0
        # The size of each row. Dividing by it turns a residual into an intensity.
        self.row_size = _plus(coverage, tikhonov.weight, rho, denoiser.degree, out=coverage)

    @cached_property
    def rho_degree(self) -> Array:
        return np.float32(self.rho) * self.denoiser.degree

    @cached_property
    def rhs(self) -> Array:
        return self.problem.back_projection() + self.tikhonov.weight * self.tikhonov.centre

    def plus(self, term: Tikhonov) -> "System":
        """This system, with a further term."""
        system = copy.copy(self)
        vars(system).pop("rhs", None)
        weight, centre, system.row_size = _joined(*self.tikhonov, self.row_size, *term)
        system.tikhonov = Tikhonov(weight, centre)
        return system

    def normal(self, x: Array) -> Array:
        """`FᵀΛF x`, with the Tikhonov term, as a new array."""
        return self.problem.normal(x) + self.tikhonov.weight * x

    def residual(self, z: Array, x: Array) -> tuple[Array, float]:
        """`FᵀΛy − C z` and the objective, given `x = W z`."""
        problem = self.problem
        weighted, misfit = _misfit(problem.data, problem.operator.forward(x), problem.weights)
        slope = problem.operator.adjoint(weighted)
        residual, penalty = _penalised(
            slope, *self.tikhonov, self.rho, self.denoiser.degree, z, x, out=slope
        )
        return residual, 0.5 * (misfit + penalty)

    def residual_size(self, residual: Array) -> float:
        """The root mean square of the row-scaled residual."""
        return (_scaled_squares(residual, self.row_size, self.ruler) / self.unknowns) ** 0.5

    def largest_eigenvalue(self) -> float:
        """About the largest that matters, once `W (ρD)⁻¹` preconditions the system."""
        some, degree = slice(None, None, self.row_size.size // 4096 | 1), self.denoiser.degree
        ratios = self.row_size.flat[some] / np.broadcast_to(degree, self.row_size.shape).flat[some]
        return max(1.0, float(np.quantile(ratios, 0.95)) / self.rho - 1)


def scaled_square(residual: Array, row_size: Array, ruler: Array) -> Array:
    return np.square(residual / row_size) * (ruler > 0)


@Pixelwise
def _scaled_squares(residual: Array, row_size: Array, ruler: Array) -> Sum:
    return Sum(scaled_square(residual, row_size, ruler))


@Pixelwise
def _errors(ruler: Array) -> tuple[Sum, Sum]:
    return Sum(ruler > 0), Sum(np.square((ruler > 0) / (ruler + 1e-30)))


@Pixelwise
def _plus(coverage: Array, weight: Array, rho: float, degree: Array) -> Array:
    return coverage + weight + rho * degree


@Pixelwise
def _joined(
    weight: Array, centre: Array, row_size: Array, more: Array, other: Array
) -> tuple[Array, Array, Array]:
    both = weight + more
    return both, centre + (other - centre) * (more / (both + 1e-30)), row_size + more


@Pixelwise
def _misfit(data: Array, expected: Array, weights: Array) -> tuple[Array, Sum]:
    error = data - expected
    return weights * error, Sum(weights * error * error)


@Pixelwise
def _penalised(
    slope: Array, weight: Array, centre: Array, rho: float, degree: Array, z: Array, x: Array
) -> tuple[Array, Sum]:
    pull, smoothing = weight * (x - centre), rho * degree * (z - x)
    return slope - pull - smoothing, Sum(pull * (x - centre) + smoothing * x)
