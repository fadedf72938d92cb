"""The paper's guide: a few plug-and-play iterations with the kernel denoiser itself."""

from dataclasses import replace

from napari_kreg.guides.data_step import DataStep
from napari_kreg.kernels import KernelDenoiser, KernelShape
from napari_kreg.operators import Problem
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import radii


def iterate(problem: Problem, start: Array, kernel: KernelShape, iterations: int) -> Array:
    """Alternate a data step with a denoiser that is rebuilt from each iterate."""
    data_step, x = DataStep(problem), start
    patch = radii(3, kernel.spacing)
    for step in progress.counted(range(iterations)):
        level = max(0.08 * 0.8**step, 0.02, problem.noise)
        x, _ = data_step(x, level, 0.3)
        x = KernelDenoiser(x, replace(kernel, patch_radius=patch, bandwidth=level))(x)
    return x
