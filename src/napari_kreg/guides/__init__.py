"""Guide images: first estimates of the truth, from which the kernel is built."""

from napari_kreg.guides import inpainting, paper, plug_and_play
from napari_kreg.guides.data_step import first_estimate
from napari_kreg.operators import Problem
from napari_kreg.runtime.jit import Array
from napari_kreg.tuning import Choices, Settings

__all__ = ["estimate_guide"]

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
        patch_sides=(8,) * 5,
        searches=(47, 23),
        group_size=52,
        targets=20,
        averaged=3,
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
        cosine_steps=4, patch_sides=(6,), steps_per_side=2, group_size=24, levels=(0.06, 0.033)
    ),
    "balanced": plug_and_play.Schedule(
        cosine_steps=6,
        patch_sides=(10, 8, 8, 6, 6, 5),
        steps_per_side=2,
        stiffnesses=(0.4, 1.05),
        averaged=2,
    ),
    "best": plug_and_play.Schedule(
        cosine_steps=10,
        patch_sides=(12, 10, 8, 8, 6, 10, 6, 8, 5, 10, 6, 8),
        steps_per_side=2,
        levels=(0.19, 0.028),
        stiffnesses=(0.28, 1.0),
        averaged=10,
    ),
}


def estimate_guide(problem: Problem, choices: Choices, settings: Settings) -> Array:
    start, spacing = first_estimate(problem, choices.spacing), choices.spacing
    if choices.expert.guide_iterations is not None:
        return paper.iterate(problem, start, settings.kernel, choices.expert.guide_iterations)
    if choices.goal == "invert":
        return plug_and_play.refine(problem, start, spacing, _PLUG_AND_PLAY[choices.quality])
    schedule = _INPAINTING[choices.quality]
    return inpainting.fill(problem, start, spacing, schedule, denoise=choices.goal == "denoise")
