"""The paper's solvers, and the plug-and-play iterations that it compares them with.

The former are SciPy's methods for unsymmetric systems, on `C z = Fᵀy` with each equation divided by
its size. One step is one outer iteration, and takes about twenty applications of W (one for
Broyden's method). The latter work in the norm weighted by D.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize
from scipy.sparse import linalg

from napari_kreg.method.solvers.monitor import DivergenceError, Monitor
from napari_kreg.method.solvers.system import System
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.vectors import conjugate_gradients, dot

_UNLIMITED = sys.maxsize  # the monitor ends the solve


def _image(system: System, vector: Any) -> Array:
    return np.asarray(vector, np.float32).reshape(system.row_size.shape)


def _scaled_product(system: System, vector: Any) -> Array:
    z = _image(system, vector)
    x = system.denoiser(z)
    return ((system.normal(x) + system.rho_degree * (z - x)) / system.row_size).ravel()


def _krylov(method: Any, **options: Any) -> Callable[[System, Array, Monitor], None]:
    def solver(system: System, start: Array, monitor: Monitor) -> None:
        def record(vector: Any) -> None:
            # Some methods report their starting point, and some do not.
            if len(monitor.round) > 1 or not np.array_equal(vector, start.ravel()):
                monitor.step(_image(system, vector))

        monitor.step(start)
        product = partial(_scaled_product, system)
        matrix = linalg.LinearOperator((start.size, start.size), product, dtype=np.float32)
        rhs = (system.rhs / system.row_size).ravel()
        last, _ = method(
            matrix, rhs, start.flatten(), rtol=1e-7, maxiter=_UNLIMITED, callback=record, **options
        )
        record(last)

    return solver


gcrot = _krylov(linalg.gcrotmk, m=10, k=10)
lgmres = _krylov(linalg.lgmres, inner_m=20)
gmres = _krylov(linalg.gmres, restart=20, callback_type="x")


def broyden(system: System, start: Array, monitor: Monitor) -> None:
    monitor.step(start)
    rhs = (system.rhs / system.row_size).ravel()
    optimize.broyden1(
        lambda z: (rhs - _scaled_product(system, z)).astype(np.float64),
        start.astype(np.float64).ravel(),
        alpha=1.0,  # the scaled matrix is near the identity
        max_rank=20,
        line_search=None,
        f_tol=0.0,
        maxiter=_UNLIMITED,
        callback=lambda z, _: monitor.step(_image(system, z)),
    )


def ista(system: System, start: Array, monitor: Monitor, *, fast: bool) -> None:
    """`x ← W(x − (ρD)⁻¹∇f(x))`, or FISTA if `fast`. The step 1/ρ is too long when ρ is small."""
    x = system.denoiser(start)
    monitor.step(start, x)
    point, momentum = x, 1.0
    while True:
        z = point - (system.normal(point) - system.rhs) / system.rho_degree
        previous, x = x, system.denoiser(z)
        try:
            monitor.step(z, x)
        finally:  # also on the last step, which the monitor ends by raising
            _refuse_growth(system, monitor, "pnp-fista" if fast else "pnp-ista")
        point = x
        if fast:
            following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
            point = x + np.float32((momentum - 1) / following) * (x - previous)
            momentum = following


def _refuse_growth(system: System, monitor: Monitor, name: str) -> None:
    """With a stable step the objective never exceeds its starting value."""
    rounding = 1e-6 * dot(system.rhs, system.rhs)
    if monitor.round[-1]["objective"] > 1.01 * monitor.round[0]["objective"] + rounding:
        safe = float(np.max(system.row_size / system.denoiser.degree)) - system.rho
        raise DivergenceError(
            f"Solver {name!r} diverged at rho={system.rho:.3g}: "
            f"raise rho to about {safe:.2g}, or use solver='cg'."
        )


def admm(system: System, start: Array, monitor: Monitor) -> None:
    """ADMM with the penalty `(ρ/2)‖·‖²_D`, so that it minimises the same objective."""
    v = system.denoiser(start)
    monitor.step(start, v)
    x, dual = v, start - v
    while True:
        x = conjugate_gradients(
            lambda image: system.normal(image) + system.rho_degree * image,
            system.rhs + system.rho_degree * (v - dual),
            x,
            lambda residual: residual / system.row_size,
            reduction=0.05,
            max_iter=20,
        )
        z = x + dual
        v = system.denoiser(z)
        dual = z - v
        monitor.step(z, v)
