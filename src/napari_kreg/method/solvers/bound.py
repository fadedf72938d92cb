"""Minimising at or above a bound, by a few linear solves. Clipping afterwards would add light."""

from collections.abc import Callable

import numpy as np

from napari_kreg.method.solvers.monitor import Monitor
from napari_kreg.method.solvers.system import System, Tikhonov
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.pixelwise import Pixelwise, Sum


def hold_bound(
    system: System, monitor: Monitor, run: Callable[[System, float], bool], *, gently: bool
) -> bool:
    """The method of multipliers. Returns whether it converged.

    A Tikhonov term holds the pixels that would pass the bound. After each solve, its centre is
    raised by as much as a pixel fell short, or the pixel is let go. Solvers whose steps have a
    fixed length need a term that pulls `gently`.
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
