"""Algorithm 1 of Nair and Chaudhury, "Plug-and-Play Regularization using Linear Solvers"."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method import checking, pyramid
from napari_kreg.method.guides import held_guide
from napari_kreg.method.kernels import PatchShape
from napari_kreg.method.objective import system_for
from napari_kreg.method.options import Expert
from napari_kreg.method.scales import local_mean
from napari_kreg.method.solvers import Solution, System, solve
from napari_kreg.method.tuning import LEAST_NOISE, Choices, Settings
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing

KERNELS_AT_ONCE = 4
# With less noise, coarser pixels add nothing to a fill: as shares of the range, and of the variance
# around the gaps.
_NOISY_FILL, _NOISY_RIM = 0.03, 0.25


class Reconstruction(NamedTuple):
    guide: Array
    solution: Solution
    misfit: float = 0.0  # the share of the pixels at which the result did not explain the data
    held: Array | None = None  # from 0 to 1: how far a fill was tied to its guide


def reconstruct(
    problem: Problem, choices: Choices, settings: Settings, likeness: Array | None = None
) -> Reconstruction:
    """Restore one (channel, z, y, x) image.

    `likeness` is the user's own guide. It shapes the kernel only, so its units do not matter.
    """
    channels = len(problem.data)
    if channels == 1 or not is_by_channel(choices, settings):
        return _checked(problem, choices, settings, likeness)
    parts = []
    for channel in range(channels):
        own = slice(channel, channel + 1)
        with progress.step(channel, channels):
            alone = problem.of_channels(own)
            for model in alone.law.models:  # the effort follows this channel's noise
                alone = replace(alone, noise=max(model.sigma, LEAST_NOISE))
            parts.append(_checked(alone, choices, settings, _part(likeness, own)))
    guides, solutions, misfits, _ = zip(*parts, strict=True)
    return Reconstruction(np.concatenate(guides), Solution.joined(list(solutions)), max(misfits))


def _checked(
    problem: Problem, choices: Choices, settings: Settings, likeness: Array | None
) -> Reconstruction:
    """The solve, with what guards it."""
    if not is_guarded(choices, settings, guided=likeness is not None):
        return _together(problem, choices, settings, likeness)

    def restore(part: Problem, own: Choices, tuned: Settings) -> pyramid.Restored:
        return _together(part, own, tuned, None)[:2]

    has_pyramid = not (choices.deconvolving_a_volume or choices.enlarging or choices.external)
    restored = partial(pyramid.coarse_to_fine, restore=restore) if has_pyramid else restore
    if choices.goal == "fill":
        with progress.part(0.0, 0.8):
            found = _together(problem, choices, settings, None)
        # Where splines have won, what passes for noise is detail that they can follow.
        if found.held is not None or not has_pyramid or not _is_noisy(problem, choices.spacing):
            return found
        with progress.part(0.8, 1.0):
            return Reconstruction(
                *pyramid.coarse_to_fine(problem, choices, settings, restore, finer=found[:2])
            )
    guide, solution = restored(problem, choices, settings)
    spacing, inflated = choices.spacing, 0.0
    misfit = checking.Misfit.of(problem, solution.image, spacing)
    if misfit and has_pyramid and choices.goal == "invert":
        problem, inflated = misfit.with_variance_inflated(problem, guide)
    if inflated:
        with progress.part(1.0, 1.0):
            guide, solution = restored(problem, choices, settings)
        misfit = checking.Misfit.of(problem, solution.image, spacing)
    image, unexplained = solution.image, 0.0
    if choices.rho is None and solution.converged:
        is_hurried = choices.deconvolving_a_volume and choices.quality == "fast"
        if not (is_hurried or choices.external):
            image = problem.bounded(checking.with_flux_debiased(problem, image, spacing))
        if choices.goal != "invert" and choices.is_volume:
            image = checking.with_spots_refitted(problem, image, spacing)
        if misfit:
            image, unexplained = misfit.given_way(problem, image, spacing)
    return Reconstruction(guide, solution._replace(image=image), max(unexplained, inflated))


def _is_noisy(problem: Problem, spacing: Spacing) -> bool:
    if problem.noise <= _NOISY_FILL:
        return False
    known = problem.weights > 0
    density = local_mean(problem.weights, 3.0, spacing) + np.float32(1e-9)
    mean = local_mean(problem.data, 3.0, spacing) / density
    spread = local_mean(known * np.square(problem.data - mean), 3.0, spacing) / density
    share = np.minimum(problem.law.variance(mean) / (spread + np.float32(1e-20)), 1)
    rim = known & (density < 0.95)
    return not rim.any() or bool(share[rim].mean() > _NOISY_RIM)


def is_guarded(choices: Choices, settings: Settings, *, guided: bool) -> bool:
    """Whoever picks a kernel or a guide gets the solve alone."""
    return not guided and choices.expert == Expert() and isinstance(settings.kernel, PatchShape)


def is_by_channel(choices: Choices, settings: Settings) -> bool:
    """A blurred volume's channels are restored one by one, or its tiles would be mostly halo."""
    return choices.deconvolving_a_volume and isinstance(settings.kernel, PatchShape)


def _part(likeness: Array | None, channels: slice) -> Array | None:
    return likeness if likeness is None or len(likeness) == 1 else likeness[channels]


def _together(
    problem: Problem, choices: Choices, settings: Settings, likeness: Array | None
) -> Reconstruction:
    # Beside the user's guide, ours only shows the brightness and gives the solver its start.
    effort = choices if likeness is None else replace(choices, quality="fast")
    with progress.part(0.0, 0.6, "Estimating the guide"):
        guide, held = held_guide(problem, effort, settings)
    held = held if likeness is None else None
    parts, solutions = _channels_at_once(problem, settings), []
    for index, part in enumerate(parts):
        with progress.part(0.6, 1.0), progress.step(index, len(parts)):
            some = problem if len(parts) == 1 else problem.of_channels(part)
            if choices.goal == "fill" and some.weights.all():  # the gaps are in other channels
                solutions.append(Solution(guide[part], [], True))
                continue
            with progress.part(0.0, 0.4, "Building the kernel"):
                system = system_for(
                    some, guide[part], choices, settings, _part(likeness, part), held
                )
            with progress.part(0.4, 1.0, "Solving"):
                solutions.append(_solved(system, guide[part], choices.solver, settings))
    return Reconstruction(guide, Solution.joined(solutions), held=held)


def _solved(system: System, guide: Array, solver: str, settings: Settings) -> Solution:
    packing = system.denoiser.packing
    found = solve(system, packing.pack(guide), solver, settings.tol, settings.max_iter)
    return found._replace(image=packing.unpack(found.image, guide))


def _channels_at_once(problem: Problem, settings: Settings) -> list[slice]:
    """Channels that have a kernel each are solved a few at a time, to save memory."""
    if problem.operator.mixes_channels or not isinstance(settings.kernel, PatchShape):
        return [slice(None)]
    return [slice(i, i + KERNELS_AT_ONCE) for i in range(0, len(problem.data), KERNELS_AT_ONCE)]
