"""Eight ways to solve `C z = Fᵀy`, behind one interface.

A solver is a function `(system, z, monitor) -> None`. It starts from `z` and hands each iterate
to `monitor.step`, which records it and ends the solver by raising.
"""

from collections.abc import Callable
from contextlib import suppress

from napari_kreg.runtime.jit import Array
from napari_kreg.solvers import conjugate_gradients, plug_and_play, scipy_methods
from napari_kreg.solvers.bound import hold_bound
from napari_kreg.solvers.monitor import DivergenceError, Finished, Monitor, Solution, Step
from napari_kreg.solvers.system import System

__all__ = ["METHODS", "DivergenceError", "Solution", "Step", "System", "solve"]

METHODS: dict[str, Callable[[System, Array, Monitor], None]] = {
    "cg": conjugate_gradients.cg,
    "gcrot": scipy_methods.gcrot,
    "lgmres": scipy_methods.lgmres,
    "gmres": scipy_methods.gmres,
    "broyden": scipy_methods.broyden,
    "pnp-ista": plug_and_play.ista,
    "pnp-fista": plug_and_play.fista,
    "pnp-admm": plug_and_play.admm,
}


def solve(
    system: System,
    start: Array,
    method: str,
    tol: float,
    max_iter: int,
    observe: Callable[[Array], object] | None = None,
) -> Solution:
    """Minimise the objective from `z = start`. `observe` is shown each `x`, off the clock."""
    if method != "cg":  # the others slow down as they go, so their steps promise too much
        tol *= 0.6
    monitor = Monitor(system, start, tol, max_iter, observe)

    def run(held: System, tolerance: float) -> bool:
        """Whether the tolerance was met, or nothing but rounding is left."""
        monitor.begin_round(held, tolerance)
        with suppress(Finished):
            METHODS[method](held, monitor.z, monitor)
        return monitor.history[-1]["distance"] <= tolerance or not monitor.exhausted

    if system.problem.bound is None:
        return Solution(monitor.x, monitor.history, run(system, tol))
    converged = hold_bound(system, monitor, run, gently=method in ("pnp-ista", "pnp-fista"))
    return Solution(system.problem.bounded(monitor.x), monitor.history, converged)
