"""Eight ways to solve `C z = Fᵀy`, behind one interface.

A solver is a function `(system, z, monitor) -> None`. It starts from `z` and hands each iterate
to `monitor.step`, which records it and ends the solver by raising.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from napari_kreg.method.solvers import conjugate_gradients, plug_and_play, scipy_methods
from napari_kreg.method.solvers.bound import hold_bound
from napari_kreg.method.solvers.monitor import DivergenceError, Finished, Monitor, Solution, Step
from napari_kreg.method.solvers.system import Caution, System, Tikhonov
from napari_kreg.runtime.jit import Array

__all__ = [
    "SOLVERS",
    "Caution",
    "DivergenceError",
    "Solution",
    "Step",
    "System",
    "Tikhonov",
    "solve",
]


class Solver(NamedTuple):
    run: Callable[[System, Array, Monitor], None]
    caution: float = 0.6  # of `tol`: most slow down as they go, so their steps promise too much
    fixed_steps: bool = False


SOLVERS = {
    "cg": Solver(conjugate_gradients.cg, caution=1.0),
    "gcrot": Solver(scipy_methods.gcrot),
    "lgmres": Solver(scipy_methods.lgmres),
    "gmres": Solver(scipy_methods.gmres),
    "broyden": Solver(scipy_methods.broyden),
    "pnp-ista": Solver(plug_and_play.ista, fixed_steps=True),
    "pnp-fista": Solver(plug_and_play.fista, fixed_steps=True),
    "pnp-admm": Solver(plug_and_play.admm),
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
    solver = SOLVERS[method]
    tol *= solver.caution
    monitor = Monitor(system, start, tol, max_iter, observe)

    def run(held: System, tolerance: float) -> bool:
        """Whether the tolerance was met, or nothing but rounding is left."""
        monitor.begin_round(held, tolerance)
        with suppress(Finished):
            solver.run(held, monitor.z, monitor)
        return monitor.history[-1]["distance"] <= tolerance or not monitor.exhausted

    if system.problem.bound is None:
        return Solution(monitor.x, monitor.history, run(system, tol))
    converged = hold_bound(system, monitor, run, gently=solver.fixed_steps)
    return Solution(system.problem.bounded(monitor.x), monitor.history, converged)
