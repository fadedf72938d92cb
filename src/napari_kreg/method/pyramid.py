"""No finer detail than the image supports: restorations on coarser pixels, and their blend.

A microscope's image is band-limited and often oversampled. Groups of patches then find edges in
its noise, and draw round things as polygons. On pixels two or four times as large that noise is
gone, so each pixel takes the finer result only as far as the coarser one is seen to run out of
detail there. The coarser result comes first, and where it leaves nothing but noise, no finer one is
made: the cost follows the content.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_kreg.image.windows import Window, bounds, shape_of, start_of, whole, window_at
from napari_kreg.instrument.noise.law import BAND_FREQUENCIES
from napari_kreg.instrument.operators import Problem
from napari_kreg.instrument.operators.convolution import Convolution, separable_filter
from napari_kreg.instrument.operators.resampling import double, halve
from napari_kreg.method.grids import binned
from napari_kreg.method.guides.data_step import first_estimate
from napari_kreg.method.kernels import PatchShape
from napari_kreg.method.scales import local_mean
from napari_kreg.method.solvers import Solution
from napari_kreg.method.tuning import Choices, Settings, Traits, automatic_settings
from napari_kreg.runtime import progress
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Spacing, grown, radii, triple
from napari_kreg.runtime.pixelwise import Pixelwise

# A guide, and the solution that it led to.
Restored = tuple[Array, Solution]
Restore = Callable[[Problem, Choices, Settings], Restored]

_SHORTEST = 32  # pixels of an axis that is halved
_MOSTLY_KNOWN = 0.6
_TOP_BAND = (1.125, 1.7)  # σ of two low-pass filters: between them is the last octave's upper half
_WINDOW = 5.3
_PLAIN_DIFFERENCE = 0.2  # of the noise's variance: the finer result has found something real
_WIDE = 3.0  # a difference counts for so much more if it is spread over the window
_UNSEEN = 0.35
# The coarser result's squared residual, over the variance, within a pixel or so. Noise alone
# hardly ever has so much, and a single pixel of 4.6 σ has.
_POINT = 4.2
_SPOT = 3.3  # standard errors of the residual's mean there
_TEXTURE = 4.0  # standard errors, by which its mean in the window exceeds the variance
_AROUND = 4  # pixels around such signs are detailed too, and as many more lead over to the rest
_COARSE_WORK = 0.35  # of the time

_CONTEXT = 24  # pixels beyond the blur's reach, in which similar patches are still found
_WORTH_A_CUT = 0.8  # of the length is left at most


class _Step(NamedTuple):
    """From one size of pixels to the next."""

    detail: float  # in the top band, over the noise's, at which both results count alike
    least_share: float  # of the finer result: two estimates err less than one
    noise: float  # what the coarser problem's variance is multiplied by
    own_share: float  # of the coarser problem's kernel
    needed: float  # of `detail`: with less, the finer result would count for too little to be made


_DENOISING = (_Step(0.12, 0.12, 1.0, 0.6, 0.3), _Step(0.3, 0.3, 0.85, 0.6, 0.15))
_STEPS: dict[str, tuple[_Step, ...]] = {
    "invert": (_Step(0.12, 0.12, 1.0, 0.25, 0.4), _Step(0.3, 0.3, 0.85, 0.25, 0.15)),
    "fill": (_Step(0.5, 0.1, 1.0, 0.6, 0.0), _DENOISING[1]),
}


def coarse_to_fine(
    problem: Problem,
    choices: Choices,
    settings: Settings,
    restore: Restore,
    depth: int = 0,
    finer: Restored | None = None,
) -> Restored:
    """What `restore` makes of the problem on pixels of up to three sizes, blended.

    `finer` is what it made of it on its own pixels, if that is known.
    """
    steps = _STEPS.get(choices.goal, _DENOISING)
    if choices.quality == "fast" and choices.goal == "invert":
        steps = steps[:1]
    size = np.array(problem.data.shape[1:])
    halved = tuple((np.less(choices.spacing, 1.5) & (size >= _SHORTEST)).tolist())
    if depth >= len(steps) or sum(halved) < 2 or _known_share(problem) < _MOSTLY_KNOWN:
        return finer or restore(problem, choices, settings)
    step, first = steps[depth], 0.0
    if finer is None and choices.goal != "invert" and not problem.weights.all():
        first = 1 - _COARSE_WORK  # coarser pixels could not fill the gaps
        with progress.part(0.0, first):
            finer = restore(problem, choices, settings)
    start = first_estimate(problem, choices.spacing) if finer is None else finer[0]
    with progress.part(first, first + _COARSE_WORK, "Solving on coarser pixels", named=True):
        coarser = _on_coarser_pixels(
            problem, start, choices, settings, restore, halved, step, depth
        )
    if coarser is None:
        return finer or restore(problem, choices, settings)

    # The finer problem is posed from guides alone, so that it does not depend on `tol`.
    guide, image = problem.bounded(coarser[0]), problem.bounded(coarser[1].image)
    variance = problem.law.variance(local_mean(guide, 1.0, choices.spacing)) + 0 * guide
    need = np.ones(1, np.float32)
    if finer is None:
        need = _need(problem, guide, variance, choices, step)
        if not need.any():
            return guide, coarser[1]._replace(image=image)
        detailed = None if need.all() else need[0] > 0
        with progress.part(_COARSE_WORK, 1.0):
            posed = replace(problem, coarser=guide, detailed=detailed)
            finer = _where_detailed(posed, choices, settings, restore)

    def share(fine: Array, coarse: Array) -> Array:
        # A fill leaves the known pixels their noise, which is no find.
        fine = np.where(problem.weights > 0, coarse, fine) if choices.goal == "fill" else fine
        return need * _share_of_finer(problem, fine, coarse, variance, choices.spacing, step)

    of_image = share(finer[1].image, image)
    guide = guide + (share(finer[0], guide) if depth else of_image) * (finer[0] - guide)
    image = image + of_image * (finer[1].image - image)
    converged = finer[1].converged and coarser[1].converged
    return problem.bounded(guide), Solution(problem.bounded(image), finer[1].history, converged)


def _where_detailed(
    problem: Problem, choices: Choices, settings: Settings, restore: Restore
) -> Restored:
    if problem.coarser is None or (box := _box_of_detail(problem)) is None:
        return restore(problem, choices, settings)
    guide, image = problem.coarser.copy(), problem.coarser.copy()
    guide[:, *box], solution = restore(_cropped(problem, box), choices, settings)
    image[:, *box] = solution.image
    return guide, solution._replace(image=image)


def _box_of_detail(problem: Problem) -> Window | None:
    """The background around it is plain, and costs nothing. None if nearly all is needed."""
    if problem.detailed is None:
        return None
    size, box = problem.detailed.shape, []
    each = zip(bounds(problem.detailed), size, problem.operator.reach, strict=True)
    for axis, (part, length, reach) in enumerate(each):
        first, last = part.start - 2 * reach - _CONTEXT, part.stop + 2 * reach + _CONTEXT
        # Without a margin, the light of one edge comes in at the other.
        wraps = reach and (first < 0 or last > length) and problem.weights.take(0, axis + 1).any()
        first, last = max(first, 0), min(last, length)
        is_cut = not wraps and last - first <= _WORTH_A_CUT * length
        box.append(slice(first, last) if is_cut else slice(0, length))
    return None if tuple(box) == whole(size) else tuple(box)


def _cropped(problem: Problem, box: Window) -> Problem:
    """Measurements that would see round a new edge are dropped."""
    size, starts, lengths = problem.data.shape[1:], start_of(box), triple(shape_of(box))
    operator = problem.operator.on_coarser_pixels(lengths, (False,) * 3)
    assert operator is not None  # or there would be no coarser estimate
    names = ("data", "weights", "saturated", "unwanted", "coarser", "detailed")
    uncut = {name: getattr(problem, name) for name in names}
    arrays = {name: a[..., *box].copy() for name, a in uncut.items() if a is not None}
    for axis, reach in enumerate(operator.reach):
        if reach and lengths[axis] < size[axis]:
            for name in ("data", "weights"):
                lines = np.moveaxis(arrays[name], axis + 1, 0)
                lines[:reach] = lines[-reach:] = 0
    frame = tuple(
        slice(*(max(end - start, 0) for end in part.indices(length)[:2]))
        for part, start, length in zip(problem.frame, starts, size, strict=True)
    )
    field = problem.law.field
    law = problem.law._replace(field=None if field is None else field[:, *box].copy())
    origin = triple(np.add(problem.origin, starts))
    return replace(problem, operator=operator, law=law, frame=frame, origin=origin, **arrays)


def _on_coarser_pixels(
    problem: Problem,
    start: Array,
    choices: Choices,
    settings: Settings,
    restore: Restore,
    halved: tuple[bool, ...],
    step: _Step,
    depth: int,
) -> Restored | None:
    """Brought back to the problem's pixels. None if its operator has no coarser form."""
    # The coarse pixels are fixed to the whole image, so that tiles agree.
    size, before = problem.data.shape[1:], np.mod(problem.origin, 2) * halved
    margins = [(0, 0), *zip(before, (size + before) % 2 * halved, strict=True)]
    coarse = _halved(problem, start, halved, margins, step)
    if coarse is None:
        return None
    spacing = np.multiply(choices.spacing, np.add(halved, 1))
    own = replace(choices, spacing=tuple((spacing / spacing.min()).tolist()), coarsened=True)
    if choices.goal not in ("invert", "denoise"):
        own = replace(own, goal="denoise")
        settings = automatic_settings(replace(own, rho=None), Traits(problem.noise))
    if isinstance(settings.kernel, PatchShape):
        settings = replace(settings, kernel=replace(settings.kernel, own_share=step.own_share))
    guide, solution = coarse_to_fine(coarse, own, settings, restore, depth + 1)
    inside = (slice(None), *window_at(before, size))
    doubled = (double(one, halved)[inside] for one in (guide, solution.image))
    guide, image = map(np.ascontiguousarray, doubled)
    return guide, solution._replace(image=image)


