"""Automatic settings of the kernel solve. Intensities are in units of the image's range."""

from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np

from napari_kreg.kernels import KernelShape
from napari_kreg.operators import Problem
from napari_kreg.options import Expert
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, radii

# "fill" estimates missing pixels only; "denoise" estimates known pixels too.
Goal = Literal["fill", "denoise", "invert"]

_T = TypeVar("_T")

LEAST_NOISE = 1e-3  # no image is modelled as cleaner than this, which keeps ρ away from zero

_WINDOWS = {"fast": (3, 2), "balanced": (5, 2), "best": (7, 3)}  # radii in a plane, and in a volume


@dataclass(frozen=True)
class Choices:
    """What the user chose. None is automatic."""

    goal: Goal
    quality: str = "balanced"
    kernel: str = "nlm"
    solver: str = "cg"
    rho: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    expert: Expert = field(default_factory=Expert)
    spacing: Spacing = (np.inf, 1.0, 1.0)
    enlarging: bool = False


@dataclass(frozen=True)
class Settings:
    """Every number that the kernel solve uses."""

    kernel: KernelShape
    rho: float
    tol: float
    max_iter: int


def automatic_settings(
    choices: Choices, noise: float, known: float = 1.0, *, rough_guide: bool = False
) -> Settings:
    """Complete the user's choices, for noise of this standard deviation.

    `known` is the share of the measurements that is not missing. A `rough_guide` tells which
    pixels are alike, but not what their values are.
    """
    noise, known = max(noise, LEAST_NOISE), max(known, 0.05)
    fast, volume = choices.quality == "fast", np.isfinite(choices.spacing).all()
    window = _WINDOWS[choices.quality][int(volume)]
    tol = float(np.clip(0.002 * noise, 2e-5, 1e-4)) * (3 if fast else 1)
    if choices.goal == "fill":
        # A good guide leaves little to smooth, and a higher floor would flatten its peaks.
        rough = rough_guide or choices.expert.guide_iterations is not None
        bandwidth, floor = 0.02 if fast or rough else 0.006, 0.03 if rough else 0.005
        rho, tol = 0.04 if fast else 0.03, 3e-4 if fast else 1e-4
    elif choices.goal == "denoise":
        bandwidth, floor = 0.036 * known**0.45, 0.01
        rho = 37 * known**-0.4 * (noise / 0.05) ** -0.35 * noise**2
    else:
        bandwidth, floor, rho = 0.048 if fast else 0.043, 0.37, 10.5 * noise**2
        if choices.enlarging:  # measurements are farther apart
            window, floor = window + (not volume), 0.25
    # A smaller window has a smaller D, and ρD is what counts.
    rho *= (7 / (_WINDOWS[choices.quality][0] + 1)) ** 1.7
    expert = choices.expert
    kernel = KernelShape(
        choices.kernel,
        radii(_either(expert.window_radius, window), choices.spacing, least=1),
        radii(_either(expert.patch_radius, 1), choices.spacing, least=0),
        _either(expert.bandwidth, bandwidth),
        _either(expert.floor, floor),
        choices.spacing,
    )
    return Settings(
        kernel,
        _either(choices.rho, rho),
        _either(choices.tol, tol),
        _either(choices.max_iter, 1000),
    )


def mismatch(problem: Problem, guide: Array) -> float:
    """How many times larger than the noise the model's error is: 1 unless there is proof.

    A guide that is held back by its bounds and then cannot explain the data shows that the PSF is
    wrong. The solve has no bounds, and would ring unless it trusted the data that much less.
    """
    finite = [bound for bound in problem.bounds or () if np.isfinite(bound).any()]
    if not any(np.any(abs(guide - bound) < 1e-4) for bound in finite):
        return 1.0
    error = (2 * problem.misfit(guide) / max(1, int(np.count_nonzero(problem.weights)))) ** 0.5
    return max(1.0, error / problem.noise - 2)


def _either(given: _T | None, automatic: _T) -> _T:
    return automatic if given is None else given
