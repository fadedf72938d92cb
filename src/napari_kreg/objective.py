"""The objective that a guide defines: its kernel, and how far each measurement is trusted."""

from dataclasses import replace

import numpy as np

from napari_kreg.kernels import Denoiser, KernelDenoiser, PatchGaussianDenoiser, PatchShape
from napari_kreg.operators import Problem
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import grown
from napari_kreg.scales import Scales, local_mean, model_variance
from napari_kreg.solvers import System
from napari_kreg.tuning import Choices, Settings


def system_for(
    problem: Problem,
    guide: Array,
    choices: Choices,
    settings: Settings,
    likeness: Array | None = None,
) -> System:
    """The kernel is built from `likeness` if there is one. A fill is solved near its gaps only."""
    spacing, missing = choices.spacing, problem.weights == 0
    scales = Scales.of(guide, problem, spacing)
    if likeness is not None:
        scales = scales._replace(contrast=Scales.of(likeness, problem, spacing).contrast)
    levels = scales.level(*settings.levels)
    if isinstance(settings.kernel, PatchShape) and settings.kernel.bandwidth is not None:
        levels = np.full_like(guide, settings.kernel.bandwidth)
    shown = guide if likeness is None else likeness
    denoiser = _denoiser(problem, shown, scales, levels, choices, settings)

    data = problem.data
    if choices.goal == "invert":
        expected = problem.operator.forward(guide)
        variance = problem.law.variance(expected) + model_variance(problem, expected, spacing)
        if problem.saturated is not None:  # the guide says by how much they were cut off
            data = np.where(problem.saturated, np.maximum(data, expected), data)
    elif choices.goal == "denoise":
        variance = np.square(scales.noise)
    elif isinstance(settings.kernel, PatchShape):
        # Amid detail, what passes for noise is partly texture, which is worth following.
        share = np.clip(np.float32(0.5) * np.square(scales.noise / scales.contrast), 0.2, 1)
        variance = share * np.square(scales.noise) + np.square(levels)
    else:
        variance = np.full(1, problem.noise**2, np.float32)
    weights = problem.weights * (np.float32(problem.noise**2) / variance)

    ruler, kept = np.zeros_like(guide), missing if choices.goal == "fill" else 1
    ruler[:, *problem.frame] = (kept / scales.level(*settings.errors))[:, *problem.frame]
    pack = denoiser.stencil.pack  # where it drops pixels, F is the identity and does not mind
    problem = replace(problem, data=pack(data), weights=pack(weights))
    return System(problem, denoiser, settings.rho, pack(ruler))


def _denoiser(
    problem: Problem,
    guide: Array,
    scales: Scales,
    levels: Array,
    choices: Choices,
    settings: Settings,
) -> Denoiser:
    shape, spacing = settings.kernel, choices.spacing
    gaps = np.asarray((problem.weights == 0).any(axis=0)) if choices.goal == "fill" else None
    if isinstance(shape, PatchShape):
        unit = problem.noise * settings.strength**0.5
        return PatchGaussianDenoiser(guide, levels, unit, shape, gaps, problem.origin)
    active = None if gaps is None else grown(gaps, shape.window_radius)
    if not settings.local:
        return KernelDenoiser(guide, shape, active)
    # These kernels have one bandwidth, so the guide is brought to a photograph's contrast.
    ranges = local_mean(scales.doubt(5.0, 8.0), 6.0, spacing)
    evened = (guide - local_mean(guide, 12.0, spacing)) / ranges[: len(guide)]
    strength = 1 / np.exp(np.log(ranges).mean(axis=0, keepdims=True))
    return KernelDenoiser(evened, shape, active, strength if gaps is None else None)
