"""The guide for blurred volumes: steps like Richardson-Lucy's, then the paper's plug-and-play.

Its denoiser is the patch-Gaussian kernel, which in 3D is far cheaper than low-rank groups.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.guides.data_step import Splitting, extra_effort, first_estimate
from napari_kreg.method.kernels import PatchGaussianDenoiser
from napari_kreg.method.scales import local_mean
from napari_kreg.method.tuning import VolumePatches
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, triple
from napari_kreg.runtime.pixelwise import Pixelwise

_PLAIN_LEVELS = (6.0, 2.3, 0.9)  # of the first steps, whose denoiser is a light blur
_BLUR_WIDTH = 1.4
_STEPS_PER_KERNEL = 2


@dataclass(frozen=True)
class Schedule:
    kernels: int  # how many are built, one after another
    patches: VolumePatches = VolumePatches(patch=(3, 4, 4), stride=(2, 3, 3))  # noqa: RUF009
    iterations: int = 8  # in each data step, at ordinary noise
    contrast: float = 1.6  # the last level, as a share of it
    first_level: float = 1.8  # as a multiple of the last
    last_stiffness: float = 0.8
    averaged: int = 1  # the last steps, whose results are averaged

    def shares(self, times: float) -> tuple[float, float]:
        return 0.32 * times, self.contrast * times


def deconvolve(problem: Problem, spacing: Spacing, schedule: Schedule) -> Array:
    splitting = Splitting(problem, _start(problem, spacing), spacing, passed=0.03)

    def blurred(image: Array, _: Array) -> Array:
        mean = local_mean(image, _BLUR_WIDTH, spacing)
        return _towards(image, mean, 0.23, out=mean)

    with progress.part(0.0, 0.25):
        iterations = int((schedule.iterations + 1) * extra_effort(problem))
        for step, times in enumerate(progress.counted(_PLAIN_LEVELS)):
            if step % 2 == 0:
                splitting.measure()
            splitting.step(blurred, schedule.shares(times), 0.2, 0.35 * (step > 0), iterations)
    with progress.part(0.25, 1.0):
        return _kernel_steps(splitting, problem, spacing, schedule)


def _start(problem: Problem, spacing: Spacing) -> Array:
    """The data, blurred once more, which also carries them into the margin."""
    if (coarse := problem.operator.coarse_estimate()) is not None:
        return coarse
    if problem.saturated is not None or not problem.weights[:, *problem.frame].all():
        return first_estimate(problem, spacing)
    return _share(problem.back_projection(), problem.coverage())


def _kernel_steps(
    splitting: Splitting, problem: Problem, spacing: Spacing, schedule: Schedule
) -> Array:
    # Clean data also repay more kernels, each of which sees finer detail than the last.
    steps = round(schedule.kernels * min(extra_effort(problem), 2.5)) * _STEPS_PER_KERNEL
    levels = np.geomspace(schedule.first_level, 1, steps).tolist()
    stiffnesses = np.geomspace(0.22, schedule.last_stiffness, steps).tolist()
    shape = replace(schedule.patches.shape(spacing), floor=0.006, own_share=0.07)
    iterations = int(schedule.iterations * extra_effort(problem))
    kernels: list[PatchGaussianDenoiser] = []  # the one in use
    observed = problem.observed()

    def denoise(image: Array, threshold: Array) -> Array:
        if step % _STEPS_PER_KERNEL == 0:
            # A kernel that was built from the noisy image would keep its noise.
            pilot = kernels.pop()(image) if kernels else local_mean(image, _BLUR_WIDTH, spacing)
            own = splitting.level(pilot, 0.74 * levels[step], 0.2 * levels[step])
            tau = _raised(own, threshold, out=own)
            moved = np.multiply(1 + step // _STEPS_PER_KERNEL, (1, 1, 2)) + problem.origin
            where = triple(moved), observed
            kernels.append(PatchGaussianDenoiser(pilot, tau, 1.0, shape, None, *where))
        return kernels[0](kernels[0](image, threshold), threshold)

    total = None
    for step in progress.counted(range(steps)):
        if step % _STEPS_PER_KERNEL == 0:
            splitting.measure()
        shares, momentum = schedule.shares(levels[step]), 0.35 * (step > 0)
        splitting.step(denoise, shares, stiffnesses[step], momentum, iterations)
        if (seen := step + 1 + schedule.averaged - steps) > 0 and schedule.averaged > 1:
            total = _towards(splitting.v if total is None else total, splitting.v, 1 / seen)
    return splitting.v if total is None else total


@Pixelwise
def _share(sums: Array, weights: Array) -> Array:
    return sums / (weights + 1e-4)


@Pixelwise
def _towards(image: Array, other: Array, share: float) -> Array:
    return image + share * (other - image)


@Pixelwise
def _raised(level: Array, threshold: Array) -> Array:
    return level + 0.13 * threshold
