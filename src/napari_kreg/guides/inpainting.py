"""The guide for inpainting: a smooth fill, cosine thresholding, then passes of kriging."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.guides.cosine import threshold_blocks
from napari_kreg.guides.geometry import MOST_JOINT_CHANNELS, grid_phase, groups_for
from napari_kreg.guides.groups import Groups
from napari_kreg.guides.kriging import krige
from napari_kreg.operators import Problem
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, triple, window_sums

_BLOCK = 32  # cosine blocks this wide find stripes that patch matching alone would miss
_CELL = 8
_PRIOR_SHARES = (0.3, 0.06)  # of a group's variance, in the first pass and in the last
_CORRELATION_LENGTH = 3.8  # of the prior, in pixels


@dataclass(frozen=True)
class Schedule:
    cosine_steps: int
    patch_sides: tuple[int, ...]  # one pass of kriging for each
    search: int  # how far, in pixels, similar patches are looked for
    group_size: int
    targets: int  # the patches of each group that are estimated again
    averaged: int = 1  # the last passes, whose results are averaged
    # Cosine steps are taken only where more than this fraction of the pixels is missing.
    least_damage: float = 0.0


def fill(
    problem: Problem, start: Array, spacing: Spacing, schedule: Schedule, *, denoise: bool
) -> Array:
    """With `denoise`, estimate every pixel. Without, work only near the missing ones."""
    known = problem.weights > 0
    damaged = np.asarray(~known.all(axis=0))
    v = start
    if start.shape[1] == 1:  # in a volume the neighbouring slices say more than stripes do
        with progress.part(0.0, 0.15):
            v = _cosine_steps(problem, v, damaged, schedule)

    # Channels that miss the same pixels have little to tell each other.
    joint = 1 if (known == known[0]).all() else min(len(v), MOST_JOINT_CHANNELS)
    # An estimate of noise is partly texture, which is worth following when pixels are kept.
    noise = np.float32(problem.noise) * problem.local_noise
    variance = np.where(known, noise**2 * (0.9 if denoise else 0.4), np.inf)
    shares = np.geomspace(*_PRIOR_SHARES, len(schedule.patch_sides))
    # Patches overlap along three axes in a volume, so fewer estimates of each are enough.
    targets = schedule.targets if start.shape[1] == 1 else schedule.targets // 2
    total = np.zeros_like(v)
    with progress.part(0.15, 1.0):
        for step, side in enumerate(progress.counted(schedule.patch_sides)):
            groups = groups_for(v.shape, spacing, side, schedule.search, joint)
            pad = groups.lattice.pad
            pilot = pad(v if denoise else np.where(known, problem.data, v))
            groups.find(
                pilot,
                triple(np.maximum(np.subtract(groups.patch, 1), 1)),
                schedule.group_size,
                ranked=targets,
                phase=grid_phase(problem, step),
                wanted=None if denoise else window_sums(damaged, groups.patch),
            )
            prior = shares[step] * np.kron(_correlation(v, joint), _matern(groups, spacing))
            kriged = krige(groups, pilot, pad(problem.data), pad(variance), prior, targets)
            v = groups.lattice.inside(kriged)
            if step >= len(shares) - schedule.averaged:
                total += v
    return problem.bounded(total / np.float32(schedule.averaged))


def _cosine_steps(
    problem: Problem, v: Array, damaged: NDArray[np.bool_], schedule: Schedule
) -> Array:
    cells = np.pad(damaged, [(0, 0), *((0, -n % _CELL) for n in damaged.shape[1:])], "edge")[0]
    cells = cells.reshape(-1, _CELL, cells.shape[1]).sum(axis=1, dtype=np.uint8)
    cells = cells.reshape(len(cells), -1, _CELL).sum(axis=2, dtype=np.float32) / _CELL**2
    wanted = ndimage.uniform_filter(cells, _BLOCK // _CELL + 1) > schedule.least_damage + 1e-5
    if not wanted.any():
        return v
    wanted = wanted.repeat(_CELL, 0).repeat(_CELL, 1)[: v.shape[2], : v.shape[3]]
    sign = np.where(wanted, np.float32(1), np.float32(-1))
    # Overshooting the data doubles the speed at which the missing pixels follow.
    pull = (problem.weights > 0) * np.float32(2)
    levels = np.geomspace(0.5, 0.03 + problem.noise, schedule.cosine_steps, dtype=np.float32)
    for step in progress.counted(range(len(levels))):
        pulled, phase = v + pull * (problem.data - v), grid_phase(problem, step)
        v = threshold_blocks(pulled, levels[step] * sign, _BLOCK, _BLOCK // 2, phase)
    return v


def _matern(groups: Groups, spacing: Spacing) -> NDArray[np.float64]:
    """The Matérn-3/2 covariance of a patch's pixels."""
    positions = groups.steps * np.nan_to_num(spacing, posinf=1.0)
    distance = np.linalg.norm(positions[:, None] - positions, axis=2)
    distance *= 3**0.5 / _CORRELATION_LENGTH
    return (1 + distance) * np.exp(-distance)


def _correlation(image: Array, joint: int) -> NDArray[np.float64]:
    """How the slopes of the channels in one patch go together."""
    if not 1 < joint == len(image):
        return np.eye(joint)
    down, across = image[:, :, 2:] - image[:, :, :-2], image[..., 2:] - image[..., :-2]
    slopes = np.concatenate([down.reshape(joint, -1), across.reshape(joint, -1)], axis=1)
    covariance = np.einsum("ip,jp->ij", slopes, slopes, dtype=float) + 1e-12 * np.eye(joint)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
