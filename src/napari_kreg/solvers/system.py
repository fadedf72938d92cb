"""The linear system that every solver solves."""

import numpy as np

from napari_kreg.kernels import KernelDenoiser
from napari_kreg.operators import Problem
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.vectors import dot


class System:
    """`C z = FᵀΛy` with `C = FᵀΛF W + ρD(I − W)`.

    Its solution gives `x = W z`, the minimiser of `½‖y − Fx‖² + (ρ/2) xᵀD(z − x)`.
    """

    def __init__(self, problem: Problem, denoiser: KernelDenoiser, rho: float) -> None:
        self.problem, self.denoiser, self.rho = problem, denoiser, rho
        self.rhs = problem.back_projection()
        self.rho_degree = np.broadcast_to(np.float32(rho) * denoiser.degree, self.rhs.shape).copy()
        # Dividing a row by its size turns its residual into an error in intensity, so that one
        # tolerance suits both the measured pixels and the missing ones.
        self.row_scale = 1 / (problem.coverage() + self.rho_degree)
        # The margin converges slowly and is thrown away, so its residual does not count.
        self.error_scale = np.zeros_like(self.row_scale)
        self.error_scale[:, *problem.frame] = inside = self.row_scale[:, *problem.frame]
        self.unknowns = max(1, min(denoiser.active_pixels * len(self.rhs), inside.size))

    def product(self, z: Array, x: Array) -> Array:
        """`C z`, given `x = W z`."""
        return self.problem.normal(x) + self.rho_degree * (z - x)

    def objective(self, z: Array, x: Array) -> float:
        return self.problem.misfit(x) + 0.5 * dot(x, self.rho_degree * (z - x))

    def residual_size(self, residual: Array) -> float:
        """The root mean square of the row-scaled residual: what `tol` bounds."""
        scaled = residual * self.error_scale
        return (dot(scaled, scaled) / self.unknowns) ** 0.5
