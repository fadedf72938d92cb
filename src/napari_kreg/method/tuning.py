"""Automatic settings of the kernel solve. Intensities are in units of the image's range."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from napari_kreg.method.kernels import KernelShape, PatchShape
from napari_kreg.method.options import Expert
from napari_kreg.runtime.lattice import Spacing, Triple, radii, triple

# "fill" estimates missing pixels only; "fill all" estimates known pixels too; "denoise" is
# that for an image with few gaps or none.
Goal = Literal["fill", "fill all", "denoise", "invert"]

_T = TypeVar("_T")

LEAST_NOISE = 1e-3  # for the one figure that ρ is scaled by, which keeps ρ away from zero

_WINDOWS = {"fast": (3, 2), "balanced": (5, 2), "best": (7, 3)}  # radii in a plane, and in a volume


@dataclass(frozen=True)
class Choices:
    """What the user chose. None is automatic."""

    goal: Goal
    quality: str = "balanced"
    kernel: str | None = None
    solver: str = "cg"
    rho: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    expert: Expert = field(default_factory=Expert)
    spacing: Spacing = (np.inf, 1.0, 1.0)
    enlarging: bool = False
    external: bool = False  # whether the operator is the user's own
    coarsened: bool = False  # whether the pixels are larger than the user's

    @property
    def is_volume(self) -> bool:
        return bool(np.isfinite(self.spacing).all())

    @property
    def deconvolving_a_volume(self) -> bool:
        return self.goal == "invert" and self.is_volume and not (self.enlarging or self.external)


@dataclass(frozen=True)
class Settings:
    """Every number that the kernel solve uses. Pairs are shares of the local noise and contrast."""

    kernel: KernelShape | PatchShape
    rho: float
    tol: float
    max_iter: int
    bandwidth: float  # on a plain background
    window_radius: int  # how far similar pixels or patches are looked for
    levels: tuple[float, float]  # τ of the patch-Gaussian kernel
    errors: tuple[float, float]  # the result's likely error, which `tol` is a share of
    strength: float = 1.0  # scales the patch-Gaussian D, so that a ρ means the same for any kernel
    # A Tikhonov term that ties x to the guide, as a share of ρD. A wide field passes nothing of
    # some smooth shapes, and nor does the kernel hold them, so they would drift for ever.
    anchor: float = 0.0
    local: bool = True  # whether one of the paper's kernels follows the local contrast


class Traits(NamedTuple):
    """What the automatic settings need to know of the data."""

    noise: float = 0.0  # its standard deviation
    known: float = 1.0  # the share of the measurements that is not missing
    sharpness: float = 0.03  # Σ psf²: the share of the frequencies that the blur lets through
    # A rough guide tells which pixels are alike, but not what their values are.
    rough_guide: bool = False
    mosaic: bool = False  # whether the channels miss different pixels


class VolumePatches(NamedTuple):
    """See `PatchShape`. Sizes are for the most coarsely sampled axis first."""

    patch: Triple
    stride: Triple
    search: Triple = (1, 2, 4)
    group_size: int = 24

    def shape(self, spacing: Spacing) -> PatchShape:
        ranks = np.argsort(np.argsort(np.negative(spacing), kind="stable"))
        patch, stride, search = (triple(np.take(sizes, ranks)) for sizes in self[:3])
        return PatchShape(patch, stride, search, self.group_size, spacing=spacing, shear=(1, 1))


class _PatchTuning(NamedTuple):
    """See `Settings` and `PatchShape`. Lengths are in pixels of the finest axis."""

    levels: tuple[float, float]
    strength: float
    side: int = 6
    stride: int = 3
    search: int = 23
    group_size: int = 20
    floor: float = 0.01
    own_share: float = 0.3
    unlike: float = 200


_FILL = _PatchTuning((0.3, 0.08), 1.3, group_size=40, floor=0.04, own_share=0.03, unlike=14)
_DENOISE = _PatchTuning((0.4, 0.04), 1.5, side=8, stride=4, group_size=28, own_share=0.07)
_CLEAN = _PatchTuning((0.3, 0.044), 1.85, search=11)
_INVERT = _CLEAN._replace(group_size=24, own_share=0.25, levels=(0.35, 0.06), strength=1.4)
_HURRIED: dict[str, Any] = {"side": 5, "stride": 4, "group_size": 16}
_PATCHES: dict[Goal, dict[str, _PatchTuning]] = {
    "fill": {
        "fast": _FILL._replace(**_HURRIED, search=5, unlike=3, levels=(0.3, 0.3)),
        "balanced": _FILL,
        "best": _FILL,
    },
    "fill all": {
        "fast": _DENOISE._replace(side=6, search=11),
        "balanced": _DENOISE,
        "best": _DENOISE._replace(stride=3),
    },
    "denoise": {
        "fast": _CLEAN._replace(**_HURRIED, levels=(0.49, 0.044)),
        "balanced": _CLEAN,
        "best": _CLEAN._replace(stride=2),
    },
    "invert": {
        "fast": _INVERT._replace(**_HURRIED, strength=2.1),
        "balanced": _INVERT._replace(side=5),
        "best": _INVERT._replace(own_share=0.8, levels=(0.27, 0.055), strength=1.6),
    },
}
_VOLUME_PATCHES = {
    "fast": VolumePatches(patch=(2, 3, 3), stride=(1, 3, 3), search=(1, 1, 4), group_size=12),
    "balanced": VolumePatches(patch=(2, 3, 3), stride=(1, 2, 2)),
    "best": VolumePatches(patch=(3, 4, 4), stride=(2, 3, 3)),
}
_ERRORS: dict[Goal, tuple[float, float]] = {
    "fill": (0.6, 0.45),
    "fill all": (0.4, 0.2),
    "denoise": (0.4, 0.2),
    "invert": (0.6, 0.4),
}


def automatic_settings(choices: Choices, traits: Traits) -> Settings:
    """Complete the user's choices."""
    expert = choices.expert
    kernel, rho = _paper_kernel(choices, traits)
    tuned = _PATCHES[choices.goal][choices.quality]
    settings = Settings(
        kernel,
        _either(choices.rho, rho),
        _either(choices.tol, 0.02),
        _either(choices.max_iter, 3000),
        kernel.bandwidth,
        max(kernel.window_radius),
        tuned.levels,
        _ERRORS[choices.goal],
        tuned.strength / rho,
        local=expert.bandwidth is None and expert.guide_iterations is None,
    )
    # Expert settings describe the paper's kernels. In a sparse mosaic those win too, because one
    # kernel for all channels lets each show the others its edges.
    mosaic = traits.mosaic and traits.known < 0.6 and choices.goal == "fill"
    automatic = "nlm" if mosaic or expert != Expert() else PatchShape.name
    if _either(choices.kernel, automatic) != PatchShape.name:
        return settings
    shape = _patch_kernel(choices, traits, tuned)
    if choices.deconvolving_a_volume:
        strength = 7.0 if choices.quality == "fast" else 5.0
        settings = replace(settings, levels=(0.5, 0.17), strength=strength / rho, anchor=0.16)
        if expert.patch_radius is expert.window_radius is None and not traits.rough_guide:
            small = _VOLUME_PATCHES[choices.quality].shape(choices.spacing)
            shape = replace(small, floor=shape.floor, bandwidth=shape.bandwidth)
    bandwidth = _either(expert.bandwidth, settings.levels[0] * max(traits.noise, LEAST_NOISE))
    return replace(settings, kernel=shape, bandwidth=bandwidth, window_radius=max(shape.search))


