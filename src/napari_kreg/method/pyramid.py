"""No finer detail than the image supports: restorations on coarser pixels, and their blend.

A microscope's image is band-limited and often oversampled. Groups of patches then find edges in
its noise, and draw round things as polygons. On pixels two or four times as large that noise is
gone, so each pixel takes the finer result only as far as the coarser one is seen to run out of
detail there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.instrument.noise.law import BAND_FREQUENCIES
from napari_kreg.instrument.operators import Problem
from napari_kreg.instrument.operators.resampling import double, halve
from napari_kreg.method.kernels import PatchShape
from napari_kreg.method.own_spectrum import low_pass, towards_wiener
from napari_kreg.method.scales import local_mean
from napari_kreg.method.tuning import Choices, Settings, Traits, automatic_settings
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, triple

# A guide and a result.
Pair = tuple[Array, Array]
Restore = Callable[[Problem, Choices, Settings], Pair]

_SHORTEST = 32  # pixels of an axis that is halved
_MOSTLY_KNOWN = 0.6
_TOP_BAND = (1.125, 1.7)  # σ of two low-pass filters: between them is the last octave's upper half
_WINDOW = 5.3
_PLAIN_DIFFERENCE = 0.2  # of the noise's variance: the finer result has found something real
_WIDE = 3.0  # a difference counts for so much more if it is spread over the window
_SWITCH = 1.5
_UNSEEN = 0.4


class _Step(NamedTuple):
    """From one size of pixels to the next."""

    detail: float  # in the top band, over the noise's, at which both results count alike
    least_share: float  # of the finer result: two estimates err less than one
    noise: float  # what the coarser problem's variance is multiplied by
    own_share: float  # of the coarser problem's kernel


_DENOISING = (_Step(0.12, 0.12, 1.0, 0.6), _Step(0.3, 0.3, 0.85, 0.6))
_DEBLURRING = (_Step(0.12, 0.12, 1.0, 0.25), _Step(0.3, 0.3, 0.85, 0.25))
_FILLING = (_Step(0.5, 0.1, 1.0, 0.6), _Step(0.3, 0.3, 0.85, 0.6))


def with_coarser(
    problem: Problem,
    finer: Pair,
    choices: Choices,
    settings: Settings,
    restore: Restore,
    depth: int = 0,
) -> Pair:
    """`finer`, which restores the problem on its own pixels, blended with coarser restorations."""
    steps = {"invert": _DEBLURRING, "fill": _FILLING}.get(choices.goal, _DENOISING)
    size = np.array(problem.data.shape[1:])
    halved = tuple((np.less(choices.spacing, 1.5) & (size >= _SHORTEST)).tolist())
    if depth >= len(steps) or sum(halved) < 2 or _known_share(problem) < _MOSTLY_KNOWN:
        return finer
    # The coarse pixels are fixed to the whole image, so that tiles agree.
    before = np.mod(problem.origin, 2) * halved
    margins = [(0, 0), *zip(before, (size + before) % 2 * halved, strict=True)]
    coarse = _halved(problem, finer[1], halved, margins, steps[depth])
    if coarse is None:
        return finer
    spacing = np.multiply(choices.spacing, np.add(halved, 1))
    own = replace(choices, spacing=tuple((spacing / spacing.min()).tolist()))
    if choices.goal != "invert":
        own = replace(own, goal="denoise")
    if own.goal != choices.goal:
        settings = automatic_settings(replace(own, rho=None), Traits(problem.noise))
    if isinstance(settings.kernel, PatchShape):
        settings = replace(
            settings, kernel=replace(settings.kernel, own_share=steps[depth].own_share)
        )
    with progress.part(0.0, 0.75):
        coarser = restore(coarse, own, settings)
    with progress.part(0.75, 1.0):
        coarser = with_coarser(coarse, coarser, own, settings, restore, depth + 1)
    if depth == 0:
        coarser = coarser[0], towards_wiener(coarse, coarser[1], own.spacing)
    inside = (slice(None), *(slice(b, b + n) for b, n in zip(before, size, strict=True)))
    guide, image = (np.ascontiguousarray(double(one, halved)[inside]) for one in coarser)
    # A fill leaves the known pixels their noise, which is no find.
    estimate = (
        np.where(problem.weights > 0, image, finer[1]) if choices.goal == "fill" else finer[1]
    )
    share = _share_of_finer(problem, estimate, image, choices.spacing, steps[depth])
    for other, fine in zip((guide, image), finer, strict=True):
        other += share * (fine - other)
    return problem.bounded(guide), problem.bounded(image)


def _known_share(problem: Problem) -> float:
    known = problem.weights > 0
    wanted = (
        known
        if problem.unwanted is None
        else known | problem.unwanted[:, : known.shape[1], : known.shape[2], : known.shape[3]]
    )
    return float(wanted[:, *problem.observed()].mean())


def _halved(
    problem: Problem, image: Array, halved: tuple[bool, ...], margins: list[Any], step: _Step
) -> Problem | None:
    """Gaps and margins are filled with what `image` predicts there."""

    def padded(array: NDArray[Any]) -> NDArray[Any]:
        return np.pad(array, margins, "symmetric") if np.any(margins) else array

    def cell_means(array: NDArray[Any]) -> Array:
        array = padded(array).astype(np.float32)
        for axis in np.flatnonzero(halved) + 1:
            array = np.add.reduceat(array, np.arange(0, array.shape[axis], 2), axis) / 2
        return array

    known = problem.weights > 0
    seen = cell_means(known) >= 0.5
    operator = problem.operator.on_coarser_pixels(triple(seen.shape[1:]), halved)
    if operator is None:
        return None
    measured = problem.weights == 1  # a saturated pixel only bounds the light
    data = halve(padded(np.where(measured, problem.data, problem.operator.forward(image))), halved)
    weights = (seen | (operator is problem.operator)).astype(np.float32)

    law, cells = problem.law, 2 ** sum(halved)
    low = (BAND_FREQUENCIES < 0.25).astype(float)
    whiter = 4 * law.band_share(np.outer(low, low)) * step.noise / cells
    # Correlated noise is measured in middling detail. Cameras often have more in coarse detail.
    whiter *= law.band_share(np.ones(1)) ** -_UNSEEN
    plain = tuple(replace(model, spectrum=None, depth_share=1.0) for model in law.models)
    law = law.times(whiter)._replace(
        models=plain, field=None if law.field is None else cell_means(law.field)
    )
    frame = tuple(
        slice(*((end + margin[0]) // 2 for end in part.indices(n)[:2])) if is_halved else part
        for part, n, margin, is_halved in zip(
            problem.frame, known.shape[1:], margins[1:], halved, strict=True
        )
    )
    return replace(
        problem, operator=operator, data=data * weights, weights=weights, law=law, saturated=None,
        noise=problem.noise * float(np.mean(whiter)) ** 0.5, frame=frame,
        unwanted=None if problem.unwanted is None else cell_means(problem.unwanted) == 1,
        origin=triple(np.floor_divide(problem.origin, np.add(halved, 1))),
    )  # fmt: skip


def _share_of_finer(
    problem: Problem, finer: Array, coarser: Array, spacing: Spacing, step: _Step
) -> Array:
    (narrow, passed), (wide, stopped) = (low_pass(sigma) for sigma in _TOP_BAND)
    law = problem.law
    variance = law.variance(local_mean(coarser, 1.0, spacing)) + 0 * coarser
    noise = local_mean(variance, _WINDOW, spacing) * law.band_share(np.square(passed - stopped))
    detail = local_mean(np.square(narrow(coarser) - wide(coarser)), _WINDOW, spacing) / noise
    # A single photon is no such find.
    variance = local_mean(variance, 2.0, spacing) + np.square(law.gain)
    difference = (
        local_mean(np.square(problem.operator.forward(finer - coarser)), 2.0, spacing) / variance
    )
    difference = np.maximum(difference, _WIDE * local_mean(difference, _WINDOW, spacing))
    odds = np.clip(detail / step.detail, 0, 1e6) ** _SWITCH
    odds += np.clip(difference / _PLAIN_DIFFERENCE, 0, 1e3) ** (2 * _SWITCH)
    return step.least_share + (1 - step.least_share) * odds / (1 + odds)
