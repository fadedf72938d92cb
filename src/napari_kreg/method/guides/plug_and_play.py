"""The guide for blur, decimation and external operators: accelerated half-quadratic splitting.

Data steps alternate with a denoiser whose level falls: first the cheap cosine denoiser, then the
low-rank one. Levels are multiples of each pixel's own, which follows the noise and contrast there.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.guides.cosine import CosineDenoiser
from napari_kreg.method.guides.data_step import Splitting, extra_effort
from napari_kreg.method.guides.low_rank import project_groups
from napari_kreg.method.patches import geometry
from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing


@dataclass(frozen=True)
class Schedule:
    cosine_steps: int
    patch_sides: tuple[int, ...]  # patches are matched anew for each
    steps_per_side: int
    iterations: int = 8  # in each data step, at ordinary noise
    group_size: int = 32
    level: tuple[float, float] = (0.36, 0.28)  # the last one, as shares of the noise and contrast
    # As multiples of that: the cosine denoiser's first and last, and the low-rank one's first.
    cosine_levels: tuple[float, float] = (12.8, 0.64)
    first_level: float = 5.5
    # How hard data steps hold on to the denoised image, over 1 / level²: while the cosine denoiser
    # works, and in the first and last steps after that.
    stiffnesses: tuple[float, float, float] = (0.5, 0.4, 1.05)
    momenta: tuple[float, float] = (0.4, 0.8)  # under each denoiser
    damping: float = 0.6  # the latter's factor under a narrow blur, where it would overshoot
    averaged: int = 1  # the last steps, which stay at the last level and are averaged
    searches: tuple[int, ...] = (11, 35, 23)  # how far similar patches are looked for, in turn

    def shares(self, times: float) -> tuple[float, float]:
        return times * self.level[0], times * self.level[1]


def refine(problem: Problem, start: Array, spacing: Spacing, schedule: Schedule) -> Array:
    iterations = int(schedule.iterations * extra_effort(problem))
    if problem.operator.is_irregular():
        iterations = max(iterations, 3 * schedule.iterations)
    schedule = replace(schedule, iterations=iterations)
    splitting = Splitting(problem, start, spacing, problem.operator.noisy_share())
    with progress.part(0.0, 0.15):
        _cosine_steps(splitting, problem, schedule)
    with progress.part(0.15, 1.0):
        return _low_rank_steps(splitting, problem, spacing, schedule)


def _cosine_steps(splitting: Splitting, problem: Problem, schedule: Schedule) -> None:
    denoiser = CosineDenoiser(splitting.v.shape, 8)
    lattice = denoiser.lattice

    def denoise(image: Array, threshold: Array) -> Array:
        padded = lattice.pad(image, "reflect")
        return lattice.inside(denoiser(padded, threshold, geometry.grid_phase(problem, step)))

    levels = np.geomspace(*schedule.cosine_levels, schedule.cosine_steps)
    for step, times in enumerate(progress.counted(levels.tolist())):
        if step % 2 == 0:
            splitting.measure()
        stiffness, momentum = schedule.stiffnesses[0], schedule.momenta[0] * (step > 1)
        splitting.step(denoise, schedule.shares(times), stiffness, momentum, schedule.iterations)


def _low_rank_steps(
    splitting: Splitting, problem: Problem, spacing: Spacing, schedule: Schedule
) -> Array:
    steps, channels = len(schedule.patch_sides) * schedule.steps_per_side, len(splitting.v)
    falling = steps - schedule.averaged + 1
    levels = np.geomspace(schedule.first_level, 1, falling).tolist()
    stiffnesses = np.geomspace(*schedule.stiffnesses[1:], falling).tolist()
    lattice = geometry.lattice_for(splitting.v.shape[1:], spacing, max(schedule.searches))
    sheets, total = Sheets((channels, *lattice.padded_shape)), np.zeros_like(splitting.v)
    joint = min(channels, geometry.MOST_JOINT_CHANNELS)

    def denoise(image: Array, threshold: Array) -> Array:
        # The largest eigenvalue that noise alone gives a group grows with its patches.
        size = np.float32((1 + (len(groups.pixels) / schedule.group_size) ** 0.5) / 2.13)
        padded = lattice.pad(image), lattice.pad(size * threshold)
        return problem.settled(lattice.inside(project_groups(groups, sheets, *padded)))

    # Each step takes all groups. A spot that one left out would keep its noise, and momentum
    # would grow that into a false peak.
    for step in progress.counted(range(steps)):
        matching, since = divmod(step, schedule.steps_per_side)
        if since == 0:
            side = schedule.patch_sides[matching]
            search = schedule.searches[matching % len(schedule.searches)]
            groups = geometry.groups_for(lattice, channels, spacing, side, search, joint)
            phase = geometry.grid_phase(problem, matching)
            corners = geometry.corners_on_grid(groups, groups.patch, phase)
            corners = geometry.touching(groups, corners, problem.detailed)
            every = 3 if len(groups.steps) > 30 else 2  # a dozen pixels tell patches apart
            groups.find(lattice.pad(splitting.v), corners, schedule.group_size, every)
            if matching % 2 == 0:
                splitting.measure()
        at, momentum = min(step, falling - 1), schedule.momenta[1] * (step > 0)
        shares = schedule.shares(levels[at])
        splitting.step(denoise, shares, stiffnesses[at], momentum, schedule.iterations)
        if step >= falling - 1:
            total += splitting.v
    return total / np.float32(schedule.averaged)
