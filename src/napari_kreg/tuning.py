"""Automatic settings of the kernel solve. Intensities are in units of the image's range."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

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


class Traits(NamedTuple):
    """What the automatic settings need to know of the data."""

    noise: float = 0.0  # its standard deviation
    known: float = 1.0  # the share of the measurements that is not missing
    sharpness: float = 0.03  # Σ psf²: the share of the frequencies that the blur lets through
    # A rough guide tells which pixels are alike, but not what their values are.
    rough_guide: bool = False


def automatic_settings(choices: Choices, traits: Traits) -> Settings:
    """Complete the user's choices."""
    noise, known = max(traits.noise, LEAST_NOISE), max(traits.known, 0.05)
    fast, volume = choices.quality == "fast", np.isfinite(choices.spacing).all()
    rough = traits.rough_guide or choices.expert.guide_iterations is not None
    window = _WINDOWS[choices.quality][int(volume)]
    tol = float(np.clip(0.002 * noise, 2e-5, 1e-4))
    if choices.goal == "fill":
        # The solve errs by a part of the bandwidth, which must stay below the guide's own error.
        # A higher floor would flatten peaks.
        bandwidth, floor = float(np.clip(0.4 * noise, 0.002, 0.006)) * (3 if fast else 1), 0.005
        rho, tol = 0.04 if fast else 0.03, 1e-4
        if rough:
            bandwidth, floor = 0.02, 0.03
    elif choices.goal == "denoise":
        bandwidth, floor = 0.036 * known**0.45, 0.01
        rho = 37 * known**-0.4 * (noise / 0.05) ** -0.35 * noise**2
    elif rough or choices.enlarging:
        bandwidth, floor, rho = 0.044, 0.25 if choices.enlarging else 0.4, 10.5 * noise**2
    else:
        bandwidth, floor = 0.03 * (noise / 0.04) ** -0.2, 0.48
        rho = 38 * (traits.sharpness / 0.03) ** 0.2 * noise**2
    if choices.enlarging and not volume:  # measurements are farther apart
        window += 1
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
        _either(choices.tol, 3 * tol if fast else tol),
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
