"""One tile: from the user's units to a problem for the pipeline, and back."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_kreg.instrument.encodings import COLOUR_SITES
from napari_kreg.instrument.haze import Hazes
from napari_kreg.instrument.no_data import find_no_data
from napari_kreg.instrument.operators import NoiseLaw, Problem
from napari_kreg.instrument.plane import Plane
from napari_kreg.instrument.saturation import saturated_pixels
from napari_kreg.instrument.survey import ABSURD, Survey, checked_sigmas
from napari_kreg.method.canvas import Canvas
from napari_kreg.method.pipeline import Reconstruction, reconstruct
from napari_kreg.method.plan import Plan, typical_noise
from napari_kreg.method.solvers import Solution
from napari_kreg.method.weighing import scrambled
from napari_kreg.runtime import progress
from napari_kreg.runtime.dtypes import cast
from napari_kreg.runtime.jit import Array, Mask
from napari_kreg.runtime.lattice import Triple, finer, triple

_SATURATED_WEIGHT = 0.02  # such a pixel only says that it is bright
_LEAST_MODEL_ERROR = 0.003  # of the local contrast: no PSF is known better


def solve_tile(
    tile: Plane,
    missing: Mask,
    blank: Mask,
    plan: Plan,
    survey: Survey,
    origin: Triple,
    hazes: Hazes,
) -> Reconstruction:
    """Restore a tile whose first pixel is at `origin` in its plane, in the core's units.

    `blank` pixels are no data, and their results are not wanted.
    """
    if survey.by_colour and min(missing.shape[2:]) > 1:
        return _by_colour(tile, missing, blank, plan, survey, origin)
    canvas = Canvas(triple(missing.shape[1:]), origin, plan)
    data, known = survey.units.to_core(tile.image, missing | blank), ~(missing | blank)
    if blank.any() and not plan.instrument.psfs:
        _mirror_into(blank, data, known)
    data, known = canvas.place(data), canvas.place(known)
    instrument = survey.corrected(hazes.fitted(plan.instrument))
    operator = instrument.operator(triple(data.shape[1:]), canvas.origin[0])
    problem = surveyed(Problem(operator, data, known.astype(np.float32)), plan, survey)
    problem = replace(problem, frame=canvas.frame, origin=canvas.origin)
    if (field := _field(tile, survey, origin)) is not None:
        problem = replace(problem, law=problem.law._replace(field=canvas.place(field, mode="edge")))
    if blank.any():
        problem = replace(problem, unwanted=canvas.place(finer(blank, plan.factor), plan.factor))
    if plan.instrument.psfs:
        saturated = saturated_pixels(data, known, survey.models)
        problem = replace(problem, saturated=saturated)
        if saturated is not None:
            problem.weights[saturated] = _SATURATED_WEIGHT

    likeness = core_guide(tile.guide, survey)
    if likeness is not None:
        likeness = canvas.place(likeness, plan.factor, "edge")
    problem, with_all_light = hazes.taken_from(problem, survey.units, plan.nonnegative)
    guide, solution, misfit, _ = reconstruct(problem, plan.choices, plan.settings(survey), likeness)
    image = _with_residual(problem, solution.image, plan.residual_kept)
    solution = solution._replace(image=canvas.crop(with_all_light(image)))
    return Reconstruction(canvas.crop(with_all_light(guide)), solution, misfit)


def _with_residual(problem: Problem, image: Array, share: float) -> Array:
    if not share:
        return image
    operator, known = problem.operator, problem.weights == 1
    kept = np.float32(share) * known * (problem.data - operator.forward(image))
    return problem.bounded(image + operator.rough_inverse(kept, problem.weights, lambda: kept))


def no_data_in(tile: Plane, missing: Mask, survey: Survey) -> tuple[Mask, set[float]]:
    """Which pixels hold no measurement, and their values."""
    channels = zip(np.ma.getdata(tile.image), missing, strict=True)
    found = [find_no_data(values, ~gaps, survey.no_data) for values, gaps in channels]
    return np.array([blank for blank, _ in found]), set().union(*(marks for _, marks in found))


def _mirror_into(blank: Mask, data: Array, known: Mask) -> None:
    """The image goes on into the padding as in a mirror, as it does beyond the frame."""
    planes = (array.reshape(-1, *array.shape[2:]) for array in (blank, data, known))
    for gaps, values, seen in zip(*planes, strict=True):
        if gaps.all() or not gaps.any():
            continue
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        nearest, own = nearest[:, gaps], np.array(np.nonzero(gaps))
        mirrored = np.clip(2 * nearest - own, 0, np.c_[list(gaps.shape)] - 1)
        source = tuple(np.where(gaps[tuple(mirrored)], nearest, mirrored))
        values[gaps], seen[gaps] = values[source], seen[source]


def _by_colour(
    tile: Plane, missing: Mask, blank: Mask, plan: Plan, survey: Survey, origin: Triple
) -> Reconstruction:
    def halved(lengths: Triple) -> Triple:
        return triple(np.floor_divide(lengths, (1, 2, 2)))

    psfs = tuple(psf.on_every_other_pixel() for psf in survey.corrected(plan.instrument).psfs)
    plan = replace(plan, instrument=replace(plan.instrument, psfs=psfs), period=halved(plan.period))
    verdicts = tuple(verdict._replace(widths=(1.0, 1.0)) for verdict in survey.verdicts)
    survey = replace(survey, by_colour=False, size=halved(survey.size), verdicts=verdicts)
    guide, image = np.empty((2, *missing.shape), np.float32)
    parts = []
    for done, site in enumerate(COLOUR_SITES):
        at = (..., *site)
        own = Plane(tile.image[at], *(None if array is None else array[at] for array in tile[1:]))
        with progress.step(done, len(COLOUR_SITES)):
            part = solve_tile(own, missing[at], blank[at], plan, survey, halved(origin), Hazes())
        guide[at], image[at] = part.guide, part.solution.image
        parts.append(part)
    empty = [part.solution._replace(image=image[:0]) for part in parts]
    solution = Solution.joined(empty)._replace(image=image)
    return Reconstruction(guide, solution, max(part.misfit for part in parts))


def _field(tile: Plane, survey: Survey, origin: Triple) -> Array | None:
    """What the noise's variance is multiplied by at each pixel."""
    if tile.sigmas is not None:
        typical = np.reshape([model.sigma for model in survey.in_user_units()], (-1, 1, 1, 1))
        ratio = checked_sigmas(tile.sigmas) / np.maximum(typical, 1e-6 * survey.units.scale)
        return np.square(ratio.clip(1e-3, 1e6)).astype(np.float32)
    if all(model.field is None for model in survey.models):
        return None
    lengths = zip(origin[1:], tile.image.shape[2:], survey.size[1:], strict=True)
    y, x = np.ix_(*((np.arange(first, first + n) + 0.5) / whole for first, n, whole in lengths))
    field = np.empty(tile.image.shape, np.float32)
    for own, model in zip(field, survey.models, strict=True):
        own[...] = model.field_at(y, x)
    return field


