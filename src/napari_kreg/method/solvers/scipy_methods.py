"""The paper's solvers: SciPy's methods for unsymmetric systems, on `C z = Fᵀy`.

Each equation is divided by its size, which leaves the solution as it is. One step is one outer
iteration, and takes about twenty applications of W (one for Broyden's method).
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from scipy.sparse import linalg

from napari_kreg.method.solvers.monitor import Monitor
from napari_kreg.method.solvers.system import System
from napari_kreg.runtime.jit import Array

_UNLIMITED = sys.maxsize  # the monitor ends the solve


def _image(system: System, vector: Any) -> Array:
    return np.asarray(vector, np.float32).reshape(system.row_size.shape)


def _scaled_product(system: System, vector: Any) -> Array:
    z = _image(system, vector)
    return (system.product(z, system.denoiser(z)) / system.row_size).ravel()


def _krylov(method: Any, **options: Any) -> Callable[[System, Array, Monitor], None]:
    def solver(system: System, start: Array, monitor: Monitor) -> None:
        def record(vector: Any) -> None:
            # Some methods report their starting point, and some do not.
            if len(monitor.round) > 1 or not np.array_equal(vector, start.ravel()):
                monitor.step(_image(system, vector))

        monitor.step(start)
        matrix = linalg.LinearOperator(
            (start.size, start.size), lambda z: _scaled_product(system, z), dtype=np.float32
        )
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
