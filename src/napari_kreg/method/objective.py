"""The objective that a guide defines: its kernel, and how far each measurement is trusted."""

from dataclasses import replace

import numpy as np

from napari_kreg.instrument.operators import Problem
from napari_kreg.method.kernels import Denoiser, KernelDenoiser, PatchGaussianDenoiser, PatchShape
from napari_kreg.method.scales import NO_LIMIT, Scales, local_mean, model_variance
from napari_kreg.method.solvers.system import Caution, System, Tikhonov
from napari_kreg.method.tuning import Choices, Settings
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, grown
from napari_kreg.runtime.pixelwise import Pixelwise
from napari_kreg.runtime.vectors import NOTHING, product

# The solve removes most of the error of a smooth image's fill. And narrow gaps settle first, which
# hides that wide ones have not.
_FILLING = Caution(error_over_change=3.5, stall=13)
_HOLD = 3.0  # times ρD, at even odds

# An error of the PSF adds noise with the specimen's own spectrum, which calls for a Tikhonov term.
_HAZE_ERROR = 0.025  # of the out-of-focus light
_OUTSHONE = 3.0  # objects that are so many times as bright as that light begin to be spared
_SOFT, _NEARBY = 2.0, 6.0  # σ in pixels: of the image that the term draws towards, and of a window


def system_for(
    problem: Problem,
    guide: Array,
    choices: Choices,
    settings: Settings,
    likeness: Array | None = None,
    held: Array | None = None,
) -> System:
    """The kernel is built from `likeness` if there is one. A fill is solved near its gaps only.

    The kernel is one of patches, so x is `held` to the guide where splines beat those.
    """
    spacing, filling = choices.spacing, choices.goal == "fill"
    doubt = _doubt(problem, guide, spacing) if settings.anchor else None
    if doubt is not None:  # or the kernel would keep the holes that too much sharpening has dug
        soft = local_mean(guide, _SOFT, spacing)
        guide = guide + doubt / 2 * (soft - guide)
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
        seen = problem.operator.brightness(expected)
        variance = problem.law.variance(seen), model_variance(problem, expected, spacing)
        if problem.saturated is not None:  # the guide says by how much they were cut off
            data = np.where(problem.saturated, np.maximum(data, expected), data)
    elif not filling:
        variance = np.square(scales.noise), NOTHING
    elif isinstance(settings.kernel, PatchShape):
        variance = _noise_amid_detail(scales.noise, scales.contrast), np.square(levels)
    else:
        variance = np.full(1, problem.noise**2, np.float32), NOTHING
    weights = _weights(problem.weights, problem.noise**2, *variance)

    wanted = np.zeros_like(guide)
    wanted[:, *problem.frame] = problem.weights[:, *problem.frame] == 0 if filling else 1
    if problem.unwanted is not None:
        wanted[problem.unwanted] = 0
    if problem.detailed is not None:
        wanted *= problem.detailed
    ruler = _over(wanted, scales.level(*settings.errors, out=levels), out=wanted)
    pack = denoiser.packing.pack  # where it drops pixels, F is the identity and does not mind
    problem = replace(problem, data=pack(data), weights=pack(weights))
    tikhonov, degree = Tikhonov(), denoiser.degree
    if settings.anchor:
        tikhonov = Tikhonov(product(settings.anchor * settings.rho, degree), guide)
    elif held is not None:
        odds = np.square(held / (1.1 - held))
        tikhonov = Tikhonov(product(pack(_HOLD * settings.rho * odds), degree), pack(guide))
    elif problem.detailed is not None:  # where no patch holds x, the guide does
        plain = pack(~problem.detailed[None])
        tikhonov = Tikhonov(product(settings.rho * plain, degree), pack(guide))
    caution = _FILLING if filling else Caution()
    system = System(problem, denoiser, settings.rho, pack(ruler), tikhonov, caution)
    if doubt is None:
        return system
    return system.plus(Tikhonov(problem.operator.noisy_share() * doubt * problem.coverage(), soft))


def _doubt(problem: Problem, guide: Array, spacing: Spacing) -> Array | None:
    """From 0 to 1: how far the PSF's error limits the detail of a stack. None without haze.

    That error is a share of the out-of-focus light. It counts where it exceeds the noise, unless
    the objects nearby outshine that light, as beads and filaments do.
    """
    haze = problem.operator.brightness(np.zeros(1, np.float32))
    if problem.dark is None or not haze.any():
        return None
    light = np.maximum(guide - problem.dark, np.float32(1e-6))
    nearby = local_mean(light, _NEARBY, spacing)
    haze, objects = (local_mean(light * one, _NEARBY, spacing) / nearby for one in (haze, light))
    return _share_of_error(haze, problem.law.variance(problem.dark + haze), objects)


@Pixelwise
def _share_of_error(haze: Array, variance: Array, objects: Array) -> Array:
    error, dense = np.square(_HAZE_ERROR * haze), np.square(_OUTSHONE * haze / objects)
    return np.square(error / (error + variance) * np.minimum(dense, 1))


@Pixelwise
def _noise_amid_detail(noise: Array, contrast: Array) -> Array:
    """Its variance. What passes for noise there is partly texture, which is worth following."""
    return np.minimum(np.maximum(0.5 * np.square(noise / contrast), 0.2), 1) * np.square(noise)


@Pixelwise
def _weights(known: Array, unit: float, variance: Array, more: Array) -> Array:
    return known * unit / (variance + more)


@Pixelwise
def _over(wanted: Array, error: Array) -> Array:
    return wanted / error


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
        # A volume's margin is nearly as large as its frame. The anchor is enough to hold it.
        within = problem.observed() if settings.anchor else (slice(None),) * 3
        wanted = problem.detailed if gaps is None else gaps
        return PatchGaussianDenoiser(
            guide, levels, unit, shape, wanted, problem.origin, within,
            packed=choices.goal != "invert" or wanted is None,
        )  # fmt: skip
    active = None if gaps is None else grown(gaps, shape.window_radius)
    if not settings.local:
        return KernelDenoiser(guide, shape, active)
    # These kernels have one bandwidth, so the guide is brought to a photograph's contrast.
    ranges = local_mean(scales._replace(dark=NO_LIMIT).level(5.0, 8.0), 6.0, spacing)
    evened = (guide - local_mean(guide, 12.0, spacing)) / ranges[: len(guide)]
    strength = 1 / np.exp(np.log(ranges).mean(axis=0, keepdims=True))
    return KernelDenoiser(evened, shape, active, strength if gaps is None else None)
