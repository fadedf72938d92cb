"""Eight ways to solve `C z = Fᵀy`, behind one interface.

A solver is a function `(system, z, monitor) -> None`. It starts from `z` and hands each iterate
to `monitor.step`, which records it and ends the solver by raising.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_kreg.method.solvers import conjugate_gradients, paper
from napari_kreg.method.solvers.monitor import DivergenceError, Finished, Monitor, Solution
from napari_kreg.method.solvers.system import Observer, System, Tikhonov
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.pixelwise import Pixelwise, Sum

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
    converged = _hold_bound(system, monitor, run, gently=solver.fixed_steps)
    return Solution(system.problem.bounded(monitor.x), monitor.history, converged)


def _hold_bound(
    system: System, monitor: Monitor, run: Callable[[System, float], bool], *, gently: bool
) -> bool:
    """Minimise at or above a bound, by the method of multipliers. Returns whether it converged.

    Clipping afterwards would add light. A Tikhonov term holds the pixels that would pass the bound.
    After each solve, its centre is raised by as much as a pixel fell short, or the pixel is let go.
    Solvers whose steps have a fixed length need a term that pulls `gently`.
    """
    bound = system.problem.bound
    weight = (0.1, system.rho_degree) if gently else (3.0, system.row_size)
    lift, held = np.zeros_like(monitor.x), system
    # While that term is still changing, a rough solve will do.
    tolerance = monitor.tol if (monitor.x > bound).all() else max(monitor.tol, 0.2)
    while run(held, tolerance):
        _, squares = _lifted(lift, bound, monitor.x, system.ruler, out=lift)
        shortfall = (squares / system.unknowns) ** 0.5 / monitor.error
        solved = tolerance == monitor.tol or monitor.history[-1]["distance"] <= monitor.tol
        if solved and shortfall <= max(monitor.tol, 1e-4):
            return True
        if monitor.exhausted:
            break
        tolerance = max(monitor.tol, min(tolerance, shortfall))
        held = system.plus(Tikhonov(*_term(lift, bound, *weight)))
    return False


@Pixelwise
def _lifted(lift: Array, bound: Array, x: Array, ruler: Array) -> tuple[Array, Sum]:
    raised = np.maximum(lift + bound - x, 0)
    return raised, Sum(np.square((raised - lift) * ruler))


@Pixelwise
def _term(lift: Array, bound: Array, times: float, unit: Array) -> tuple[Array, Array]:
    return times * unit * (lift > 0), (np.maximum(bound, -1e30) + lift) * (lift > 0)
