"""Conjugate gradients with one application of W an iteration.

In `x` the system is symmetric positive definite: `(FᵀΛF + ρD(W⁻¹ − I)) x = FᵀΛy`. With the
preconditioner `W D⁻¹`, each search direction is known both as `p_z` and as `p_x = W p_z`, so
`W⁻¹` is never applied.
"""

import numpy as np

from napari_kreg.method.solvers.monitor import Monitor
from napari_kreg.method.solvers.system import System, scaled_square
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.pixelwise import Pixelwise, Sum
from napari_kreg.runtime.vectors import dot

# Below this the updated residual goes on falling, but the float32 image no longer changes.
_NOISE_FLOOR = 1e-10


def cg(system: System, start: Array, monitor: Monitor) -> None:
    z, x = start.copy(), system.denoiser(start)
    residual, objective = system.residual(z, x)
    size = system.residual_size(residual)
    monitor.step(z, x, (objective, size))

    rho, degree, work = system.rho, system.denoiser.degree, np.empty_like(system.problem.data)
    s_z, q = residual / degree, np.empty_like(z)
    p_z, p_x = np.zeros_like(z), np.zeros_like(z)
    previous = np.inf
    while size > _NOISE_FLOOR:
        s_x = system.denoiser(s_z, q)
        current = dot(residual, s_x)
        _turn(s_z, s_x, current / previous, p_z, p_x, out=(p_z, p_x))
        normal = system.problem.normal(p_x, work, q)
        _, curvature = _completed(normal, system.tikhonov.weight, rho, degree, p_z, p_x, out=q)
        if current <= 0 or curvature <= 0:  # only rounding is left
            return
        step = current / curvature
        *_, squares = _advance(
            step, p_z, p_x, q, rho, degree, system.row_size, system.ruler, z, x, residual,
            out=(z, x, residual, s_z),
        )  # fmt: skip
        objective -= 0.5 * step * current
        size, previous = (squares / system.unknowns) ** 0.5, current
        monitor.step(z, x, (objective, size))


@Pixelwise
def _turn(s_z: Array, s_x: Array, keep: float, p_z: Array, p_x: Array) -> tuple[Array, Array]:
    return s_z + keep * p_z, s_x + keep * p_x


@Pixelwise
def _completed(
    normal: Array, tikhonov: Array, rho: float, degree: Array, p_z: Array, p_x: Array
) -> tuple[Array, Sum]:
    """`q = C p_z`, and `p_x · q`."""
    q = normal + tikhonov * p_x + rho * degree * (p_z - p_x)
    return q, Sum(q * p_x)


@Pixelwise
def _advance(
    step: float,
    p_z: Array,
    p_x: Array,
    q: Array,
    rho: float,
    degree: Array,
    row_size: Array,
    ruler: Array,
    z: Array,
    x: Array,
    residual: Array,
) -> tuple[Array, Array, Array, Array, Sum]:
    """The next z, x, residual and `s_z`, and the sum of squares of the row-scaled residual."""
    residual = residual - step * q
    scaled = Sum(scaled_square(residual, row_size, ruler))
    return z + step * p_z, x + step * p_x, residual, residual / degree, scaled
