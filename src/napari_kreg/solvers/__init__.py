"""Eight ways to solve `C z = Fᵀy`, behind one interface.

A solver is a function `(system, z, monitor) -> None`. It starts from `z` and hands each iterate
to `monitor.step`, which records it and ends the solver by raising.
"""

from collections.abc import Callable
from contextlib import suppress

from napari_kreg.runtime.jit import Array
from napari_kreg.solvers import conjugate_gradients, plug_and_play, scipy_methods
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
    monitor = Monitor(system, tol, max_iter, observe)
    with suppress(Finished):
        METHODS[method](system, start, monitor)
    return monitor.solution()
