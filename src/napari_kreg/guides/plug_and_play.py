"""The guide for blur, decimation and external operators: accelerated half-quadratic splitting.

Data steps alternate with a denoiser whose level falls: first the cheap cosine denoiser, then the
low-rank one. Levels are fractions of the intensity range.
"""

from dataclasses import dataclass

import numpy as np

from napari_kreg.guides.cosine import CosineDenoiser
from napari_kreg.guides.data_step import DataStep
from napari_kreg.guides.geometry import (
    MOST_JOINT_CHANNELS,
    corners_on_grid,
    grid_phase,
    groups_for,
    lattice_for,
)
from napari_kreg.guides.low_rank import project_groups
from napari_kreg.guides.sheets import Sheets
from napari_kreg.operators import Problem
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing

_SEARCHES = (11, 35, 23)  # how far similar patches are looked for, in turn
_MOMENTUM = np.float32(0.7)


@dataclass(frozen=True)
class Schedule:
    cosine_steps: int
    patch_sides: tuple[int, ...]  # patches are matched anew for each
    steps_per_side: int
    group_size: int = 32
    levels: tuple[float, float] = (0.18, 0.033)
    # How hard the first and last data steps hold on to the denoised image, over (noise / level)².
    stiffnesses: tuple[float, float] = (0.5, 1.05)
    averaged: int = 1  # the last steps, which stay at the last level and are averaged


def refine(problem: Problem, start: Array, spacing: Spacing, schedule: Schedule) -> Array:
    data_step = DataStep(problem)
    with progress.part(0.0, 0.15):
        rough = _cosine_steps(problem, data_step, start, schedule)
    with progress.part(0.15, 1.0):
        return _low_rank_steps(problem, data_step, rough, spacing, schedule)


def _cosine_steps(problem: Problem, data_step: DataStep, v: Array, schedule: Schedule) -> Array:
    previous, denoiser = v, CosineDenoiser(v.shape, 8)
    lattice = denoiser.lattice
    levels = np.geomspace(0.8, 0.025, schedule.cosine_steps)
    for step, level in enumerate(levels):
        progress.report(step / len(levels))
        x, noise = data_step(v + np.float32(0.4 * (step > 1)) * (v - previous), level, 0.75)
        threshold = np.hypot(0.8 * level, 3 * noise) * data_step.unevenness
        denoised = denoiser(lattice.pad(x, "reflect"), threshold, grid_phase(problem, step))
        previous, v = v, problem.bounded(np.ascontiguousarray(lattice.inside(denoised)))
    return v


def _low_rank_steps(
    problem: Problem, data_step: DataStep, v: Array, spacing: Spacing, schedule: Schedule
) -> Array:
    steps = len(schedule.patch_sides) * schedule.steps_per_side
    falling = steps - schedule.averaged + 1
    levels = np.geomspace(*schedule.levels, falling)
    stiffnesses = np.geomspace(*schedule.stiffnesses, falling)
    lattice = lattice_for(v, spacing, max(_SEARCHES[: len(schedule.patch_sides)]))
    unevenness = lattice.pad(np.broadcast_to(data_step.unevenness, v.shape))
    sheets = Sheets(unevenness.shape)
    previous, total = v, np.zeros_like(v)
    for step in progress.counted(range(steps)):
        matching, since = divmod(step, schedule.steps_per_side)
        if since == 0:
            side, joint = schedule.patch_sides[matching], min(len(v), MOST_JOINT_CHANNELS)
            search = _SEARCHES[matching % len(_SEARCHES)]
            groups = groups_for(lattice, len(v), spacing, side, search, joint)
            corners = corners_on_grid(groups, groups.patch, grid_phase(problem, matching))
            groups.find(lattice.pad(v), corners, schedule.group_size, every=2)
            # The largest eigenvalue that noise alone gives a group grows with its patches.
            size = (1 + (len(groups.pixels) / schedule.group_size) ** 0.5) / 2.13

        level, stiffness = levels[min(step, falling - 1)], stiffnesses[min(step, falling - 1)]
        x, noise = data_step(v + _MOMENTUM * (v - previous), level, stiffness)
        threshold = (size * np.hypot(level, 2.75 * noise)).astype(np.float32)
        denoised = project_groups(groups, sheets, lattice.pad(x), threshold * unevenness)
        previous, v = v, problem.bounded(np.ascontiguousarray(lattice.inside(denoised)))
        if step >= falling - 1:
            total += v
    return total / np.float32(schedule.averaged)
