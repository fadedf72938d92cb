"""Automatic settings of the kernel solve. Intensities are in units of the image's range."""

from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from napari_kreg.kernels import KernelShape
from napari_kreg.options import Expert
from napari_kreg.runtime.lattice import radii

# "fill" estimates missing pixels only; "denoise" estimates known pixels too.
Goal = Literal["fill", "denoise", "invert"]

_T = TypeVar("_T")

LEAST_NOISE = 1e-3  # no image is modelled as cleaner than this, which keeps ρ away from zero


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
    expert: Expert = Expert()
    # Of z, y and x, relative to the finest. Infinite on an axis that has one pixel.
    spacing: tuple[float, float, float] = (np.inf, 1.0, 1.0)


@dataclass(frozen=True)
class Settings:
    """Every number that the kernel solve uses."""

    kernel: KernelShape
    rho: float
    tol: float
    max_iter: int


def automatic_settings(choices: Choices, noise: float) -> Settings:
    """Complete the user's choices, for noise of this standard deviation."""
    volume = np.isfinite(choices.spacing).all()
    if choices.goal == "fill":
        window, patch, bandwidth, floor, rho, tol = 6, 1, 0.025, 0.01, 0.01, 1e-4
    else:
        window, patch, bandwidth, floor, rho, tol = 5, 1, 0.055, 0.05, 8 * noise**2, 1e-5
    if volume:
        window, patch = 2, 1
    expert = choices.expert
    kernel = KernelShape(
        choices.kernel,
        radii(_either(expert.window_radius, window), choices.spacing, least=1),
        radii(_either(expert.patch_radius, patch), choices.spacing, least=0),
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


def _either(given: _T | None, automatic: _T) -> _T:
    return automatic if given is None else given
