"""The paper's guide: plug-and-play with the kernel denoiser, rebuilt from each iterate."""

from dataclasses import replace

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.objective import system_for
from napari_kreg.method.solvers import solve
from napari_kreg.method.tuning import Choices, Settings
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array


def iterate(problem: Problem, x: Array, choices: Choices, settings: Settings, count: int) -> Array:
    """Each iteration goes most of the way to its kernel's fixed point, with a narrower kernel."""
    free = replace(problem, bound=None)
    for step in range(count):
        kernel = settings.kernel
        if kernel.bandwidth is not None:
            wider = 1 + 0.4 * 0.7**step
            kernel = replace(kernel, bandwidth=wider * kernel.bandwidth)
        with progress.step(step, count):
            system = system_for(free, x, choices, replace(settings, kernel=kernel))
            packing = system.denoiser.packing
            found = solve(system, packing.pack(x), "cg", 0.1, 40)
        x = problem.bounded(packing.unpack(found.image, x))
        if choices.goal == "fill":
            x = np.where(problem.weights > 0, problem.data, x)
    return x
