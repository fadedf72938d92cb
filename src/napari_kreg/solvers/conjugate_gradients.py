"""Conjugate gradients with one application of W an iteration.

In `x` the system is symmetric positive definite: `(FᵀΛF + ρD(W⁻¹ − I)) x = FᵀΛy`. With the
preconditioner `W D⁻¹`, each search direction is known both as `p_z` and as `p_x = W p_z`, so
`W⁻¹` is never applied.
"""

import numpy as np

from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, compiled
from napari_kreg.runtime.simd import peek, poke
from napari_kreg.runtime.vectors import CHUNK, dot
from napari_kreg.solvers.monitor import Monitor
from napari_kreg.solvers.system import System

# Below this the updated residual goes on falling, but the float32 image no longer changes.
_NOISE_FLOOR = 1e-10


def cg(system: System, start: Array, monitor: Monitor) -> None:
    z, x = start.copy(), system.denoiser(start)
    residual = system.rhs - system.product(z, x)
    objective, size = system.objective(z, x), system.residual_size(residual)
    monitor.step(z, x, (objective, size))

    s_z = residual / system.rho_degree
    p_z, p_x = np.zeros_like(z), np.zeros_like(z)
    previous = np.inf
    while size > _NOISE_FLOOR:
        s_x = system.denoiser(s_z)
        current = dot(residual, s_x)
        threads.run(_turn, z.size, CHUNK, np.float32(current / previous), s_z, s_x, p_z, p_x)
        q = system.normal(p_x)
        curvature = sum(threads.run(_add_penalty, z.size, CHUNK, system.rho_degree, p_z, p_x, q))
        if current <= 0 or curvature <= 0:  # only rounding is left
            return
        step = current / curvature
        squares = threads.run(
            _advance, z.size, CHUNK, np.float32(step),
            p_z, p_x, q, system.rho_degree, system.error_scale, z, x, residual, s_z,
        )  # fmt: skip
        objective -= 0.5 * step * current
        size, previous = (sum(squares) / system.unknowns) ** 0.5, current
        monitor.step(z, x, (objective, size))


@compiled
def _turn(
    start: int, stop: int, keep: float, s_z: Array, s_x: Array, p_z: Array, p_x: Array
) -> None:
    for i in range(start, stop):
        poke(p_z, i, peek(s_z, i) + keep * peek(p_z, i))
        poke(p_x, i, peek(s_x, i) + keep * peek(p_x, i))


@compiled
def _add_penalty(
    start: int, stop: int, rho_degree: Array, p_z: Array, p_x: Array, q: Array
) -> float:
    """Complete `q = C p_z`, and return `p_x · q`."""
    curvature = 0.0
    for i in range(start, stop):
        value = peek(q, i) + peek(rho_degree, i) * (peek(p_z, i) - peek(p_x, i))
        poke(q, i, value)
        curvature += np.float64(value * peek(p_x, i))
    return curvature


@compiled
def _advance(
    start: int,
    stop: int,
    step: float,
    p_z: Array,
    p_x: Array,
    q: Array,
    rho_degree: Array,
    error_scale: Array,
    z: Array,
    x: Array,
    residual: Array,
    s_z: Array,
) -> float:
    """Take the step, and return the sum of squares of the row-scaled residual."""
    for i in range(start, stop):
        poke(z, i, peek(z, i) + step * peek(p_z, i))
        poke(x, i, peek(x, i) + step * peek(p_x, i))
    squares = 0.0
    for i in range(start, stop):
        value = peek(residual, i) - step * peek(q, i)
        poke(residual, i, value)
        poke(s_z, i, value / peek(rho_degree, i))
        scaled = value * peek(error_scale, i)
        squares += np.float64(scaled * scaled)
    return squares
