"""The guide for denoising: low-rank groups, again and again, with a little of the data put back.

The outline is that of Gu, Zhang, Zuo and Feng's weighted nuclear norm denoiser (2014).
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.guides.low_rank import project_groups
from napari_kreg.method.patches import geometry
from napari_kreg.method.patches.sheets import Sheets
from napari_kreg.method.scales import local_mean
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, triple

_GROWTH = np.float32(1.3)  # of the squared level, with the noise that still seems to be there


@dataclass(frozen=True)
class Schedule:
    """The levels suit the number of passes: together they must take the noise, and no more."""

    patch_sides: tuple[int, ...] = (10, 10, 8, 8, 7, 6, 6, 5)  # one pass for each
    searches: tuple[int, ...] = (11, 35, 23)  # how far similar patches are looked for, in turn
    halved: range = range(0)  # the passes that take only half of the groups
    group_size: int = 32
    stride: float = 1.0  # as a share of the patch
    levels: tuple[float, float, float] = (0.6, 0.33, 0.26)  # in the first, second and last pass
    returned: float = 0.187  # of what the passes have taken from the data


def denoise(problem: Problem, start: Array, spacing: Spacing, schedule: Schedule) -> Array:
    """`start` is the data with its gaps filled. The noise is the same at any brightness."""
    unit = np.sqrt(problem.law.least)
    data = v = start / unit
    if problem.coarser is not None:
        problem = replace(problem, coarser=problem.coarser / unit)
    field = np.float32(1) if problem.law.field is None else problem.law.field
    channels, passes = len(v), len(schedule.patch_sides)
    joint = min(channels, geometry.MOST_JOINT_CHANNELS)
    lattice = geometry.lattice_for(v.shape[1:], spacing, max(schedule.searches))
    sheets = Sheets((channels, *lattice.padded_shape))
    levels = [schedule.levels[0], *np.geomspace(*schedule.levels[1:], passes - 1).tolist()]
    for step, side in enumerate(progress.counted(schedule.patch_sides)):
        search = schedule.searches[step % len(schedule.searches)]
        groups = geometry.groups_for(lattice, channels, spacing, side, search, joint)
        stride = triple(np.ceil(schedule.stride * np.array(groups.patch) - 0.5).clip(1))
        corners = geometry.corners_on_grid(groups, stride, geometry.grid_phase(problem, step))
        corners = geometry.touching(groups, corners, problem.detailed)
        if step in schedule.halved:
            corners = corners[geometry.every_other(groups, corners, problem.origin, step)]
        taken = problem.weights * (data - v)
        noisy = lattice.pad(v + np.float32(schedule.returned) * taken)
        groups.find(noisy, corners, schedule.group_size, every=2 if step else 1)
        # The largest eigenvalue that noise alone gives a group grows with its patches.
        level = levels[step] * (1 + (len(groups.pixels) / groups.members.shape[1]) ** 0.5)
        left = 1 - local_mean(np.square(taken) / field, 3.0, spacing) if step else 0 * v
        threshold = np.float32(level) * np.sqrt(field * (1 + _GROWTH * np.maximum(left, 0)))
        v = lattice.inside(project_groups(groups, sheets, noisy, lattice.pad(threshold)))
        v = problem.settled(v)
    return v * unit
