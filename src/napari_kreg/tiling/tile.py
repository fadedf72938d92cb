"""One tile: from the user's units to a problem for the pipeline, and back."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_kreg.noise import narrowed, saturated_pixels
from napari_kreg.operators import Blur, Identity, NoiseLaw, Problem
from napari_kreg.pipeline import Reconstruction, reconstruct
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple, triple
from napari_kreg.tiling.canvas import Canvas
from napari_kreg.tiling.dtypes import cast
from napari_kreg.tiling.job import Job, Plane
from napari_kreg.tiling.survey import Survey

_SATURATED_WEIGHT = 0.02  # such a pixel only says that it is bright
_LEAST_NOISE = 2e-5  # of the range: float32 sums hold no finer detail
_LEAST_MODEL_ERROR = 0.003  # of the local contrast: no PSF is known better


def solve_tile(
    tile: Plane, missing: NDArray[np.bool_], job: Job, survey: Survey, origin: Triple
) -> Reconstruction:
    """Restore a tile whose first pixel is at `origin` in its plane, in the core's units."""
    canvas = Canvas(triple(missing.shape[1:]), origin, job)
    data, known = canvas.place(survey.levels.to_core(tile.image, missing)), canvas.place(~missing)
    problem = Problem(Identity(), data, known.astype(np.float32))
    problem = replace(surveyed(problem, job, survey), frame=canvas.frame, origin=canvas.origin)
    if job.psfs:
        psfs = job.psfs
        if any(model.model_error for model in survey.models):
            each = zip(itertools.cycle(psfs), survey.models)
            psfs = tuple(narrowed(psf, model.fitting_widths) for psf, model in each)
        operator = Blur(psfs, triple(np.multiply(data.shape[1:], job.factor)), job.factor)
        saturated = saturated_pixels(data, known, survey.models)
        problem = replace(problem, operator=operator, saturated=saturated)
        if saturated is not None:
            problem.weights[saturated] = _SATURATED_WEIGHT

    likeness = core_guide(tile.guide, survey)
    if likeness is not None:
        likeness = canvas.place(likeness, job.factor, "edge")
    guide, solution = reconstruct(problem, job.choices, survey.settings(job), likeness)
    solution = solution._replace(image=canvas.crop(solution.image))
    return Reconstruction(canvas.crop(guide), solution)


def surveyed(problem: Problem, job: Job, survey: Survey) -> Problem:
    """With the noise that the survey found, and the bound that goes with it."""
    rows = []
    for model in survey.models:
        gain = model.gain or 0.0
        least = model.level**2 if model.gain is None else max(model.read_noise**2, 0.2 * gain**2)
        zero = model.offset - model.read_noise**2 / gain if gain else 0.0
        error = np.hypot(model.model_error, _LEAST_MODEL_ERROR)
        rows.append((least + _LEAST_NOISE**2, gain, zero, error))
    law = NoiseLaw(*np.array(rows, np.float32).T.reshape(4, -1, 1, 1, 1))
    dark, bound = _darkness(survey), _bound(job, survey)
    return replace(
        problem,
        noise=survey.core_noise,
        law=law,
        bound=_if_any(bound),
        dark=_if_any(np.maximum(dark, bound)),
    )


def _darkness(survey: Survey) -> NDArray[np.float64]:
    return np.reshape([-np.inf if m.dark is None else m.dark for m in survey.models], (-1, 1, 1, 1))


def _bound(job: Job, survey: Survey) -> NDArray[np.float64]:
    """The least value of each channel, in the core's units."""
    if job.nonnegative is None:
        return _darkness(survey)
    return np.where(job.nonnegative, -survey.levels.centre / survey.levels.scale, -np.inf)


def _if_any(levels: NDArray[np.float64]) -> Array | None:
    return levels.astype(np.float32) if np.isfinite(levels).any() else None


def core_guide(guide: NDArray[Any] | None, survey: Survey) -> Array | None:
    """The user's own guide in the core's units."""
    if guide is None or survey.guide_levels is None:
        return None
    missing = Plane(guide).missing()
    if missing.any():
        raise ValueError("guide holds NaN, infinite or masked values: fill them first.")
    return survey.guide_levels.to_core(guide, missing)


def in_user_units(
    values: Array, job: Job, survey: Survey, origin: Triple = (0, 0, 0)
) -> NDArray[Any]:
    """In the result's dtype. The first of the (channel, z, y, x) values is at `origin`."""
    result = survey.levels.to_user(values)
    if job.nonnegative:  # but for rounding, it is so already
        np.maximum(result, 0, out=result)
    if job.dtype.kind in "iu":
        result += _dither(triple(values.shape[1:]), origin)
    return cast(result, job.dtype)


def _dither(size: Triple, origin: Triple) -> NDArray[np.float64]:
    """Offsets between ±½, even over any small region, so that rounding keeps the local mean.

    They are multiples of powers of the plastic number, and depend on a pixel's place alone.
    """
    z, y, x = np.ix_(*(np.arange(o, o + n) for o, n in zip(origin, size, strict=True)))
    turns = 0.41421356 * z + 0.56984029 * y + 0.75487767 * x
    # Short of ½, so that a value which is whole but for rounding stays as it is.
    return np.clip(turns % 1 - 0.5, -0.495, 0.495)