def _known_share(problem: Problem) -> float:
    known = problem.weights > 0
    if problem.unwanted is not None:
        known |= problem.unwanted[:, *whole(known.shape[1:])]
    return float(known[:, *problem.observed()].mean())


def _halved(
    problem: Problem, image: Array, halved: tuple[bool, ...], margins: list[Any], step: _Step
) -> Problem | None:
    """Gaps and margins are filled from `image`, which is like the data."""

    def padded(array: np.ndarray) -> np.ndarray:
        return np.pad(array, margins, "symmetric") if np.any(margins) else array

    def cell_means(array: np.ndarray) -> Array:
        return binned(padded(array), triple(np.add(halved, 1)))

    known = problem.weights > 0
    seen = cell_means(known) >= 0.5
    operator = problem.operator.on_coarser_pixels(triple(seen.shape[1:]), halved)
    if operator is None:
        return None
    measured = problem.weights == 1  # a saturated pixel only bounds the light
    data = halve(padded(np.where(measured, problem.data, image)), halved)
    weights = (seen | (operator is problem.operator)).astype(np.float32)

    law, cells = problem.law, 2 ** sum(halved)
    low = (BAND_FREQUENCIES < 0.25).astype(float)
    whiter = 4 * law.band_share(np.outer(low, low)) * step.noise / cells
    # Correlated noise is measured in middling detail. Cameras often have more in coarse detail.
    whiter *= law.band_share(np.ones(1)) ** -_UNSEEN
    plain = tuple(replace(model, spectrum=None, depth_share=1.0) for model in law.models)
    field = None if law.field is None else cell_means(law.field)
    law = law.times(whiter)._replace(models=plain, field=field)
    each = zip(problem.frame, known.shape[1:], margins[1:], halved, strict=True)
    frame = tuple(
        slice(*((end + margin[0]) // 2 for end in part.indices(n)[:2])) if is_halved else part
        for part, n, margin, is_halved in each
    )
    return replace(
        problem, operator=operator, data=data * weights, weights=weights, law=law, saturated=None,
        noise=problem.noise * float(np.mean(whiter)) ** 0.5, frame=frame,
        unwanted=None if problem.unwanted is None else cell_means(problem.unwanted) == 1,
        origin=triple(np.floor_divide(problem.origin, np.add(halved, 1))),
    )  # fmt: skip


@cache
def _low_pass(sigma: float) -> tuple[Convolution, NDArray[np.float64]]:
    """In the plane: a Gaussian with a flattened top; and what it passes at `BAND_FREQUENCIES`."""
    steps = np.arange(-round(3.5 * sigma), round(3.5 * sigma) + 1)
    bell = np.exp(-0.5 * np.square(steps / sigma))
    taps = bell * (bell @ steps**4 - bell @ steps**2 * steps**2)
    taps /= taps.sum()
    passed = np.cos(2 * np.pi * np.outer(BAND_FREQUENCIES, steps)) @ taps
    return separable_filter(y=taps, x=taps), np.outer(passed, passed)


def _detail(problem: Problem, coarser: Array, variance: Array, spacing: Spacing) -> Array:
    """The power in the coarser result's finest band, over the noise's."""
    (narrow, passed), (wide, stopped) = (_low_pass(sigma) for sigma in _TOP_BAND)
    noise = local_mean(variance, _WINDOW, spacing)
    noise *= problem.law.band_share(np.square(passed - stopped))
    return local_mean(np.square(narrow(coarser) - wide(coarser)), _WINDOW, spacing) / noise


def _need(
    problem: Problem, coarser: Array, variance: Array, choices: Choices, step: _Step
) -> Array:
    """From 0 to 1, for all channels: whether finer pixels may hold more than the coarser result.

    They may where that result has detail up to its own limit, or leaves more than noise.
    """
    spacing = choices.spacing
    residual = (problem.data - problem.operator.forward(coarser)) * (problem.weights > 0)
    squares = np.square(residual)
    signs = _detail(problem, coarser, variance, spacing) > step.needed * step.detail
    photon = np.square(problem.law.gain)  # a single one is no point
    signs |= local_mean(squares / (variance + photon), 1.0, spacing) > _POINT
    if choices.coarsened:  # a faint spot is a few such pixels, and shows best in their sum
        pixels = np.prod([max(2 * np.pi**0.5 / length, 1) for length in spacing], dtype=np.float32)
        signs |= np.square(local_mean(residual, 1.0, spacing)) * pixels > _SPOT**2 * variance
    noise = local_mean(variance, _WINDOW, spacing)
    error = np.sqrt(noise * (2 * noise + photon) / np.float32(4 * np.pi * _WINDOW**2))
    signs |= local_mean(squares, _WINDOW, spacing) > noise + np.float32(_TEXTURE) * error
    for axis, reach in enumerate(problem.operator.reach, 1):
        if reach and problem.weights.take(0, axis).any():  # a periodic image may jump at its edge
            np.moveaxis(signs, axis, 0)[[0, -1]] = True
    near = grown(np.asarray(signs.any(axis=0)), radii(_AROUND, spacing, least=1))
    return local_mean(near[None], _AROUND / 2.2, spacing)


def _share_of_finer(
    problem: Problem, finer: Array, coarser: Array, variance: Array, spacing: Spacing, step: _Step
) -> Array:
    detail = _detail(problem, coarser, variance, spacing) / np.float32(step.detail)
    # A single photon is no find.
    variance = local_mean(variance, 2.0, spacing) + np.square(problem.law.gain)
    change = problem.operator.forward(finer - coarser)
    difference = local_mean(np.square(change), 2.0, spacing) / variance
    chance = _chance(detail, difference, local_mean(difference, _WINDOW, spacing))
    return step.least_share + (1 - step.least_share) * chance


@Pixelwise
def _chance(detail: Array, difference: Array, around: Array) -> Array:
    """From odds of `detail^1.5 + (difference / _PLAIN_DIFFERENCE)³`."""
    detail = np.minimum(np.maximum(detail, 0), 1e6)
    find = np.minimum(np.maximum(difference, _WIDE * around) / _PLAIN_DIFFERENCE, 1e3)
    odds = detail * np.sqrt(detail) + find * np.square(find)
    return odds / (1 + odds)
