"""Algorithm 1 of Nair and Chaudhury, "Plug-and-Play Regularization using Linear Solvers"."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.guides import estimate_guide
from napari_kreg.kernels import KernelDenoiser
from napari_kreg.operators import Problem
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.solvers import Solution, System, solve
from napari_kreg.tuning import Choices, Settings, mismatch


class Reconstruction(NamedTuple):
    guide: Array
    solution: Solution
    rho: float


def reconstruct(
    problem: Problem,
    choices: Choices,
    settings: Settings,
    likeness: Array | None = None,
    active: NDArray[np.bool_] | None = None,
) -> Reconstruction:
    """Restore one (channel, z, y, x) image, on its `active` pixels if given.

    `likeness` is the user's own guide. It shapes the kernel only, so its units do not matter.
    """
    with progress.part(0.0, 0.75, "Estimating the guide"):
        guide = estimate_guide(problem, choices, settings)
    with progress.part(0.75, 0.8, "Building the kernel"):
        denoiser = KernelDenoiser(guide if likeness is None else likeness, settings.kernel, active)
    with progress.part(0.8, 1.0, "Solving"):
        rho = choices.rho or settings.rho * mismatch(problem, guide) ** 2
        pack = denoiser.pack
        if active is not None:  # F is the identity, which does not mind where pixels are
            problem = Problem(problem.operator, pack(problem.data), pack(problem.weights))
        system = System(problem, denoiser, rho)
        solution = solve(system, pack(guide), choices.solver, settings.tol, settings.max_iter)
        solution = solution._replace(image=denoiser.unpack(solution.image, guide))
    return Reconstruction(guide, solution, rho)
