"""Minimising at or above a bound, by a few linear solves. Clipping afterwards would add light."""

from collections.abc import Callable

import numpy as np

from napari_kreg.solvers.monitor import Monitor
from napari_kreg.solvers.system import System


def hold_bound(
    system: System, monitor: Monitor, run: Callable[[System, float], bool], *, gently: bool
) -> bool:
    """The method of multipliers. Returns whether it converged.

    Springs tie the pixels that would pass the bound. After each solve, a spring's rest point is
    raised by as much as its pixel fell short, or the spring is let go. Solvers whose steps have a
    fixed length need springs that pull `gently`.
    """
    bound = system.problem.bound
    stiffness = 0.1 * system.rho_degree if gently else 3 / system.row_scale
    lift, held = np.zeros_like(system.rhs), system
    # While the springs are still changing, a rough solve will do.
    tolerance = monitor.tol if (monitor.x > bound).all() else max(monitor.tol, 0.2)
    while run(held, tolerance):
        previous, lift = lift, np.maximum(lift + bound - monitor.x, 0)
        shortfall = system.size(lift - previous) / monitor.error
        solved = tolerance == monitor.tol or monitor.history[-1]["distance"] <= monitor.tol
        if solved and shortfall <= max(monitor.tol, 1e-4):
            return True
        if monitor.exhausted:
            break
        tolerance = max(monitor.tol, min(tolerance, shortfall))
        held = system.with_spring(stiffness * (lift > 0), np.where(lift > 0, bound + lift, 0))
    return False