def _patch_kernel(choices: Choices, traits: Traits, tuned: _PatchTuning) -> PatchShape:
    expert, spacing = choices.expert, choices.spacing
    if choices.goal == "invert" and (traits.rough_guide or choices.enlarging):
        tuned = tuned._replace(side=_INVERT.side)  # less is known of each pixel
    if traits.rough_guide:  # its own patch would only repeat its faults
        tuned = tuned._replace(own_share=0.0, unlike=200, group_size=56, floor=0.05, search=35)
    elif traits.mosaic:  # the guide knows what the other channels say, and these kernels do not
        tuned = tuned._replace(own_share=3.0, floor=0.003)
    if choices.is_volume:
        tuned = tuned._replace(side=3, stride=2, search=4)
    side = tuned.side if expert.patch_radius is None else min(2 * expert.patch_radius + 1, 15)
    patch = triple(np.maximum(radii(side, spacing, least=2), 1))
    if choices.quality == "fast" and expert.patch_radius is None:
        patch = (min(patch[0], 2), *patch[1:])
    stride = np.minimum(radii(tuned.stride, spacing), np.subtract(patch, 1))  # so that they overlap
    search = radii(_either(expert.window_radius, tuned.search), spacing, least=2)
    if expert.window_radius is None:  # a whole sweep along x, also in a volume
        search = (*search[:2], max(search[2], 5))
    return PatchShape(
        patch,
        triple(np.maximum(stride, 1)),
        search,
        tuned.group_size,
        _either(expert.floor, tuned.floor),
        tuned.own_share,
        tuned.unlike,
        spacing,
        expert.bandwidth,
    )


def _paper_kernel(choices: Choices, traits: Traits) -> tuple[KernelShape, float]:
    """One of the paper's kernels, and the ρ that suits it."""
    noise, known = max(traits.noise, LEAST_NOISE), max(traits.known, 0.05)
    expert, volume = choices.expert, choices.is_volume
    rough = traits.rough_guide or traits.mosaic or expert.guide_iterations is not None
    window, patch = _WINDOWS[choices.quality][int(volume)], 1 if volume or not rough else 2
    if choices.goal == "fill" and expert.guide_iterations is not None:
        bandwidth, floor, rho = 0.05, 0.01, 0.0004
        window, patch = (window, 1) if volume else (min(window + 3, 8), 5)
    elif choices.goal == "fill" and traits.mosaic:
        bandwidth, floor, rho, patch = 0.06, 0.03, 0.003, 1
    elif choices.goal == "fill":
        bandwidth, floor, rho = 0.04 if rough else 0.12, 0.03, 0.0004
        window, patch = (window, 1) if volume else (window + 1, 2)
    elif choices.goal != "invert":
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
    kernel = KernelShape(
        "nlm" if choices.kernel in (None, PatchShape.name) else str(choices.kernel),
        radii(_either(expert.window_radius, window), choices.spacing, least=1),
        radii(_either(expert.patch_radius, patch), choices.spacing, least=0),
        _either(expert.bandwidth, bandwidth),
        _either(expert.floor, floor),
        choices.spacing,
    )
    return kernel, rho


def _either(given: _T | None, automatic: _T) -> _T:
    return automatic if given is None else given
