"""Guide images: first estimates of the truth, from which the kernel is built."""

from napari_kreg.guides import inpainting, paper, plug_and_play
from napari_kreg.guides.data_step import first_estimate
from napari_kreg.operators import Problem
from napari_kreg.runtime.jit import Array
from napari_kreg.tuning import Choices, Settings

__all__ = ["estimate_guide"]

_INPAINTING = {
    "fast": inpainting.Schedule(12, (8,), search=11, group_size=48, targets=8, least_damage=0.6),
    "balanced": inpainting.Schedule(16, (8, 8, 8, 8)),
    "best": inpainting.Schedule(
        32, (12, 10, 8, 10, 8, 7, 8, 6), group_size=96, targets=24, averaged=4
    ),
}
_PLUG_AND_PLAY = {
    "fast": plug_and_play.Schedule(4, (6,), 2, group_size=24, levels=(0.06, 0.033)),
    "balanced": plug_and_play.Schedule(6, (8, 6, 5), 4),
    "best": plug_and_play.Schedule(10, (10, 6, 8, 5) * 5, 2, momentum=0.75, averaged=16),
}


def estimate_guide(problem: Problem, choices: Choices, settings: Settings) -> Array:
    start, spacing = first_estimate(problem, choices.spacing), choices.spacing
    if choices.expert.guide_iterations is not None:
        return paper.iterate(problem, start, settings.kernel, choices.expert.guide_iterations)
    if choices.goal == "invert":
        return plug_and_play.refine(problem, start, spacing, _PLUG_AND_PLAY[choices.quality])
    schedule = _INPAINTING[choices.quality]
    return inpainting.fill(problem, start, spacing, schedule, denoise=choices.goal == "denoise")
