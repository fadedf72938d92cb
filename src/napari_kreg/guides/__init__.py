"""Guide images: first estimates of the truth, from which the kernel is built."""

from napari_kreg.guides import inpainting, paper, plug_and_play
from napari_kreg.guides.data_step import first_estimate
from napari_kreg.operators import Problem
from napari_kreg.runtime.jit import Array
from napari_kreg.tuning import Choices, Settings

__all__ = ["estimate_guide"]


def estimate_guide(problem: Problem, choices: Choices, settings: Settings) -> Array:
    start = first_estimate(problem, choices.spacing)
    if choices.expert.guide_iterations is not None:
        return paper.iterate(problem, start, settings.kernel, choices.expert.guide_iterations)
    fast = choices.quality == "fast"
    if choices.goal == "invert":
        return plug_and_play.refine(problem, start, choices.spacing, plug_and_play.Schedule(n=2 if fast else 12))
    schedule = inpainting.Schedule(ps=(8,), R=11) if fast else inpainting.Schedule()
    return inpainting.fill(problem, start, choices.spacing, schedule, everywhere=choices.goal == "denoise")
