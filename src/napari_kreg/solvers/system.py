"""The linear system that every solver solves."""

import copy

import numpy as np

from napari_kreg.kernels import Denoiser
from napari_kreg.operators import Problem
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.vectors import dot


class System:
    """`C z = FᵀΛy` with `C = FᵀΛF W + ρD(I − W)`.

    Its solution gives `x = W z`, the minimiser of `½‖y − Fx‖² + (ρ/2) xᵀD(z − x)`.

    `ruler` is one over the likely error of each pixel, and zero at those that are thrown away.
    """

    def __init__(
        self, problem: Problem, denoiser: Denoiser, rho: float, ruler: Array | None = None
    ) -> None:
        self.problem, self.denoiser, self.rho = problem, denoiser, rho
        self.rhs = problem.back_projection()
        self.rho_degree = np.broadcast_to(np.float32(rho) * denoiser.degree, self.rhs.shape).copy()
        self.coverage = problem.coverage()
        self.ruler = np.ones_like(self.rhs) if ruler is None else ruler
        self.unknowns = max(1, int(np.count_nonzero(self.ruler)))
        errors = 1 / self.ruler[self.ruler > 0]
        self.typical_error = (dot(errors, errors) / self.unknowns) ** 0.5 or 1.0
        self._spring: tuple[Array, Array] | None = None
        self._scale_rows()

    def with_spring(self, stiffness: Array, rest: Array) -> "System":
        """This system, with `½ Σ stiffness · (x − rest)²` added to its objective."""
        system = copy.copy(self)
        system._spring = stiffness, rest
        system.rhs, system.coverage = self.rhs + stiffness * rest, self.coverage + stiffness
        system._scale_rows()
        return system

    def normal(self, x: Array) -> Array:
        """`FᵀΛF x`, as a new array."""
        product = self.problem.normal(x)
        if self._spring is not None:
            product += self._spring[0] * x
        return product

    def product(self, z: Array, x: Array) -> Array:
        """`C z`, given `x = W z`."""
        return self.normal(x) + self.rho_degree * (z - x)

    def objective(self, z: Array, x: Array) -> float:
        value = self.problem.misfit(x) + 0.5 * dot(x, self.rho_degree * (z - x))
        if self._spring is not None:
            stretch = x - self._spring[1]
            value += 0.5 * dot(stretch, self._spring[0] * stretch)
        return value

    def residual_size(self, residual: Array) -> float:
        """The root mean square of the row-scaled residual."""
        scaled = residual * self.error_scale
        return (dot(scaled, scaled) / self.unknowns) ** 0.5

    def size(self, change: Array) -> float:
        """The root mean square of a change to x, as a share of the likely error."""
        scaled = change * self.ruler
        return (dot(scaled, scaled) / self.unknowns) ** 0.5

    def stiffness(self) -> float:
        """About the largest eigenvalue that matters, once `W (ρD)⁻¹` preconditions the system."""
        some = slice(None, None, self.rhs.size // 4096 | 1)
        ratios = np.broadcast_to(self.coverage, self.rhs.shape).ravel()[some]
        return max(1.0, float(np.quantile(ratios / self.rho_degree.ravel()[some], 0.95)))

    def _scale_rows(self) -> None:
        # Dividing a row by its size turns its residual into an intensity.
        self.row_scale = 1 / (self.coverage + self.rho_degree)
        self.error_scale = self.row_scale * (self.ruler > 0)
