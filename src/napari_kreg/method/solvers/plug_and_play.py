"""The paper's baselines: plug-and-play iterations in the norm weighted by D."""

import numpy as np

from napari_kreg.method.solvers.monitor import DivergenceError, Monitor
from napari_kreg.method.solvers.system import System
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.vectors import conjugate_gradients, dot


def ista(system: System, start: Array, monitor: Monitor) -> None:
    _proximal_gradient(system, start, monitor, accelerated=False)


def fista(system: System, start: Array, monitor: Monitor) -> None:
    _proximal_gradient(system, start, monitor, accelerated=True)


def _proximal_gradient(
    system: System, start: Array, monitor: Monitor, *, accelerated: bool
) -> None:
    """`x ← W(x − (ρD)⁻¹∇f(x))`. The step 1/ρ is too long when ρ is small."""
    x = system.denoiser(start)
    monitor.step(start, x)
    point, momentum = x, 1.0
    while True:
        z = point - (system.normal(point) - system.rhs) / system.rho_degree
        previous, x = x, system.denoiser(z)
        try:
            monitor.step(z, x)
        finally:  # also on the last step, which the monitor ends by raising
            _refuse_growth(system, monitor, "pnp-fista" if accelerated else "pnp-ista")
        point = x
        if accelerated:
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