def surveyed(problem: Problem, plan: Plan, survey: Survey) -> Problem:
    """With the noise that the survey found, and the bound that goes with it."""
    errors = [verdict.model_error for verdict in survey.verdicts] or [0.0] * len(survey.models)
    law = NoiseLaw.of(survey.models, np.hypot(errors, _LEAST_MODEL_ERROR).tolist())
    if plan.strength * typical_noise(survey) > ABSURD:
        raise ValueError(
            f"strength is {plan.strength:g}, which takes far more than the image's whole range "
            "for noise: give a value near 1."
        )
    darks = [-np.inf if model.dark is None else model.dark for model in survey.models]
    bound = dark = np.reshape(darks, (-1, 1, 1, 1))
    if plan.nonnegative is not None:
        bound = np.where(plan.nonnegative, -survey.units.centre / survey.units.scale, -np.inf)
    problem = replace(problem, bound=_if_any(bound), dark=_if_any(np.maximum(dark, bound)))
    law = law.times(plan.strength**2)
    return replace(problem, noise=typical_noise(survey), span=survey.span, law=law)


def _if_any(limits: NDArray[np.float64]) -> Array | None:
    return limits.astype(np.float32) if np.isfinite(limits).any() else None


def core_guide(guide: np.ndarray | None, survey: Survey) -> Array | None:
    """The user's own guide in the core's units."""
    if guide is None or survey.guide_units is None:
        return None
    missing = Plane(guide).missing()
    if missing.any():
        raise ValueError("guide holds NaN, infinite or masked values: fill them first.")
    return survey.guide_units.to_core(guide, missing)


def in_user_units(
    values: Array, plan: Plan, survey: Survey, origin: Triple = (0, 0, 0)
) -> np.ndarray:
    """In the result's dtype. The first of the (channel, z, y, x) values is at `origin`."""
    result = survey.units.to_user(values)
    if plan.nonnegative:  # but for rounding, it is so already
        np.maximum(result, 0, out=result)
    if plan.dtype.kind in "iu":
        result += _dither(triple(values.shape[1:]), origin)
    return cast(result, plan.dtype)


def put_back(result: np.ndarray, image: np.ndarray, missing: Mask, blank: Mask, plan: Plan) -> None:
    """Give the result those pixels of the (channel, z, y, x) image that must stay as they were."""
    kept = blank | ~missing if plan.choices.goal == "fill" else blank.copy()
    for channel, psf in enumerate(plan.instrument.psfs):
        if psf.is_copied and max(plan.factor) == 1:
            kept[channel] |= ~missing[channel]
    if kept.any():
        raw = finer(np.ma.getdata(image), plan.factor)
        np.copyto(result, raw, "unsafe", finer(kept, plan.factor))


def _dither(size: Triple, origin: Triple) -> Array:
    """Offsets between ±½, so that rounding keeps the local mean.

    They depend on a pixel's place alone, and form no pattern that would show in a smooth fill.
    """
    z, y, x = np.ix_(*(np.arange(o, o + n) for o, n in zip(origin, size, strict=True)))
    # Short of ½, so that a value which is whole but for rounding stays as it is.
    return np.clip(scrambled(z, y, x) - 0.5, -0.495, 0.495)
