"""Guide images: first estimates of the truth, from which the kernel is built."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.guides import denoising, inpainting, plug_and_play, volumes
from napari_kreg.method.guides.counts import pooled, with_even_noise
from napari_kreg.method.guides.data_step import first_estimate
from napari_kreg.method.guides.splines import with_splines
from napari_kreg.method.objective import system_for
from napari_kreg.method.patches.geometry import lattice_for
from napari_kreg.method.solvers import solve
from napari_kreg.method.tuning import Choices, Settings, VolumePatches
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple

__all__ = ["estimate_guide", "guide_memory", "held_guide"]

_MOSTLY_KNOWN = 0.7  # with fewer pixels known, kriging denoises better
_CLEAN = 0.012  # of the range. With less noise, much of the work is in the finest detail.
_NARROW = 0.1  # of the frequencies pass such a blur, and its steps settle sooner
_USUAL_SPAN = 3.0  # points that are far brighter than the rest take longer

# Measured with tracemalloc.
_BYTES_PER_VOXEL = 102
_BYTES_PER_SEARCHED_VALUE = 60

_INPAINTING = {
    "fast": inpainting.Schedule(
        cosine_steps=12,
        wide_passes=0,
        patch_sides=(8,),
        searches=(11,),
        group_size=48,
        targets=7,
        least_damage=0.6,
    ),
    "balanced": inpainting.Schedule(
        cosine_steps=16,
        wide_passes=4,
        patch_sides=(8,) * 4,
        searches=(47, 23),
        group_size=52,
        targets=20,
        averaged=2,
    ),
    "best": inpainting.Schedule(
        cosine_steps=24,
        wide_passes=8,
        patch_sides=(10, 8, 8, 7, 8, 6) * 2,
        searches=(23, 47, 35),
        group_size=56,
        targets=32,
        averaged=6,
    ),
}
_PLUG_AND_PLAY = {
    "fast": plug_and_play.Schedule(
        cosine_steps=4,
        patch_sides=(6,),
        steps_per_side=3,
        group_size=24,
        level=(0.62, 0.85),
        cosine_levels=(8.5, 2.2),
        first_level=1.05,
        stiffnesses=(0.95, 0.62, 0.9),
        momenta=(0.6, 1.0),
        damping=1.0,  # in three steps, faint spots would not come back
        searches=(11,),
    ),
    "balanced": plug_and_play.Schedule(
        cosine_steps=6,
        patch_sides=(10, 8, 8, 6, 6, 5),
        steps_per_side=2,
        level=(0.29, 0.26),
        cosine_levels=(16.0, 2.5),
        first_level=4.3,
        stiffnesses=(0.5, 0.4, 0.85),
        averaged=2,
    ),
    "best": plug_and_play.Schedule(
        cosine_steps=10,
        patch_sides=(12, 10, 8, 8, 6, 10, 6, 8, 5, 10, 6, 8),
        steps_per_side=2,
        level=(0.27, 0.27),
        first_level=4.0,
        stiffnesses=(0.5, 0.31, 0.58),
        momenta=(0.4, 0.84),
        averaged=10,
    ),
}
# From the result on coarser pixels, which has done the work of the first steps; and on those.
_REFINING = {
    "fast": replace(_PLUG_AND_PLAY["fast"], cosine_steps=2, cosine_levels=(5.0, 2.2), iterations=5),
    "balanced": replace(
        _PLUG_AND_PLAY["balanced"],
        cosine_steps=2,
        cosine_levels=(8.0, 3.0),
        patch_sides=(8, 6, 5),
        steps_per_side=3,
        iterations=5,
        level=(0.4, 0.28),
        group_size=24,
        first_level=3.0,
        searches=(11, 47, 23),
    ),
    "best": _PLUG_AND_PLAY["best"],
}
_DENOISING = {
    "fast": denoising.Schedule(
        patch_sides=(7, 6, 6),
        searches=(11, 23),
        group_size=24,
        levels=(0.83, 0.41, 0.33),
        returned=0.145,
    ),
    "balanced": denoising.Schedule(searches=(11, 35, 23, 11, 35, 23, 11, 23), halved=range(1, 6)),
    "best": denoising.Schedule(group_size=40, stride=0.6),
}
_VOLUMES = {
    "fast": volumes.Schedule(
        kernels=2,
        patches=VolumePatches(patch=(2, 3, 3), stride=(1, 2, 3), search=(1, 1, 4), group_size=12),
        iterations=5,
        contrast=2.0,
        first_level=1.05,
        last_stiffness=0.57,
    ),
    "balanced": volumes.Schedule(kernels=4, averaged=2),
    "best": volumes.Schedule(
        kernels=5,
        patches=VolumePatches(patch=(3, 4, 4), stride=(2, 2, 2)),
        contrast=1.5,
        first_level=2.2,
        last_stiffness=1.0,
        averaged=4,
    ),
}


def guide_memory(size: Triple, frame: Triple, channels: int, choices: Choices) -> float:
    """About the most bytes that estimating a guide of this size takes at once."""
    if choices.deconvolving_a_volume:
        kernel = _VOLUMES[choices.quality].patches.shape(choices.spacing)
        of_kernel = math.prod(frame) * kernel.bytes_per_pixel
        return channels * (math.prod(size) * _BYTES_PER_VOXEL + of_kernel)
    schedules: Any = {"invert": _PLUG_AND_PLAY, "denoise": _DENOISING}.get(
        choices.goal, _INPAINTING
    )
    search = max(schedules[choices.quality].searches)
    padded = lattice_for(size, choices.spacing, search).volume
    return padded * channels * _BYTES_PER_SEARCHED_VALUE


def _inverted(problem: Problem, choices: Choices) -> Array:
    is_hard = problem.noise < _CLEAN or problem.operator.is_irregular()
    start = None if is_hard else problem.coarser  # its ringing would outlast the steps
    is_short = start is not None or choices.coarsened
    schedule = (_REFINING if is_short else _PLUG_AND_PLAY)[choices.quality]
    if is_short:
        effort = float(np.clip((problem.span / _USUAL_SPAN) ** 0.5, 1, 2.4))
        first, last = schedule.momenta
        if problem.operator.noisy_share() > _NARROW:
            effort, last = 0.6 * effort, schedule.damping * last
        iterations = round(effort * schedule.iterations)
        schedule = replace(schedule, iterations=iterations, momenta=(first, last))
    if start is None:
        start = first_estimate(problem, choices.spacing)
    return plug_and_play.refine(problem, start, choices.spacing, schedule)


def _as_in_the_paper(
    problem: Problem, x: Array, choices: Choices, settings: Settings, count: int
) -> Array:
    """Plug-and-play with the kernel denoiser, which is rebuilt from each iterate.

    Each iteration goes most of the way to its kernel's fixed point, with a narrower kernel.
    """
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


def _denoised(roots: Problem, choices: Choices) -> Array:
    spacing, gaps = choices.spacing, 0.3 * (not roots.weights.all())
    with progress.part(0.0, gaps):
        if gaps:
            schedule = _INPAINTING[choices.quality]
            start = inpainting.fill(roots, spacing, schedule, denoise=False, trying=False).values
        else:
            start = first_estimate(roots, spacing)
    with progress.part(gaps, 1.0):
        return denoising.denoise(roots, start, spacing, _DENOISING[choices.quality])


def estimate_guide(problem: Problem, choices: Choices, settings: Settings) -> Array:
    return held_guide(problem, choices, settings)[0]


def held_guide(
    problem: Problem, choices: Choices, settings: Settings
) -> tuple[Array, Array | None]:
    """With how far the solve must keep to it at each pixel, from 0 to 1, if at all."""
    spacing, quality, denoise = choices.spacing, choices.quality, choices.goal != "fill"
    if (count := choices.expert.guide_iterations) is not None:
        start = first_estimate(problem, spacing)
        return _as_in_the_paper(problem, start, choices, settings, count), None
    if choices.deconvolving_a_volume:
        return volumes.deconvolve(problem, spacing, _VOLUMES[quality]), None
    if choices.goal == "invert":
        return _inverted(problem, choices), None
    if choices.goal == "denoise" and problem.weights.mean() > _MOSTLY_KNOWN:
        roots, back = with_even_noise(problem, straight_below=0.5)
        return problem.bounded(back(_denoised(roots, choices))), None
    posed = problem
    if not denoise:  # on a strongly bent scale, a fill would no longer be an expected value
        posed = replace(pooled(problem, spacing), law=problem.law._replace(models=()))
    roots, back = with_even_noise(posed)
    fill = inpainting.fill(
        roots, spacing, _INPAINTING[quality], denoise=denoise, trying=not denoise
    )
    fill = fill._replace(values=back(fill.values), tried=[back(one) for one in fill.tried])
    values, held = with_splines(problem, fill, spacing)
    return problem.bounded(values), held
