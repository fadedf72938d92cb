"""Eight ways to solve `C z = Fᵀy`, behind one interface.

A solver is a function `(system, z, monitor) -> None`. It starts from `z` and hands each iterate
to `monitor.step`, which records it and ends the solver by raising.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from napari_kreg.method.solvers import conjugate_gradients, paper
from napari_kreg.method.solvers.bound import hold_bound
from napari_kreg.method.solvers.monitor import DivergenceError, Finished, Monitor, Solution
from napari_kreg.method.solvers.system import Observer, System
from napari_kreg.runtime.jit import Array

__all__ = ["SOLVERS", "DivergenceError", "Solution", "System", "solve"]


class Solver(NamedTuple):
    run: Callable[[System, Array, Monitor], None]
    caution: float = 0.6  # of `tol`: most slow down as they go, so their steps promise too much
    fixed_steps: bool = False


SOLVERS = {
    "cg": Solver(conjugate_gradients.cg, caution=1.0),
    "gcrot": Solver(paper.gcrot),
    "lgmres": Solver(paper.lgmres),
    "gmres": Solver(paper.gmres),
    "broyden": Solver(paper.broyden),
    "pnp-ista": Solver(partial(paper.ista, fast=False), fixed_steps=True),
    "pnp-fista": Solver(partial(paper.ista, fast=True), fixed_steps=True),
    "pnp-admm": Solver(paper.admm),
}


def solve(
    system: System, start: Array, method: str, tol: float, max_iter: int, observe: Observer = None
) -> Solution:
    """Minimise the objective from `z = start`."""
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
